package http1

import (
	"errors"
	"io"
	"net/http"

	"cached/internal/wire/header"
)

// FramingKind is the way in which the end of a body is marked.
type FramingKind uint8

// The kinds of framing. A Content-Length of zero is NoBody.
const (
	NoBody FramingKind = iota
	Sized
	Chunked
	UntilClose
)

// Framing tells where a message ends.
type Framing struct {
	Kind   FramingKind
	Length int64 // of a Sized body, and otherwise zero
	// InDoubt says that the sender of a response may mean it to go on, so that
	// what follows on the connection must not be taken for the next response.
	InDoubt bool
}

// RequestFraming decides where a request ends. The error is an *Error.
func RequestFraming(h *Head) (Framing, error) {
	fields, err := readFramingFields(h.Header)
	if err != nil {
		return Framing{}, err
	}
	framing := fields.framing()
	switch {
	case fields.lengths > 1:
		return Framing{}, refuse(Malformed, "Multiple Content-Length: headers")
	case fields.chunked && h.Proto == http10:
		// An HTTP/1.0 hop before us would have taken the chunks for the next request.
		return Framing{}, refuse(Malformed, "Transfer-Encoding in an HTTP/1.0 request")
	case fields.repeated:
		return Framing{}, refuse(Malformed, "Multiple Transfer-Encoding: headers")
	case framing.Kind != NoBody && h.Method == http.MethodHead:
		return Framing{}, refuse(Malformed, "HEAD request with a body")
	case h.Proto == http10 && fields.lengths == 0 && (h.Method == http.MethodPost || h.Method == http.MethodPut) && !keepAlive(h):
		return Framing{}, refuse(Malformed, "HTTP/1.0 %s without Content-Length", h.Method)
	}
	return framing, nil
}

// ResponseFraming decides where the response to a request with that method
// ends. The error is an *Error.
func ResponseFraming(method string, h *Head) (Framing, error) {
	if method == http.MethodHead || h.Status < http.StatusOK || h.Status == http.StatusNotModified {
		return Framing{}, nil
	}
	fields, err := readFramingFields(h.Header)
	if err != nil {
		return Framing{}, asResponse(err)
	}
	framing := fields.framing()
	switch {
	case h.Status == http.StatusNoContent:
		if framing.Kind != NoBody {
			return Framing{}, asResponse(refuse(Malformed, "204 response with a body"))
		}
	case fields.chunked:
		// HTTP/1.0 has no chunks, and a script that relays headers repeats this one.
		framing.InDoubt = h.Proto == http10 || fields.repeated
	case fields.lengths > 0:
	case keepAlive(h):
		// A backend that promises to stay connected cannot mean to end a body
		// by closing, so Varnish takes that response to have none.
		framing.InDoubt = true
	default:
		framing.Kind = UntilClose
	}
	if method == http.MethodConnect && h.Status < http.StatusMultipleChoices {
		framing.InDoubt = true // the connection is a tunnel now
	}
	return framing, nil
}

func keepAlive(h *Head) bool { return h.Header.HasToken("Connection", "keep-alive") }

// framingFields is what Content-Length and Transfer-Encoding say.
type framingFields struct {
	chunked  bool
	repeated bool // chunked is said more than once
	lengths  int  // lines of Content-Length, which all give length
	length   int64
}

func readFramingFields(list header.List) (framingFields, error) {
	var f framingFields
	for _, field := range list {
		switch {
		case header.EqualFold(field.Name, "Content-Length"):
			length, ok := parseDecimal(field.Value)
			if !ok {
				return f, refuse(Malformed, "Invalid Content-Length: %s", clip(field.Value, maxExcerpt))
			}
			if f.lengths > 0 && length != f.length {
				return f, refuse(Malformed, "Multiple Content-Length: headers")
			}
			f.lengths++
			f.length = length
		case header.EqualFold(field.Name, "Transfer-Encoding"):
			if !header.EqualFold(field.Value, "chunked") {
				return f, refuse(Unsupported, "Transfer-Encoding: %s", clip(field.Value, maxExcerpt))
			}
			f.chunked, f.repeated = true, f.chunked
		}
	}
	if f.chunked && f.lengths > 0 {
		return f, refuse(Malformed, "Both Content-Length and Transfer-Encoding")
	}
	return f, nil
}

func (f framingFields) framing() Framing {
	switch {
	case f.chunked:
		return Framing{Kind: Chunked}
	case f.length > 0:
		return Framing{Kind: Sized, Length: f.length}
	}
	return Framing{}
}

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
