// Package filter transforms bodies as they stream: it compresses, decompresses and checks
// gzip, parses ESI, and cuts out ranges. It also defines what is stored with a
// body to say which of those it has been through.
//
// A filter belongs to one goroutine at a time. Buffers and codecs are large, so
// they come from pools, and go back when their filter is closed.
package filter

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"runtime"

	"github.com/klauspost/compress/gzip"

	"cached/cache"

	"cached/internal/filter/esi"
)

// Reader is a stage that a body passes through. It must be closed.
type Reader interface {
	io.Reader
	Close()
}

// ParseESI passes on a page, compressed if the options say so, and leaves its program in the trailer.
func ParseESI(source io.Reader, options esi.Options, trailer *Trailer) Reader {
	p := &pump{source: source, stateless: options.GzipLevel == gzip.StatelessCompression}
	parser := esi.NewParser(&p.output, options)
	p.input = parser
	p.finish = func() (err error) {
		if options.Gzip {
			trailer.PlainLength = p.consumed
		}
		trailer.Program, err = parser.Close()
		return err
	}
	return p
}

// pump makes a filter of something that is written to: it feeds the source to
// input, and yields what arrives in output.
type pump struct {
	source io.Reader
	input  io.Writer
	// finish is called at the end of the source, and release in any case.
	finish  func() error
	release func()
	output  bytes.Buffer
	// stateless says that input compresses at the level gzip.StatelessCompression.
	stateless bool

	consumed, produced int64
	done               bool
}

func (p *pump) Read(buf []byte) (int, error) {
	for p.output.Len() == 0 && !p.done {
		if len(buf) <= len(smallBuffer{}) {
			p.output = bytes.Buffer{} // The source is slow, or memory is short.
		}
		n, err := p.source.Read(buf)
		p.done = errors.Is(err, io.EOF)
		if err != nil && !p.done {
			return 0, err
		}
		p.consumed += int64(n)
		if p.stateless {
			err = onOwnStack(func() error { return p.feed(buf[:n]) })
		} else {
			err = p.feed(buf[:n])
		}
		if err != nil {
			return 0, err
		}
	}
	n, _ := p.output.Read(buf)
	p.produced += int64(n)
	if p.done && p.output.Len() == 0 {
		return n, io.EOF
	}
	return n, nil
}

func (p *pump) feed(piece []byte) error {
	if _, err := p.input.Write(piece); err != nil || !p.done {
		return err
	}
	return p.finish()
}

// statelessTurns bounds the stacks and tables of stateless compression, which only needs a core.
var statelessTurns = make(chan struct{}, runtime.GOMAXPROCS(0))

// onOwnStack runs stateless compression on a new goroutine. It takes 64 KiB of stack,
// which the goroutine of a fetch would keep while it waits for its origin.
func onOwnStack(work func() error) (err error) {
	statelessTurns <- struct{}{}
	defer func() { <-statelessTurns }()
	cause := make(chan any)
	go func() {
		defer func() { cause <- recover() }()
		err = work()
	}()
	if c := <-cause; c != nil {
		panic(c) // on the goroutine that contains it
	}
	return err
}

func (p *pump) Close() {
	if p.release != nil {
		p.release()
	}
}

// ErrRangeSent ends the writing of a body whose range is complete, so that the rest is not read.
var ErrRangeSent = errors.New("the range was sent")

// Range returns a writer that passes on length bytes from offset on.
func Range(out io.Writer, offset, length int64) io.Writer { return &rangeWriter{out, offset, length} }

type rangeWriter struct {
	out        io.Writer
	skip, left int64
}

func (w *rangeWriter) Write(p []byte) (int, error) {
	skipped := min(w.skip, int64(len(p)))
	part := p[skipped:]
	part = part[:min(w.left, int64(len(part)))]
	w.skip -= skipped
	w.left -= int64(len(part))
	if _, err := w.out.Write(part); err != nil {
		return 0, err
	}
	if w.left == 0 {
		return len(p), ErrRangeSent
	}
	return len(p), nil
}

// The flags and the trailer go to the disk store as they are, so their encodings
// are part of its format. A release must go on reading those of version 1.

// Flags say how a stored body came to be.
type Flags uint8

const (
	// Gzipped marks a body known to be valid gzip.
	Gzipped Flags = 1 << iota
	// Recoded marks a body whose encoding is not the one the origin sent.
	Recoded
	// Secure marks the answer to a request that came by HTTPS, for its refresh.
	Secure
	// Sliced marks a part of a body. The field [cache.SliceField] of its head says which.
	Sliced
)

// Trailer is what is known of a body only at its end. It is stored as the
// object's extra data: nothing, or a signed varint and then the program.
type Trailer struct {
	PlainLength int64 // of a gzip body once decompressed; -1 if unknown
	Program     esi.Program
}

// Encode returns the trailer as it is stored.
func (t Trailer) Encode() []byte {
	if t.PlainLength < 0 && t.Program == nil {
		return nil
	}
	return append(binary.AppendVarint(nil, t.PlainLength), t.Program...)
}

// FlagsOf returns the flags of a stored body.
func FlagsOf(object *cache.Object) Flags { return Flags(object.Flags()) }

// TrailerOf returns the trailer of a stored body, which is empty until the body is complete.
func TrailerOf(object *cache.Object) Trailer {
	if _, complete := object.Len(); !complete {
		return Trailer{PlainLength: -1}
	}
	extra := object.Extra()
	length, n := binary.Varint(extra)
	switch {
	case n <= 0:
		return Trailer{PlainLength: -1}
	case n == len(extra):
		return Trailer{PlainLength: length}
	}
	return Trailer{length, extra[n:]}
}
