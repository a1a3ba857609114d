package top

import (
	"bytes"
	"iter"
	"strings"
	"time"
)

// Traffic is the tables of one cache.
type Traffic struct {
	Passes, Misses, Errors Requests
	// Tags counts the fetches that invalidations made necessary, by what was invalidated.
	Tags Table
}

// Size returns the memory that the tables take.
func (t *Traffic) Size() int64 {
	return t.Passes.size() + t.Misses.size() + t.Errors.size() + t.Tags.size()
}

// Requests is the tables for one way in which requests go. Cookies and Parameters
// have the names that were to blame.
type Requests struct {
	URLs, Reasons, Cookies, Parameters Table
}

func (r *Requests) size() int64 {
	return r.URLs.size() + r.Reasons.size() + r.Cookies.size() + r.Parameters.size()
}

const (
	maxURL = MaxLabel / 2
	// separator stands between the URL and the reason in a label of URLs.
	separator = 0
)

// Add counts one request by its URL and by its reason.
func (r *Requests) Add(host, url string, reason []byte, now time.Time, took time.Duration) {
	r.Reasons.Add(reason, now, took)
	label := AppendURL(make([]byte, 0, MaxLabel), host, url)
	r.URLs.Add(append(append(label, separator), reason[:min(len(reason), MaxLabel-len(label)-1)]...), now, took)
}

// SplitLabel takes a label of URLs apart.
func SplitLabel(label string) (url, reason string) {
	url, reason, _ = strings.Cut(label, string(rune(separator)))
	return url, reason
}

// AppendURL appends a URL of bounded length, with a star for each value in its query.
func AppendURL(dst []byte, host, url string) []byte {
	start := len(dst)
	path, query, _ := strings.Cut(url, "?")
	path, _, _ = strings.Cut(path, ";") // as in ;jsessionid=
	dst = append(append(dst, host[:min(len(host), maxURL/2)]...), path[:min(len(path), maxURL/2)]...)
	joiner := byte('?')
	for name := range Pairs(query, "&") {
		if len(dst)-start+len(name)+len("&=*") > maxURL {
			break
		}
		dst, joiner = append(append(append(dst, joiner), name...), "=*"...), '&'
	}
	if bytes.IndexByte(dst[start:], separator) >= 0 {
		return append(dst[:start], "(not printable)"...)
	}
	return dst
}

const (
	// maxPairs bounds the work for one request.
	maxPairs = 32
	maxName  = 64
	unnamed  = "(unnamed)"
)

// Pairs yields the names and values of a query or of a Cookie header. Text without an
// equals sign may be a secret, so it counts as a value.
func Pairs(text, separator string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for left := maxPairs; text != "" && left > 0; left-- {
			var pair string
			pair, text, _ = strings.Cut(text, separator)
			name, value, named := strings.Cut(strings.TrimSpace(pair), "=")
			if !named || len(name) > maxName || strings.Trim(value, "=") == "" && len(name) > maxName/4 { // as in base64
				name, value = unnamed, pair
			}
			if strings.TrimSpace(pair) != "" && !yield(name, value) {
				return
			}
		}
	}
}
