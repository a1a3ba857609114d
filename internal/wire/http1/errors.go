package http1

import (
	"errors"
	"fmt"
	"io"
	"net/http"
)

// ErrorKind says what is wrong with a head.
type ErrorKind uint8

// The ways in which a head can be refused.
const (
	Junk          ErrorKind = iota + 1 // the start line is not HTTP
	Malformed                          // a field is broken, or the fields contradict each other
	HeadTooLarge                       // past Limits.HeadBytes
	LineTooLong                        // past Limits.LineBytes
	URLTooLong                         // the request line alone is past Limits.HeadBytes
	TooManyFields                      // past Limits.Fields
	Unsupported                        // a protocol version or transfer coding that we do not speak
	TLSHandshake                       // the peer speaks TLS
	H2Preface                          // the peer speaks HTTP/2; nothing has been consumed
)

var kindNames = [...]string{
	Junk:          "not an HTTP start line",
	Malformed:     "malformed head",
	HeadTooLarge:  "head too large",
	LineTooLong:   "header line too long",
	URLTooLong:    "request line too long",
	TooManyFields: "too many header lines",
	Unsupported:   "unsupported protocol",
	TLSHandshake:  "TLS handshake on a plain HTTP connection",
	H2Preface:     "HTTP/2 connection preface",
}

func (k ErrorKind) String() string { return kindNames[k] }

// Error is a head that cannot be accepted. Unless Kind is H2Preface, the
// connection is of no further use.
type Error struct {
	Kind ErrorKind
	// Status is what the client should be told: a 4xx for a request, 503 for a
	// backend's response.
	Status int
	// Text is the start line for Junk, and otherwise names the fault, in the
	// words of Varnish's BogoHeader record where there is one. It may hold any
	// byte.
	Text string
	// Garbage is the start of the refused head, for the HttpGarbage record. It
	// is empty for an error in framing.
	Garbage string
}

func (e *Error) Error() string {
	if e.Text == "" {
		return e.Kind.String()
	}
	return fmt.Sprintf("%v: %q", e.Kind, e.Text)
}

const (
	maxGarbage = 1024 // bytes of a refused head that an Error keeps
	maxExcerpt = 20   // bytes of a refused line that its Text shows
)

// refuse returns the error for a request; see asResponse for the other side.
func refuse(kind ErrorKind, format string, args ...any) *Error {
	status := http.StatusBadRequest
	switch kind {
	case HeadTooLarge:
		status = http.StatusRequestHeaderFieldsTooLarge
	case URLTooLong:
		status = http.StatusRequestURITooLong
	}
	return &Error{Kind: kind, Status: status, Text: fmt.Sprintf(format, args...)}
}

// asResponse turns a refusal into that of a backend's response, for which the
// client is not to blame.
func asResponse(err error) error {
	if e, ok := errors.AsType[*Error](err); ok {
		e.Status = http.StatusServiceUnavailable
		if e.Kind == URLTooLong {
			e.Kind = HeadTooLarge
		}
	}
	return err
}

func clip(s string, n int) string { return s[:min(len(s), n)] }

// BodyError is a body that broke off or was badly framed.
type BodyError struct {
	// Text is worded as Varnish's FetchError record.
	Text string
	// Err is the source's error, with io.ErrUnexpectedEOF in place of io.EOF. It
	// is nil when the bytes arrived and were wrong.
	Err error
}

func (e *BodyError) Error() string { return e.Text }

func (e *BodyError) Unwrap() error { return e.Err }

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
