package vmod

import (
	"io"
	"iter"

	"cached/internal/wire/header"
)

// The types through which VCL names a whole message, as in "req", and a header as a place, as
// in "req.http.Cookie". Only a Header can be a result.
const (
	HTTP   Type[Message]   = "HTTP"
	Header Type[HeaderRef] = "HEADER"
)

// Message is the head of a request or a response. Like a [Context], it must not be kept after
// the call. Names of headers ignore case.
//
// A change appears in the log. It fails the transaction if VCL could not make it either, as
// in obj, if the line would not be valid HTTP, or if it concerns Content-Length or
// Transfer-Encoding.
type Message interface {
	// Method and URL are empty for a response, and Status is zero for a request.
	Method() string
	URL() string
	Status() int

	// Get returns the value of the first line with that name.
	Get(name string) Str
	// Add appends a line, Set replaces all lines with that name by one, and Unset removes them.
	Add(name, value string)
	Set(name, value string)
	Unset(name string)

	// Len returns the number of header lines. The other three take an index below it.
	Len() int
	Line(i int) (name, value string)
	ReplaceLine(i int, name, value string)
	RemoveLine(i int)
}

// HeaderRef is all the lines of a message that have one name.
type HeaderRef struct {
	Message Message
	Name    string
}

// Lines yields the index and the value of each line, from those that the message had at the
// start. The loop may add lines, and remove the current one.
func (h HeaderRef) Lines() iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for i, left := 0, h.Message.Len(); left > 0; left-- {
			name, value := h.Message.Line(i)
			before := h.Message.Len()
			if header.EqualFold(name, h.Name) && !yield(i, value) {
				return
			}
			if h.Message.Len() >= before {
				i++
			}
		}
	}
}

// Body is the body of a client's request. It can be read only if std.cache_req_body has kept it.
type Body interface {
	// Len returns the length, or -1 if the body has not been kept.
	Len() int64
	// WriteTo writes the body in the pieces in which it is kept, which w must not change.
	io.WriterTo
	// Text returns the body in one piece, which is valid until the transaction ends. That may
	// take a copy, which is charged to -s until then.
	Text() (string, error)
}
