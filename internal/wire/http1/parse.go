package http1

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"math"
	"math/bits"
	"net/http"
	"strconv"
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
		colon := header.TokenLength(line)
		if colon == 0 || colon == len(line) || line[colon] != ':' {
			return badFieldName(line)
		}
		if len(*fields) >= l.Fields {
			return refuse(TooManyFields, "Too many headers: %s", clip(line, maxExcerpt))
		}
		fields.Add(line[:colon], header.Trim(line[colon+1:]))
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

// ToOriginForm makes the target the path that an origin would take it for, so
// that rules about paths cannot be avoided by spelling one differently. A whole
// URL becomes a path and a Host field, and a fragment is dropped. Only the
// targets of "OPTIONS *" and of CONNECT are left as no path. The error is an *Error.
func ToOriginForm(h *Head) error {
	h.URL, _, _ = strings.Cut(h.URL, "#")
	err := reduceToPath(h)
	h.URL = normalize(h.URL)
	return err
}

func reduceToPath(h *Head) error {
	if strings.HasPrefix(h.URL, "/") {
		return nil
	}
	start, rest := cutBeforePath(h.URL)
	switch {
	case h.URL == "*" && h.Method == http.MethodOptions, h.Method == http.MethodConnect && rest == "":
		return nil
	case !strings.Contains(start, ":"):
		h.URL = "/" + h.URL
		return nil
	case !header.EqualFold(start, "http:") && !header.EqualFold(start, "https:") || !strings.HasPrefix(rest, "//"):
		return refuse(Malformed, "Target is neither a path nor an HTTP URL")
	}

	host, path := cutBeforePath(rest[len("//"):])
	switch {
	case host == "" || host[0] == ':' || strings.Contains(host, "@"):
		return refuse(Malformed, "Absolute URL without a plain host")
	case h.Header.Count("Host") > 1:
		return refuse(Malformed, "Multiple Host: headers")
	case path == "" && h.Method == http.MethodOptions:
		path = "*"
	case !strings.HasPrefix(path, "/"):
		path = "/" + path
	}
	h.URL = path
	h.Header.Set("Host", host)
	return nil
}

// normalize removes the spellings of a path that browsers never send, and origins
// read as the plain one: dot segments, escaped letters, digits and "-._", and further
// slashes at the start. An escaped "~" stays, because some libraries do write it.
func normalize(target string) string {
	path, _, _ := strings.Cut(target, "?")
	if !strings.HasPrefix(path, "/") || !strings.HasPrefix(path, "//") && !strings.Contains(path, "/.") && plainEscape(path) < 0 {
		return target
	}
	var decoded strings.Builder
	rest := path
	for i := plainEscape(rest); i >= 0; i = plainEscape(rest) {
		c, _ := strconv.ParseUint(rest[i+1:i+3], 16, 8)
		decoded.WriteString(rest[:i])
		decoded.WriteByte(byte(c))
		rest = rest[i+3:]
	}
	var kept []string
	segments := strings.Split(decoded.String()+rest, "/")
	for _, segment := range segments {
		switch {
		case segment == "..":
			kept = kept[:max(len(kept)-1, 0)]
		case segment != "." && (segment != "" || len(kept) > 0):
			kept = append(kept, segment)
		}
	}
	if last := segments[len(segments)-1]; last == "." || last == ".." {
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/") + target[len(path):]
}

// plainEscape returns the index of the first escape that normalize decodes, or -1.
func plainEscape(path string) int {
	for i := strings.IndexByte(path, '%'); 0 <= i && i+2 < len(path); i++ {
		if path[i] != '%' {
			continue
		}
		var c [1]byte
		if _, err := hex.Decode(c[:], []byte(path[i+1:i+3])); err != nil {
			return -1 // After a stray "%", decoding could make a new escape, as in "%%36%31".
		}
		if 'a' <= c[0]|0x20 && c[0]|0x20 <= 'z' || '0' <= c[0] && c[0] <= '9' || c[0] == '-' || c[0] == '.' || c[0] == '_' {
			return i
		}
	}
	return -1
}

func cutBeforePath(s string) (before, path string) {
	if i := strings.IndexAny(s, "/?"); i >= 0 {
		return s[:i], s[i:]
	}
	return s, ""
}

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// isControl reports whether c is barred from a field value.
func isControl(c byte) bool { return c < ' ' && c != '\t' || c == 0x7f }

// indexControl returns the index of the first control byte, or len(s). It is
// the inner loop of parsing, so it takes eight bytes a step.
func indexControl(s string) int {
	i := 0
	for i+8 <= len(s) {
		suspects := belowSpaceOrDEL(binary.LittleEndian.Uint64([]byte(s[i : i+8])))
		if suspects == 0 {
			i += 8
			continue
		}
		i += bits.TrailingZeros64(suspects) / 8
		if s[i] != '\t' {
			return i
		}
		i++
	}
	for i < len(s) && !isControl(s[i]) {
		i++
	}
	return i
}

// belowSpaceOrDEL sets the top bit of the lowest such byte of w, and of none below that.
// Subtracting n from a byte below n sets its top bit, and the bytes that had that bit
// already are masked out.
func belowSpaceOrDEL(w uint64) uint64 {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	return ((w - ones*' ') | ((w ^ ones*0x7f) - ones)) &^ w & tops
}

// cutDigits splits s after its leading digits.
func cutDigits(s string) (digits, rest string) {
	i := 0
	for i < len(s) && isDigit(s[i]) {
		i++
	}
	return s[:i], s[i:]
}

// parseDecimal accepts digits only, where strconv would also take a sign.
func parseDecimal(s string) (n int64, ok bool) {
	for i := range len(s) {
		digit := int64(s[i] - '0')
		if !isDigit(s[i]) || n > (math.MaxInt64-digit)/10 {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, s != ""
}
