package http1

import (
	"bytes"
	"strings"

	"cached/internal/wire/header"
)

const (
	http10 = "HTTP/1.0"
	http11 = "HTTP/1.1"
)

// parseRequestLine lets any word be a method, as Varnish does.
func parseRequestLine(h *Head, line string) *Error {
	method, rest := cutWord(line)
	url, proto := cutWord(rest)
	if url == "" || indexControl(line) < len(line) {
		return junk(line)
	}
	h.Method, h.URL = method, url
	switch parseVersion(proto) {
	case 10:
		h.Proto = http10
	case 11:
		h.Proto = http11
	case -1:
		return junk(line)
	default:
		return refuse(Unsupported, "%s", proto)
	}
	return nil
}

func parseStatusLine(h *Head, line string) *Error {
	proto, rest := cutWord(line)
	digits, reason := cutWord(rest)
	status, isNumber := parseDecimal(digits)
	version := parseVersion(proto)
	if version < 10 || !isNumber || len(digits) != 3 || status < 100 || indexControl(line) < len(line) {
		return junk(line)
	}
	h.Proto, h.Status, h.Reason = http11, int(status), reason
	if version == 10 {
		h.Proto = http10
	}
	if reason == "" {
		h.Reason = StatusText(h.Status)
	}
	return nil
}

func junk(line string) *Error { return refuse(Junk, "%s", clip(line, maxGarbage)) }

// parseVersion returns 11 for HTTP/1.1 and so on, or -1.
func parseVersion(s string) int {
	if len(s) != len(http11) || !header.EqualFold(s[:5], "HTTP/") || !isDigit(s[5]) || s[6] != '.' || !isDigit(s[7]) {
		return -1
	}
	return int(s[5]-'0')*10 + int(s[7]-'0')
}

// cutWord splits s at its first run of blanks.
func cutWord(s string) (word, rest string) {
	end := 0
	for end < len(s) && !isBlank(s[end]) {
		end++
	}
	next := end
	for next < len(s) && isBlank(s[next]) {
		next++
	}
	return s[:end], s[next:]
}

// parseFields parses unfolded lines up to the empty one, which s must contain.
func parseFields(fields *header.List, s string, l Limits) *Error {
	for {
		// In a sound line the first control byte is the line end, so one scan
		// both validates the line and finds its length.
		end := indexControl(s)
		line := s[:end]
		if s[end] == '\r' && s[end+1] == '\n' {
			end++
		}
		if s[end] != '\n' {
			return refuse(Malformed, "Header has ctrl char 0x%02x", s[end])
		}
		if line == "" {
			return nil
		}
		s = s[end+1:]

		if len(line) > l.LineBytes {
			return refuse(LineTooLong, "Header too long: %s", clip(line, maxExcerpt))
		}
		name, value, hasColon := strings.Cut(line, ":")
		if !hasColon || !header.IsToken(name) {
			return badFieldName(line)
		}
		if len(*fields) >= l.Fields {
			return refuse(TooManyFields, "Too many headers: %s", clip(line, maxExcerpt))
		}
		fields.Add(name, header.Trim(value))
	}
}

// badFieldName explains why a line does not start with a token and a colon.
func badFieldName(line string) *Error {
	switch {
	case isBlank(line[0]):
		return refuse(Malformed, "1st header has white space: %s", clip(line, maxExcerpt))
	case line[0] == ':':
		return refuse(Malformed, "Missing header name: %s", clip(line, maxExcerpt))
	}
	line = header.Trim(line)
	for i := range len(line) {
		if !header.IsToken(line[i : i+1]) {
			return refuse(Malformed, "Illegal char 0x%02x in header name", line[i])
		}
	}
	return refuse(Malformed, "Header without ':' %s", clip(line, maxExcerpt))
}

// unfold joins each continuation line to the field before it, by overwriting
// the line end and the indentation with spaces. The start line cannot be
// continued.
func unfold(head []byte) {
	for i := bytes.IndexByte(head, '\n') + 1; i < len(head)-1; i++ {
		if head[i] != '\n' || !isBlank(head[i+1]) {
			continue
		}
		if head[i-1] == '\r' {
			head[i-1] = ' '
		}
		head[i] = ' '
		for ; isBlank(head[i+1]); i++ {
			head[i+1] = ' '
		}
	}
}
