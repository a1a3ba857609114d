package filter

import (
	"errors"
	"io"
)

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
