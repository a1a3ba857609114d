package proxy

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"

	"cached/cache"
	"cached/internal/observe/stats"
	"cached/internal/observe/top"
	"cached/internal/wire/header"
)

// rank counts a request that was no plain hit, for cache.top.
func (r *Request) rank() {
	reason := append(make([]byte, 0, top.MaxLabel), r.reason...)
	host, traffic := r.Header.Value("Host"), &r.Env.Top
	switch r.handling {
	case stats.HandlingPass:
		if r.reason == cache.MarkedPass {
			r.unstored = r.proxy.fetcher.Unstored(&r.Hash)
		} else if r.reason != bypassed && r.reason != cache.OutOfMemory {
			reason = r.decided.Cite().AppendTo(append(reason, " at "...))
			r.blameNamed(&traffic.Passes)
		}
		traffic.Passes.Add(host, r.URL, r.appendUnstored(reason), r.Now, r.originTime)
	case stats.HandlingMiss:
		r.blameMiss(&traffic.Misses)
		traffic.Misses.Add(host, r.URL, r.appendUnstored(reason), r.Now, r.originTime)
	default:
	}
	if r.Resp.Status%1000 >= http.StatusInternalServerError || r.fetchFailure != "" {
		traffic.Errors.Add(host, r.URL, r.appendError(reason[:0]), r.Now, r.originTime)
	}
}

func (r *Request) appendUnstored(reason []byte) []byte {
	if r.unstored == nil {
		return reason
	}
	return r.unstored.AppendTo(append(reason, ", not stored: "...))
}

func (r *Request) appendError(dst []byte) []byte {
	if status := r.Resp.Status % 1000; status != 0 {
		dst = append(strconv.AppendInt(dst, int64(status), 10), ": "...)
	}
	switch {
	case r.VCLFailure != "":
		// What follows a colon often quotes a value.
		cause, _, _ := strings.Cut(r.VCLFailure, ": ")
		return append(append(dst, "VCL failed: "...), cause...)
	case r.fetchFailure != "" && r.Resp.Status%1000 < http.StatusInternalServerError:
		return append(append(dst, "though "...), r.fetchFailure...)
	case r.fetchFailure != "":
		return append(dst, r.fetchFailure...)
	case r.handling == stats.HandlingHit:
		dst = append(dst, "a stored error page"...)
		if why := r.proxy.fetcher.Unstored(&r.Hash); why != nil {
			return why.AppendTo(append(dst, ", because "...))
		}
		return dst
	case r.unstored != nil:
		return r.unstored.AppendTo(dst)
	case r.handling == stats.HandlingSynth && r.decided.Statement != nil:
		return r.decided.Cite().AppendTo(append(dst, "synth at "...))
	}
	return append(dst, "set by VCL, or refused before it"...)
}

// blameNamed blames the cookies and the parameters that the condition of a pass names. One
// that tests for cookies and names none of them is the fault of all.
func (r *Request) blameNamed(tables *top.Requests) {
	condition := r.decided.Condition.Text()
	_, query, _ := strings.Cut(r.URL, "?")
	for name := range top.Pairs(query, "&") {
		if mentions(condition, "req.url") && names(condition, name) {
			r.blame(&tables.Parameters, name)
		}
	}
	if !mentions(condition, "cookie") {
		return
	}
	cookies, named := r.Header.Value("Cookie"), false
	for name := range top.Pairs(cookies, ";") {
		if names(condition, name) {
			r.blame(&tables.Cookies, name)
			named = true
		}
	}
	for name := range top.Pairs(cookies, ";") {
		if !named {
			r.blame(&tables.Cookies, name)
		}
	}
}

func mentions(text, word string) bool {
	for i := 0; i+len(word) <= len(text); i++ {
		if header.EqualFold(text[i:i+len(word)], word) {
			return true
		}
	}
	return false
}

// names reports whether a string in a condition has a word that is name, or a longer part of it.
func names(condition, name string) bool {
	const minPart = 4
	for rest, more := condition, true; more; {
		var literal string
		_, rest, _ = strings.Cut(rest, `"`)
		literal, rest, more = strings.Cut(rest, `"`)
		for word := range strings.FieldsFuncSeq(literal, func(c rune) bool { return strings.ContainsRune(`^$.|?*+()[]{}\=;&/ `, c) }) {
			if word == name || len(word) >= minPart && strings.Contains(name, word) {
				return true
			}
		}
	}
	return false
}

// blameMiss blames the parameters of a URL that had never been stored, the cookies that
// split its objects, and those that the origin set.
func (r *Request) blameMiss(tables *top.Requests) {
	if r.unstored != nil {
		for _, name := range r.unstored.Cookies {
			r.blame(&tables.Cookies, name)
		}
		return
	}
	if r.reason != cache.Absent && r.reason != cache.VaryMismatch {
		return
	}
	if _, query, _ := strings.Cut(r.URL, "?"); r.reason == cache.Absent {
		for name := range top.Pairs(query, "&") {
			r.blame(&tables.Parameters, name)
		}
	}
	varies := r.reason == cache.VaryMismatch && r.variesOnCookie
	for name, value := range top.Pairs(r.Header.Value("Cookie"), ";") {
		if varies || r.reason == cache.Absent && r.hashed(name, value) {
			r.blame(&tables.Cookies, name)
		}
	}
}

// hashed reports whether a cookie, or just its value, went into the key.
func (r *Request) hashed(name, value string) bool {
	for part := range bytes.SplitSeq(r.HashInput, []byte{0}) {
		if value != "" && string(part) == value || bytes.Contains(part, []byte(r.Arena.Concat(name, "=", value))) {
			return true
		}
	}
	return false
}

func (r *Request) blame(table *top.Table, name string) { table.Add([]byte(name), r.Now, r.originTime) }
