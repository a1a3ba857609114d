package esi

import (
	"bufio"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
)

// sourceBuffer is the largest piece that an Output handles at once.
const sourceBuffer = min(32<<10, maxLiteralBlock)

// source reads a stored body piece by piece, inflated if need be.
type source struct {
	current  *bufio.Reader // stored or inflated
	stored   *bufio.Reader
	inflater gzip.Reader
	inflated *bufio.Reader // made when first needed
}

var sources = sync.Pool{New: func() any { return &source{stored: bufio.NewReaderSize(nil, sourceBuffer)} }}

func openSource(body io.Reader) *source {
	s := sources.Get().(*source)
	s.stored.Reset(body)
	s.current = s.stored
	return s
}

func (s *source) close() {
	s.stored.Reset(nil)
	sources.Put(s)
}

// inflate makes the source yield the plain text of a gzip body. An empty body,
// as a 204 has, counts as empty text.
func (s *source) inflate() error {
	if err := s.inflater.Reset(s.stored); err != nil {
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	}
	if s.inflated == nil {
		s.inflated = bufio.NewReaderSize(nil, sourceBuffer)
	}
	s.inflated.Reset(&s.inflater)
	s.current = s.inflated
	return nil
}

// next returns up to limit bytes, which are valid until the next call. It waits
// only if none are at hand.
func (s *source) next(limit int64) ([]byte, error) {
	if _, err := s.current.Peek(1); err != nil {
		return nil, err
	}
	piece, _ := s.current.Peek(int(min(int64(s.current.Buffered()), limit)))
	_, err := s.current.Discard(len(piece))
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
		piece, err := s.next(sourceBuffer)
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
