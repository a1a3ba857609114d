package esi

import (
	"bufio"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
)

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
