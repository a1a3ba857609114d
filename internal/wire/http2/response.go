package http2

import (
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http2/hpack"

	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// minHuffman is the length from which a value saves enough bytes to be worth coding.
const minHuffman = 32

// A Response is the head of a response while it is appended to a buffer.
//
// It uses no dynamic table. So a connection keeps no copy of what it has sent, and the
// size of one response tells nothing of the fields of another.
type Response struct {
	buf   []byte
	start int
}

// BeginResponse starts a head. dropTable answers a client that has lowered the size of its table.
func BeginResponse(dst []byte, stream uint32, status int, dropTable bool) Response {
	const statusIndex = 8 // with the value 200
	r := Response{buf: appendHeader(dst, 0, Headers, 0, stream), start: len(dst)}
	if dropTable {
		r.buf = append(r.buf, tableResize)
	}
	if status == http.StatusOK {
		r.buf = append(r.buf, indexedField|statusIndex)
	} else {
		r.buf = append(r.buf, statusIndex, 3, '0'+byte(status/100%10), '0'+byte(status/10%10), '0'+byte(status%10))
	}
	return r
}

// Add appends a field, unless its name is no token. Control bytes become spaces.
func (r *Response) Add(name, value string) {
	if !header.IsToken(name) {
		return
	}
	start := len(r.buf)
	buf := append(appendInt(append(r.buf, 0), 0, 7, len(name)), name...)
	lower := buf[len(buf)-len(name):]
	for i, c := range lower {
		if c-'A' <= 'Z'-'A' {
			lower[i] = c + 'a' - 'A'
		}
	}
	if index := staticIndex(lower); index != 0 {
		buf = appendInt(buf[:start], 0, 4, index)
	}

	if http1.HasControl(value) {
		value = blankControls(value)
	}
	value = header.Trim(value)
	if len(value) >= minHuffman {
		if size := int(hpack.HuffmanEncodeLength(value)); size < len(value) {
			r.buf = hpack.AppendHuffmanString(appendInt(buf, huffmanCoded, 7, size), value)
			return
		}
	}
	r.buf = append(appendInt(buf, 0, 7, len(value)), value...)
}

func blankControls(value string) string {
	var clean strings.Builder
	for i := range len(value) {
		if http1.HasControl(value[i : i+1]) {
			clean.WriteByte(' ')
		} else {
			clean.WriteByte(value[i])
		}
	}
	return clean.String()
}

// End returns the buffer, with the head in as many frames as it needs.
func (r *Response) End() []byte {
	stream, block := uint31(r.buf[r.start+5:]), r.buf[r.start+HeaderSize:]
	if len(block) <= DefaultFrameSize {
		appendHeader(r.buf[:r.start], len(block), Headers, endHeaders, stream)
		return r.buf
	}
	buf, kind := r.buf[:r.start], Headers
	for block = slices.Clone(block); len(block) > DefaultFrameSize; block = block[DefaultFrameSize:] {
		buf, kind = AppendFrame(buf, kind, 0, stream, block[:DefaultFrameSize]), continuation
	}
	return AppendFrame(buf, kind, endHeaders, stream, block)
}

// staticIndex returns the place of a response's field in HPACK's static table, or zero.
func staticIndex(name []byte) int {
	switch string(name) {
	case "accept-ranges":
		return 18
	case "access-control-allow-origin":
		return 20
	case "age":
		return 21
	case "cache-control":
		return 24
	case "content-disposition":
		return 25
	case "content-encoding":
		return 26
	case "content-language":
		return 27
	case "content-length":
		return 28
	case "content-range":
		return 30
	case "content-type":
		return 31
	case "date":
		return 33
	case "etag":
		return 34
	case "expires":
		return 36
	case "last-modified":
		return 44
	case "link":
		return 45
	case "location":
		return 46
	case "server":
		return 54
	case "set-cookie":
		return 55
	case "strict-transport-security":
		return 56
	case "vary":
		return 59
	case "via":
		return 60
	}
	return 0
}
