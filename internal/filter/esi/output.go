package esi

import (
	"bufio"
	"bytes"
	"errors"
	"hash/crc32"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
)

// Output assembles the body of one response from a page and its fragments, at
// every level of nesting. Any of them may be stored as gzip or plain.
//
// It does no buffering, and some of its writes are a few bytes long. When a
// body fails to read, what was sent stays a valid prefix and the response can
// go on, unless Err says otherwise.
type Output struct {
	// Reserve, unless nil, is asked for memory before a body is inflated.
	Reserve func(size int64) (release func(), err error)

	w       io.Writer
	gzip    bool
	started bool // the gzip header is out
	crc     uint32
	size    int64 // of the plain text in a gzip response
	err     error
	scratch [len(gzipHeader)]byte
}

// NewOutput returns an output that writes one gzip stream to w, or plain text.
func NewOutput(w io.Writer, gzip bool) *Output {
	return &Output{w: w, gzip: gzip}
}

// Err returns the error that ended the response, if any: a failed write, or a
// gzip stream that was left broken.
func (o *Output) Err() error { return o.err }

// Run delivers a stored body as its program says, or whole if that is nil.
// include delivers another object to the same Output; its error ends the run
// and is returned.
func (o *Output) Run(p Program, body Body, gzipped bool, include func(Include) error) error {
	if len(p) == 0 {
		return o.Fragment(body, gzipped)
	}
	src := &source{body: body}
	defer src.close()

	d := decoder{rest: p}
	hasStored := d.number()&flagGzip != 0
	stitch := o.gzip && gzipped && hasStored
	if gzipped && !stitch {
		if err := src.inflate(o.Reserve); err != nil {
			return err
		}
	}
	for len(d.rest) > 0 && o.err == nil {
		var err error
		switch d.number() {
		case opText:
			s := d.text(hasStored)
			if stitch {
				err = o.stitch(src, s)
			} else {
				err = src.copyExtent(s.plain, o.sendText)
			}
		case opInclude:
			if i := d.include(); !d.corrupt {
				err = include(i)
			}
		default:
			return errBadProgram
		}
		if err != nil {
			return err
		}
	}
	if d.corrupt {
		return errBadProgram
	}
	return o.err
}

// Fragment delivers a body that has no program, and may still be arriving.
func (o *Output) Fragment(body Body, gzipped bool) error {
	src := &source{body: body}
	defer src.close()
	if gzipped {
		if err := src.inflate(o.Reserve); err != nil {
			return err
		}
		if o.gzip {
			return o.recompress(src)
		}
	}
	return src.copyAll(o.sendText)
}

// Close ends the response. It does not close the underlying writer.
func (o *Output) Close() error {
	if o.gzip {
		o.start()
		return o.send(appendTrailer(o.scratch[:0], o.crc, o.size))
	}
	return o.err
}

// stitch copies a stretch as it is stored.
func (o *Output) stitch(src *source, s stretch) error {
	o.start()
	if err := src.copyExtent(s.stored, o.send); err != nil {
		o.err = err // the stream may have stopped inside a block
		return err
	}
	o.crc = s.sum.after(o.crc)
	o.size += s.plain.size
	return nil
}

// recompress sends the text of a backend's own gzip stream, which cannot be
// copied: its last block is marked as such, and ends at an unknown bit. Each piece is
// packed by itself, which keeps the response valid wherever the fragment breaks off.
func (o *Output) recompress(src *source) error {
	var packed bytes.Buffer
	return src.copyAll(func(text []byte) error {
		if len(text) < minCompressed {
			return o.sendText(text)
		}
		o.account(text)
		packed.Reset()
		_, _ = stateless{&packed}.Write(text) // A buffer takes everything.
		return o.send(packed.Bytes())
	})
}

// sendText sends plain text, as an uncompressed block if the response is gzip.
func (o *Output) sendText(text []byte) error {
	if o.gzip {
		o.account(text)
		_ = o.send(appendLiteralHeader(o.scratch[:0], len(text))) // the next send fails too
	}
	return o.send(text)
}

// account enters text that is about to be sent into the gzip stream's sums.
func (o *Output) account(text []byte) {
	o.start()
	o.crc = crc32.Update(o.crc, crc32.IEEETable, text)
	o.size += int64(len(text))
}

func (o *Output) start() {
	if !o.started {
		o.started = true
		_ = o.send(append(o.scratch[:0], gzipHeader...)) // the next send fails too
	}
}

func (o *Output) send(p []byte) error {
	if o.err == nil {
		_, o.err = o.w.Write(p)
	}
	return o.err
}

// Body is a stored body.
type Body interface {
	// Next returns a piece that is not empty, or an error, which is [io.EOF] at the end.
	Next() ([]byte, error)
}

// inflater is what it takes to read the plain text of a gzip body.
type inflater struct {
	packed bufio.Reader
	plain  gzip.Reader
	buffer [32 << 10]byte
}

// inflaterSize includes what a gzip.Reader allocates.
const inflaterSize = 96 << 10

var inflaters = sync.Pool{New: func() any { return new(inflater) }}

// source reads a stored body piece by piece, and copies it only to inflate it.
type source struct {
	body         Body
	stored, text []byte // what is left of the last piece of each
	inflater     *inflater
	release      func()
}

func (s *source) close() {
	if s.inflater != nil {
		s.inflater.packed.Reset(nil)
		inflaters.Put(s.inflater)
	}
	if s.release != nil {
		s.release()
	}
}

// inflate makes the source yield the plain text of a gzip body. An empty body,
// as a 204 has, counts as empty text.
func (s *source) inflate(reserve func(int64) (func(), error)) (err error) {
	s.stored, err = s.body.Next()
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err == nil && reserve != nil {
		s.release, err = reserve(inflaterSize)
	}
	if err != nil {
		return err
	}
	s.inflater = inflaters.Get().(*inflater)
	s.inflater.packed.Reset(s)
	return s.inflater.plain.Reset(&s.inflater.packed)
}

// Read feeds the inflater.
func (s *source) Read(p []byte) (n int, err error) {
	if len(s.stored) == 0 {
		s.stored, err = s.body.Next()
	}
	n = copy(p, s.stored)
	s.stored = s.stored[n:]
	return n, err
}

// next returns up to limit bytes, which are valid until the next call. It waits
// only if none are at hand.
func (s *source) next(limit int64) (piece []byte, err error) {
	switch {
	case len(s.text) > 0:
	case s.inflater == nil:
		s.text, err = s.body.Next()
	default:
		var n int
		n, err = io.ReadAtLeast(&s.inflater.plain, s.inflater.buffer[:], 1)
		s.text = s.inflater.buffer[:n]
	}
	n := min(int64(len(s.text)), limit, maxLiteralBlock)
	piece, s.text = s.text[:n], s.text[n:]
	return piece, err
}

// copyExtent skips e.gap bytes and passes the next e.size to send.
func (s *source) copyExtent(e extent, send func([]byte) error) error {
	for e.size > 0 {
		remaining := &e.size
		if e.gap > 0 {
			remaining = &e.gap
		}
		piece, err := s.next(*remaining)
		if errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		}
		if err == nil && e.gap == 0 {
			err = send(piece)
		}
		if err != nil {
			return err
		}
		*remaining -= int64(len(piece))
	}
	return nil
}

// copyAll passes the rest of the body to send.
func (s *source) copyAll(send func([]byte) error) error {
	for {
		piece, err := s.next(maxLiteralBlock)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = send(piece)
		}
		if err != nil {
			return err
		}
	}
}
