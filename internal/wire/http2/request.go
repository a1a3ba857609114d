package http2

import (
	"net/http"
	"strings"

	"cached/internal/base/arena"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// Proto is the version of every request.
const Proto = "HTTP/2.0"

// Limits bounds the head of a request.
type Limits struct {
	http1.Limits
	// ListBytes is the size past which a head ends its connection, and not only its stream.
	ListBytes int
}

// Verdict is what is known of a head besides its fields.
type Verdict struct {
	// Size is that of the names and values, uncompressed.
	Size int
	// Oversized is the limit that the head exceeds, or zero. Fields may then be missing.
	Oversized http1.ErrorKind
	// Malformed, unless empty, says which rule of HTTP/2 the head breaks.
	Malformed string
}

// The pseudo-fields of a request.
const (
	method = iota
	scheme
	authority
	path
	pseudoFields
)

// request collects a head.
type request struct {
	Verdict
	head    *http1.Head
	limits  Limits
	pseudo  [pseudoFields]string
	has     [pseudoFields]bool
	regular bool // the pseudo-fields are over
	// cookieLine is the number of the Cookie line from 1, and joined its value if it came in parts.
	cookieLine int
	joined     []byte
}

// ReadRequest decodes a block into h as HTTP/1 would have it: the authority is a first
// line Host, and cookies are one line. The strings live in a, or on the heap.
func (d *Decoder) ReadRequest(block []byte, h *http1.Head, a *arena.Arena, limits Limits) (Verdict, error) {
	r := request{head: h, limits: limits, joined: d.cookie[:0]}
	if err := d.decode(block, a, r.add); err != nil {
		return r.Verdict, err
	}
	if r.Size > limits.ListBytes {
		return r.Verdict, Errorf(EnhanceYourCalm, "head of %d bytes, past h2_max_header_list_size", r.Size)
	}
	if len(r.joined) > 0 {
		h.Header[r.cookieLine-1].Value = a.Bytes(r.joined)
		r.checkLine(len("cookie") + len(r.joined))
	}
	if cap(r.joined) <= bufferSize {
		d.cookie = r.joined
	}
	h.Method, h.URL, h.Proto = r.pseudo[method], r.pseudo[path], Proto
	switch {
	case r.Oversized != 0 || r.Malformed != "":
	case h.Method == http.MethodConnect:
		h.URL = r.pseudo[authority]
		if r.has[scheme] || r.has[path] || h.URL == "" {
			r.Malformed = "CONNECT takes an authority and nothing else"
		}
	case h.Method == "" || h.URL == "" || r.pseudo[scheme] == "":
		r.Malformed = "Missing :method, :scheme or :path"
	case strings.Contains(r.pseudo[authority], "@"):
		r.Malformed = "User in :authority"
	}
	return r.Verdict, nil
}

func (r *request) add(name, value string) {
	r.Size += len(name) + len(value)
	if r.Size > r.limits.HeadBytes {
		r.Oversized = http1.HeadTooLarge
	}
	// One byte can stand for a long field, so nothing is looked at once the head is lost.
	if r.Oversized != 0 || r.Malformed != "" {
		return
	}
	switch {
	case http1.HasControl(value):
		r.Malformed = "Header has ctrl char"
	case strings.HasPrefix(name, ":"):
		r.addPseudo(name, value)
	case !isLowerToken(name):
		r.Malformed = "Illegal char in header name"
	default:
		r.regular = true
		r.addRegular(name, header.Trim(value))
	}
}

func (r *request) addPseudo(name, value string) {
	var i int
	switch name {
	case ":method":
		i = method
	case ":scheme":
		i = scheme
	case ":authority":
		i, value = authority, header.Trim(value)
	case ":path":
		i = path
	default:
		r.Malformed = "Unknown pseudo-header"
		return
	}
	if r.has[i] || r.regular {
		r.Malformed = "Repeated or late pseudo-header"
		return
	}
	r.pseudo[i], r.has[i] = value, true
	if i == authority && value != "" {
		r.addLine("host", value)
	}
}

func (r *request) addRegular(name, value string) {
	switch name {
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade":
		r.Malformed = "Connection-specific header"
	case "te":
		if !header.EqualFold(value, "trailers") {
			r.Malformed = "TE is not trailers"
		}
	case "host":
		if r.pseudo[authority] != "" {
			return
		}
	case "cookie":
		if value == "" {
			return
		}
		if r.cookieLine == 0 {
			r.addLine(name, value)
			r.cookieLine = len(r.head.Header)
			return
		}
		if len(r.joined) == 0 {
			r.joined = append(r.joined, r.head.Header[r.cookieLine-1].Value...)
		}
		r.joined = append(append(r.joined, "; "...), value...)
		return
	}
	r.addLine(name, value)
}

func (r *request) addLine(name, value string) {
	r.head.Header.Add(name, value)
	r.checkLine(len(name) + len(value))
}

func (r *request) checkLine(size int) {
	switch {
	case r.Oversized != 0:
	case size+len(": ") > r.limits.LineBytes:
		r.Oversized = http1.LineTooLong
	case len(r.head.Header) > r.limits.Fields:
		r.Oversized = http1.TooManyFields
	}
}

func isLowerToken(name string) bool {
	for i := range len(name) {
		if name[i]-'A' <= 'Z'-'A' {
			return false
		}
	}
	return header.IsToken(name)
}

// Skip decodes a block only to keep the table in step, and reports whether it could be trailers.
func (d *Decoder) Skip(block []byte) (trailers bool, err error) {
	trailers = true
	err = d.decode(block, new(arena.Arena), func(name, _ string) { trailers = trailers && !strings.HasPrefix(name, ":") })
	return trailers, err
}
