// Package http1 reads and writes HTTP/1.0 and HTTP/1.1 messages, for both the
// client's and the backend's side of a proxy.
//
// It is strict wherever two parsers could disagree on where a message ends:
// conflicting lengths, a length beside Transfer-Encoding, a blank before a
// field's colon, a bare CR and a broken chunk are errors. Elsewhere it takes
// what Varnish takes: a bare LF as a line end, folded lines, runs of blanks in
// the start line, and a response without a reason. Field order and case
// survive. The reader leaves what a field means to the caller, who has
// functions here for framing, absolute targets, dates and ranges.
//
// A Reader owns its buffer. The strings of a parsed Head live in the arena that
// the caller passed and die with it; errors own their text. Nothing here is
// safe for concurrent use, and nothing sets deadlines: the source's own errors,
// timeouts included, are passed on.
package http1

import "cached/internal/wire/header"

// Head is the start line and header section of a message. A request uses
// Method, URL and Proto; a response uses Proto, Status and Reason.
type Head struct {
	Method string
	URL    string
	Proto  string
	Status int
	Reason string
	Header header.List
}

// Reset empties the head and keeps the room of its header list.
func (h *Head) Reset() {
	clear(h.Header)
	*h = Head{Header: h.Header[:0]}
}
