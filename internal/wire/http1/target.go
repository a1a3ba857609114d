package http1

import (
	"net/http"
	"strings"

	"cached/internal/wire/header"
)

// ToOriginForm makes the target the path that an origin would take it for, so
// that rules about paths cannot be avoided by spelling one differently. A whole
// URL becomes a path and a Host field, and a fragment is dropped. Only the
// targets of "OPTIONS *" and of CONNECT are left as no path. The error is an *Error.
func ToOriginForm(h *Head) error {
	h.URL, _, _ = strings.Cut(h.URL, "#")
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

func cutBeforePath(s string) (before, path string) {
	if i := strings.IndexAny(s, "/?"); i >= 0 {
		return s[:i], s[i:]
	}
	return s, ""
}
