package esi

import (
	"bufio"
	"cmp"
	"io"
	"slices"
)

// storeBuffer gathers the scanner's many small writes.
const storeBuffer = 16 << 10

// recorder stores the text that the scanner has classified, and writes the
// program. Neighbouring text of one kind, sent or not, forms one stretch.
type recorder struct {
	store    *bufio.Writer // remembers its first error, so writes to it go unchecked
	packer   *packer       // nil unless the body is stored as gzip
	program  Program
	includes int
	err      error

	sent                 bool  // the kind of the current stretch
	stretchStart, offset int64 // its bounds in the plain text
	plainEnd, storedEnd  int64 // of the last stretch in the program
}

func newRecorder(store io.Writer, o Options) recorder {
	r := recorder{store: bufio.NewWriterSize(store, storeBuffer), program: Program{0}}
	if !o.AlwaysProgram {
		r.program[0] |= flagMarkup
	}
	if o.Gzip {
		r.program[0] |= flagGzip
		r.packer = newPacker(r.store, o.GzipLevel)
	}
	return r
}

func (r *recorder) write(text []byte, sent bool) {
	if len(text) == 0 {
		return
	}
	if sent != r.sent {
		r.cut()
		r.sent = sent
	}
	r.offset += int64(len(text))
	if r.packer != nil {
		r.packer.write(text)
	} else {
		_, _ = r.store.Write(text)
	}
}

// cut ends the current stretch.
func (r *recorder) cut() {
	if r.offset == r.stretchStart {
		return
	}
	s := stretch{plain: extent{r.stretchStart - r.plainEnd, r.offset - r.stretchStart}}
	r.stretchStart = r.offset
	if r.packer != nil {
		var start int64
		start, s.stored.size, s.sum = r.packer.cut()
		s.stored.gap = start - r.storedEnd
	}
	if r.sent {
		r.plainEnd = r.offset
		r.storedEnd += s.stored.gap + s.stored.size
		r.extend(r.program.appendText(s))
	}
}

// include follows the tag that asked for it, so all text before is in the program.
func (r *recorder) include(i Include) {
	r.includes++
	if r.includes > maxIncludes {
		r.err = errTooManyIncludes
	}
	r.extend(r.program.appendInclude(i))
}

func (r *recorder) extend(longer Program) {
	r.program = longer
	if len(longer) > maxProgramBytes {
		r.err = errTooMuchMarkup
	}
}

// flush hands what has been recorded to the store.
func (r *recorder) flush() error {
	r.err = cmp.Or(r.err, r.store.Flush())
	return r.err
}

func (r *recorder) finish() (Program, error) {
	r.cut()
	if r.packer != nil {
		r.packer.close()
	}
	return slices.Clip(r.program), r.flush()
}
