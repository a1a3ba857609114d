package http1

import (
	"errors"
	"io"
)

// Body reads the body of one message and leaves the next message unread. The
// zero value is an empty body.
type Body struct {
	r         *Reader
	kind      FramingKind
	remaining int64 // of a Sized body
	chunks    chunkDecoder
	err       error // io.EOF once the whole body has been read
}

// Reset starts on the body that follows the head last read from r.
func (b *Body) Reset(r *Reader, f Framing) {
	*b = Body{r: r, kind: f.Kind, remaining: f.Length, chunks: chunkDecoder{strict: r.fromClient}}
	if f.Kind == Sized && f.Length == 0 {
		b.kind = NoBody
	}
}

// Done reports whether the body has been read to its proper end.
func (b *Body) Done() bool { return b.kind == NoBody || errors.Is(b.err, io.EOF) }

// Read never waits once it has bytes to return, and returns io.EOF together
// with the last of them if the end is already known. Any other error is a
// *BodyError, and final.
func (b *Body) Read(p []byte) (n int, err error) {
	switch {
	case b.kind == NoBody:
		return 0, io.EOF
	case b.err != nil || len(p) == 0:
	case b.kind == Sized:
		n, b.err = b.readSized(p)
	case b.kind == Chunked:
		n, b.err = b.readChunked(p)
	default:
		n, b.err = b.readUntilClose(p)
	}
	return n, b.err
}

func (b *Body) readSized(p []byte) (int, error) {
	n, err := b.r.Read(atMost(p, b.remaining))
	b.remaining -= int64(n)
	if b.remaining == 0 {
		return n, io.EOF
	}
	if err != nil {
		return n, &BodyError{"straight insufficient bytes", unexpected(err)}
	}
	return n, nil
}

func (b *Body) readUntilClose(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		return n, &BodyError{"eof socket fail", err}
	}
	return n, err
}

// readChunked gathers as many buffered chunks as fit in p.
func (b *Body) readChunked(p []byte) (n int, err error) {
	r, d := b.r, &b.chunks
	for {
		used, err := d.skipFraming(r.Buffered())
		r.discard(used)
		switch {
		case err != nil:
			return n, err
		case d.state == chunksEnded:
			return n, io.EOF
		case n == len(p):
			return n, nil
		case len(r.Buffered()) > 0:
			copied, _ := r.Read(atMost(p[n:], d.size))
			n += copied
			d.consume(copied)
		case n > 0:
			return n, nil
		case d.state != inData:
			if err := r.fill(); err != nil {
				return 0, &BodyError{"chunked read err", unexpected(err)}
			}
		default:
			// Large chunks bypass the buffer. Small ones go through it, so that
			// their framing does not cost a system call of its own.
			if d.size >= smallBuffer {
				n, err = io.ReadAtLeast(r.src, atMost(p, d.size), 1)
				d.consume(n)
			} else {
				err = r.fill()
			}
			if err != nil {
				return 0, &BodyError{"chunked insufficient bytes", unexpected(err)}
			}
		}
	}
}

func atMost(p []byte, n int64) []byte { return p[:min(int64(len(p)), n)] }
