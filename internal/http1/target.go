package http1

import (
	"net/http"
	"strings"

	"cached/internal/header"
)

// ToOriginForm turns a target in absolute form, as sent to a forward proxy, into
// a path and a Host field. It knows the scheme http, and https if told to. Other
// targets stay as they are. The error is an *Error.
func ToOriginForm(h *Head, https bool) error {
	if strings.HasPrefix(h.URL, "/") {
		return nil
	}
	scheme, rest, ok := strings.Cut(h.URL, "://")
	if !ok || !header.EqualFold(scheme, "http") && (!https || !header.EqualFold(scheme, "https")) {
		return nil
	}
	host, path := rest, ""
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		host, path = rest[:i], rest[i:]
	}
	switch {
	case host == "" || host[0] == ':' || strings.ContainsAny(host, "@#"):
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
