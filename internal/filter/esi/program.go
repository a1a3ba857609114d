package esi

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"unsafe"
)

// Program says how to deliver a stored body. It holds no pointers and can be
// kept or copied as bytes. The disk store keeps it across releases, so the
// encoding is part of that store's format, version 1, and must stay readable.
//
// It is a number with flags, then instructions. Numbers are unsigned varints,
// and a string is its length and its bytes.
//
//	opText     plain gap and size; with flagGzip also the stored gap and size,
//	           the CRC-32 and its shift (see checksum)
//	opInclude  1 to continue on error or else 0, host, URL
type Program []byte

const (
	flagGzip   = 1 << iota // the body is stored as gzip, ready for stitching
	flagMarkup             // the body was parsed
)

const (
	opText = iota + 1
	opInclude
)

var errBadProgram = errors.New("ESI: corrupt program")

// HasMarkup reports whether the body is an ESI page, whose delivered form
// differs from the stored one. It is false for nil, and for a program made with
// Options.AlwaysProgram.
func (p Program) HasMarkup() bool { return len(p) > 0 && p[0]&flagMarkup != 0 }

// Include is one esi:include. Its strings point into the Program.
type Include struct {
	URL             string // starts with a slash
	Host            string // only if src was absolute
	ContinueOnError bool   // onerror="continue"
}

// extent places a stretch by the number of bytes since the previous one.
type extent struct{ gap, size int64 }

// stretch is a part of the body that is sent.
type stretch struct {
	plain  extent
	stored extent   // only with flagGzip
	sum    checksum // likewise
}

func (p Program) appendNumbers(numbers ...int64) Program {
	for _, n := range numbers {
		p = binary.AppendUvarint(p, uint64(n))
	}
	return p
}

func (p Program) appendText(s stretch) Program {
	p = p.appendNumbers(opText, s.plain.gap, s.plain.size)
	if p[0]&flagGzip != 0 {
		p = p.appendNumbers(s.stored.gap, s.stored.size, int64(s.sum.crc), int64(s.sum.shift))
	}
	return p
}

func (p Program) appendInclude(i Include) Program {
	var continues int64
	if i.ContinueOnError {
		continues = 1
	}
	p = append(p.appendNumbers(opInclude, continues, int64(len(i.Host))), i.Host...)
	return append(p.appendNumbers(int64(len(i.URL))), i.URL...)
}

// decoder reads a program. Once it is corrupt, every result is zero.
type decoder struct {
	rest    []byte
	corrupt bool
}

func (d *decoder) number() int64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 || int64(n) < 0 {
		*d = decoder{corrupt: true}
		return 0
	}
	d.rest = d.rest[size:]
	return int64(n)
}

func (d *decoder) string() string {
	n := d.number()
	if n > int64(len(d.rest)) {
		*d = decoder{corrupt: true}
		return ""
	}
	s := unsafe.String(unsafe.SliceData(d.rest), n)
	d.rest = d.rest[n:]
	return s
}

func (d *decoder) text(hasStored bool) (s stretch) {
	s.plain = extent{d.number(), d.number()}
	if hasStored {
		s.stored = extent{d.number(), d.number()}
		s.sum = checksum{uint32(d.number()), uint32(d.number())}
	}
	return s
}

func (d *decoder) include() Include {
	return Include{ContinueOnError: d.number() != 0, Host: d.string(), URL: d.string()}
}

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
