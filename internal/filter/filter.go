// Package filter transforms bodies as they stream: it compresses, decompresses and checks
// gzip, parses ESI, and cuts out ranges. It also defines what is stored with a
// body to say which of those it has been through.
//
// A filter belongs to one goroutine at a time. Buffers and codecs are large, so
// they come from pools, and go back when their filter is closed.
package filter

import (
	"bytes"
	"errors"
	"io"

	"cached/internal/filter/esi"
)

// Reader is a stage that a body passes through. It must be closed.
type Reader interface {
	io.Reader
	Close()
}

// ParseESI passes on a page, compressed if the options say so, and leaves its program in the trailer.
func ParseESI(source io.Reader, options esi.Options, trailer *Trailer) Reader {
	p := &pump{source: source}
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
		if _, err := p.input.Write(buf[:n]); err != nil {
			return 0, err
		}
		if p.done {
			if err := p.finish(); err != nil {
				return 0, err
			}
		}
	}
	n, _ := p.output.Read(buf)
	p.produced += int64(n)
	if p.done && p.output.Len() == 0 {
		return n, io.EOF
	}
	return n, nil
}

func (p *pump) Close() {
	if p.release != nil {
		p.release()
	}
}
