package http1

import "cached/internal/header"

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
