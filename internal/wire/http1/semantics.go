package http1

import (
	"net/http"
	"strconv"
	"strings"
)

// ParseLength reads a length or a count, and returns -1 if text is not one.
func ParseLength(text string) int64 {
	if text == "" {
		return -1 // without the cost of an error
	}
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return -1
	}
	return int64(n)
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
