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

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"

	"cached/internal/wire/header"
)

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

// StatusText returns the reason phrase that Varnish sends with a status. Only
// the last three digits count, as VCL may use the higher ones as a private tag.
func StatusText(code int) string {
	code %= 1000
	switch code {
	case 306:
		return "(Unused)"
	case http.StatusRequestEntityTooLarge:
		return "Request Entity Too Large"
	case http.StatusRequestURITooLong:
		return "Request-URI Too Long"
	case http.StatusRequestedRangeNotSatisfiable:
		return "Requested Range Not Satisfiable"
	case http.StatusUnprocessableEntity:
		return "Unprocessable Entity"
	case http.StatusTeapot:
		return unknownStatus
	}
	if text := http.StatusText(code); text != "" {
		return text
	}
	return unknownStatus
}

const unknownStatus = "Unknown HTTP Status"

// ParseLength reads a length or a count, and returns -1 if text is not one.
func ParseLength(text string) int64 {
	if n, ok := parseDecimal(text); ok {
		return n
	}
	return -1
}

// ContentLength returns the value of Content-Length, or -1.
func (h *Head) ContentLength() int64 { return ParseLength(h.Header.Value("Content-Length")) }

// MaxForwards returns how often a request may still be forwarded, or -1 for no limit.
func (h *Head) MaxForwards() int64 {
	if h.Method != http.MethodOptions && h.Method != http.MethodTrace {
		return -1
	}
	return ParseLength(h.Header.Value("Max-Forwards"))
}

// ETagsMatch compares two entity tags. In a strong comparison a weak tag matches nothing.
func ETagsMatch(a, b string, strong bool) bool {
	a, aWeak := strings.CutPrefix(a, "W/")
	b, bWeak := strings.CutPrefix(b, "W/")
	return a == b && (!strong || !aWeak && !bWeak)
}

// AllowsBody reports whether a response with that status may have a body.
func AllowsBody(status int) bool {
	return status >= http.StatusOK && status != http.StatusNoContent && status != http.StatusNotModified
}

// IsFailure reports whether a status says that the server could not answer for now.
// It leaves out those from 600 up, which VCL uses for purposes of its own.
func IsFailure(status int) bool {
	status %= 1000
	return status/100 == 5 || status == http.StatusRequestTimeout || status == http.StatusTooManyRequests
}

const (
	// ChunkEnd follows the data of each chunk.
	ChunkEnd = "\r\n"
	// LastChunk ends a chunked body.
	LastChunk = "0\r\n\r\n"
)

// AppendRequest appends the head of a request. CR, LF and NUL become spaces,
// so no string that VCL computed can add a line.
func AppendRequest(dst []byte, h *Head) []byte {
	return appendChecked(dst, h, func(dst []byte, h *Head) []byte {
		dst = append(append(dst, h.Method...), ' ')
		dst = append(append(dst, h.URL...), ' ')
		return appendFields(append(dst, h.Proto...), h.Header)
	})
}

// AppendResponse is AppendRequest for a response. It writes the last three
// digits of the status.
func AppendResponse(dst []byte, h *Head) []byte {
	return appendChecked(dst, h, func(dst []byte, h *Head) []byte {
		status := uint(h.Status)
		dst = append(dst, h.Proto...)
		dst = append(dst, ' ', '0'+byte(status/100%10), '0'+byte(status/10%10), '0'+byte(status%10), ' ')
		return appendFields(append(dst, h.Reason...), h.Header)
	})
}

// AppendChunkSize appends the line that starts a chunk of n bytes. n must be
// positive, as an empty chunk would end the body.
func AppendChunkSize(dst []byte, n int) []byte {
	// Varnish pads to three digits, and the byte counts in its logs show it.
	dst = append(dst, "00"...)
	return append(strconv.AppendInt(dst, int64(n), 16), "\r\n"...)
}

// appendFields ends the start line and appends the rest of the head.
func appendFields(dst []byte, fields header.List) []byte {
	for _, field := range fields {
		dst = append(append(dst, "\r\n"...), field.Name...)
		dst = append(append(dst, ": "...), field.Value...)
	}
	return append(dst, "\r\n\r\n"...)
}

var breaksToSpaces = strings.NewReplacer("\r", " ", "\n", " ", "\x00", " ")

// appendChecked formats a head and counts its line ends, which is much cheaper than
// checking each string. If there are too many, it formats a cleaned copy instead.
func appendChecked(dst []byte, h *Head, format func([]byte, *Head) []byte) []byte {
	out := format(dst, h)
	text, lines := out[len(dst):], len(h.Header)+2
	if bytes.Count(text, []byte{'\r'}) == lines && bytes.Count(text, []byte{'\n'}) == lines && bytes.IndexByte(text, 0) < 0 {
		return out
	}
	clean := breaksToSpaces.Replace
	cleaned := &Head{Method: clean(h.Method), URL: clean(h.URL), Proto: clean(h.Proto), Status: h.Status, Reason: clean(h.Reason)}
	for _, field := range h.Header {
		cleaned.Header.Add(clean(field.Name), clean(field.Value))
	}
	return format(dst, cleaned)
}
