package proxy

import (
	"net/http"

	"cached/internal/fetch"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// onlyReads reports whether the client sent a GET or a HEAD. The conditions and
// ranges of other methods were for the origin, which has acted on them.
func (r *Request) onlyReads() bool {
	return r.Original.Method == http.MethodGet || r.Original.Method == http.MethodHead
}

// notModified reports whether the client's own copy is the one in resp.
func (r *Request) notModified() bool {
	if r.Resp.Status != http.StatusOK || !r.onlyReads() {
		return false
	}
	if r.Header.Has("If-None-Match") {
		return r.matchesETag()
	}
	text, ok := r.Header.Get("If-Modified-Since")
	if !ok || r.Header.Count("If-Modified-Since") > 1 {
		return false
	}
	since, ok := txn.ParseDate(text, r.Params)
	if !ok || since.After(r.Time) {
		return false
	}
	text, ok = r.Resp.Header.Get("Last-Modified")
	if !ok {
		text, ok = r.Object.Header("Last-Modified", 0)
	}
	if !ok {
		return r.Object.Lifetime().Origin.Before(since)
	}
	modified, ok := txn.ParseDate(text, r.Params)
	return ok && (modified.Before(since) || modified.Equal(since) && fetch.ProvesUnchanged(text, r.Object, r.Params))
}

func (r *Request) matchesETag() bool {
	etag, tagged := r.Resp.Header.Get("ETag")
	// Part of a body can only be joined to a copy that is the same byte for byte.
	strong := r.Header.Has("Range")
	for candidate := range r.Header.Elements("If-None-Match") {
		if candidate == "*" || tagged && http1.ETagsMatch(candidate, etag, strong) {
			return true
		}
	}
	return false
}
