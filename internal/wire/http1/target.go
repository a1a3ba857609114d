package http1

import (
	"encoding/hex"
	"net/http"
	"strconv"
	"strings"

	"cached/internal/wire/header"
)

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
