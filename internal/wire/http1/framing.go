package http1

import (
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
