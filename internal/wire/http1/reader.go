package http1

import (
	"bytes"
	"io"
	"strings"
	"sync"

	"cached/internal/base/arena"
)

const (
	// smallBuffer is all that an idle connection holds.
	smallBuffer = 4 << 10
	// largeBuffer is borrowed for a head that outgrows it, as heads with long
	// cookies or lists of cache tags do on every message.
	largeBuffer = 16 << 10
	// maxLeadingBlanks bounds the empty lines before a message.
	maxLeadingBlanks = 4 << 10

	tlsHandshakeRecord = 0x16
	h2PrefaceHead      = "PRI * HTTP/2.0\r\n\r\n"
	h2Preface          = h2PrefaceHead + "SM\r\n\r\n"
)

var (
	smallBuffers = sync.Pool{New: func() any { return new([smallBuffer]byte) }}
	largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}
)

// LargeHead is the size beyond which the head of a response stays out of the arena, so
// that it can be freed while its body is still arriving.
const LargeHead = 4 << 10

// Limits bounds the head of a message.
type Limits struct {
	HeadBytes int // from the start line to the empty line, both included
	LineBytes int // one field with its folded lines, without the last line end
	Fields    int
}

// Reader buffers one connection. It is ready for use after Reset.
type Reader struct {
	// OnResize, unless nil, is told how much the reader takes beyond its small buffer,
	// whenever that changes. Reset clears it.
	OnResize func(size int)

	src        io.Reader
	small      []byte
	buf        []byte // small, unless a large head is passing through
	start, end int    // of the unread part of buf
	fromClient bool   // the last head was a request
}

// Reset drops whatever is buffered and reads from src from now on.
func (r *Reader) Reset(src io.Reader) {
	r.shrink()
	*r = Reader{src: src, small: r.small, buf: r.small}
}

// Park gives up the buffer until the next read, unless it holds something.
func (r *Reader) Park() {
	if r.start == r.end && r.small != nil {
		smallBuffers.Put((*[smallBuffer]byte)(r.small))
		r.small, r.buf = nil, nil
	}
}

// Buffered returns the bytes that have arrived and not been read. They are
// valid until the next call of another method.
func (r *Reader) Buffered() []byte { return r.buf[r.start:r.end] }

// Read reads raw bytes, the buffered ones first.
func (r *Reader) Read(p []byte) (int, error) {
	if r.start == r.end {
		return r.src.Read(p)
	}
	n := copy(p, r.Buffered())
	r.discard(n)
	return n, nil
}

// Await returns once the first byte of the next message is buffered. It drops
// the blanks and empty lines before it.
func (r *Reader) Await() error {
	for skipped := 0; skipped <= maxLeadingBlanks; skipped++ {
		if r.start == r.end {
			if err := r.fill(); err != nil {
				return err
			}
		}
		if c := r.buf[r.start]; !isBlank(c) && c != '\r' && c != '\n' {
			return nil
		}
		r.discard(1)
	}
	return refuse(HeadTooLarge, "more than %d blank bytes before the start line", maxLeadingBlanks)
}

// ReadRequest reads the next head into h, with its strings in a. The error is
// an *Error or comes from the source; it is io.EOF only if no message had
// begun. headBytes counts what was received of the head, also on failure.
//
// Proto is "HTTP/1.0" or "HTTP/1.1".
func (r *Reader) ReadRequest(h *Head, a *arena.Arena, l Limits) (headBytes int, err error) {
	r.fromClient = true
	return r.readHead(h, a, l, parseRequestLine)
}

// ReadResponse is ReadRequest for a response, interim (1xx) ones included. A
// version above HTTP/1.1 is lowered to it, and a missing reason filled in.
func (r *Reader) ReadResponse(h *Head, a *arena.Arena, l Limits) (headBytes int, err error) {
	r.fromClient = false
	headBytes, err = r.readHead(h, a, l, parseStatusLine)
	if err != nil {
		return headBytes, asResponse(err)
	}
	return headBytes, nil
}

func (r *Reader) readHead(h *Head, a *arena.Arena, l Limits, parseStartLine func(*Head, string) *Error) (int, error) {
	h.Reset()
	if err := r.Await(); err != nil {
		return 0, err
	}
	if r.buf[r.start] == tlsHandshakeRecord {
		return r.end - r.start, r.garbage(refuse(TLSHandshake, ""))
	}
	size, folded, err := r.bufferHead(l.HeadBytes)
	if err != nil {
		return r.end - r.start, err
	}
	if r.fromClient && string(r.Buffered()[:size]) == h2PrefaceHead && r.atH2Preface() {
		return 0, refuse(H2Preface, "")
	}

	raw := r.Buffered()[:size]
	if folded {
		unfold(raw)
	}
	var text string
	if size > LargeHead && !r.fromClient {
		text = string(raw)
	} else {
		text = a.Bytes(raw)
	}
	startLine, fields, _ := strings.Cut(text, "\n")
	refusal := parseStartLine(h, strings.TrimSuffix(startLine, "\r"))
	if refusal == nil {
		refusal = parseFields(&h.Header, fields, l)
	}
	if refusal != nil {
		refusal.Garbage = string(raw[:min(size, maxGarbage)])
		err = refusal
	}
	r.discard(size)
	return size, err
}

// bufferHead reads until the empty line that ends a head is buffered, and
// reports whether any line before it starts with a blank. It resumes where it
// stopped, so a head that trickles in costs no more than one that comes whole.
func (r *Reader) bufferHead(limit int) (size int, folded bool, err error) {
	lineStart, scanned := 0, 0
	for {
		window := atMost(r.Buffered(), int64(limit))
		for {
			i := bytes.IndexByte(window[scanned:], '\n')
			if i < 0 {
				break
			}
			scanned += i + 1
			first := window[lineStart]
			if first == '\n' || first == '\r' && scanned-lineStart == 2 {
				return scanned, folded, nil
			}
			folded = folded || isBlank(first)
			lineStart = scanned
		}
		scanned = len(window)
		if scanned == limit {
			kind := HeadTooLarge
			if lineStart == 0 {
				kind = URLTooLong
			}
			return 0, false, r.garbage(refuse(kind, "more than %d bytes", limit))
		}
		if err := r.fill(); err != nil {
			return 0, false, unexpected(err)
		}
	}
}

// atH2Preface waits for as much of the HTTP/2 preface as it takes to tell.
func (r *Reader) atH2Preface() bool {
	for {
		n := min(r.end-r.start, len(h2Preface))
		if string(r.Buffered()[:n]) != h2Preface[:n] {
			return false
		}
		if n == len(h2Preface) {
			return true
		}
		if r.fill() != nil {
			return false
		}
	}
}

// garbage attaches the unread bytes to a refusal.
func (r *Reader) garbage(e *Error) *Error {
	e.Garbage = string(r.buf[r.start:min(r.end, r.start+maxGarbage)])
	return e
}

// fill buffers at least one more byte.
func (r *Reader) fill() error {
	if r.small == nil {
		r.small = smallBuffers.Get().(*[smallBuffer]byte)[:]
		r.buf = r.small
	} else if r.end == len(r.buf) {
		r.makeRoom()
	}
	n, err := io.ReadAtLeast(r.src, r.buf[r.end:], 1)
	r.end += n
	return err
}

func (r *Reader) makeRoom() {
	if r.start > 0 {
		r.start, r.end = 0, copy(r.buf, r.Buffered())
		return
	}
	old := r.buf
	if len(old) < largeBuffer {
		r.buf = largeBuffers.Get().(*[largeBuffer]byte)[:]
	} else {
		r.buf = make([]byte, 2*len(old))
	}
	copy(r.buf, old)
	r.retire(old, len(r.buf))
}

// discard consumes n buffered bytes. Slices of the buffer die with the call.
func (r *Reader) discard(n int) {
	r.start += n
	if r.start == r.end {
		r.start, r.end = 0, 0
		r.shrink()
	}
}

func (r *Reader) shrink() {
	old := r.buf
	r.buf = r.small
	if len(old) > smallBuffer {
		r.retire(old, 0)
	}
}

// retire lets go of a buffer that one of the given size has replaced.
func (r *Reader) retire(old []byte, size int) {
	if len(old) == largeBuffer {
		largeBuffers.Put((*[largeBuffer]byte)(old))
	}
	if r.OnResize != nil {
		r.OnResize(size)
	}
}
