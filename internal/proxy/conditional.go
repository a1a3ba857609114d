package proxy

import (
	"net/http"
	"strings"

	"cached/internal/txn"
)

// onlyReads reports whether the client sent a GET or a HEAD. The conditions and
// ranges of other methods were for the origin, which has acted on them.
func (r *request) onlyReads() bool {
	return r.original.Method == http.MethodGet || r.original.Method == http.MethodHead
}

// notModified reports whether the client's own copy is the one in resp.
func (r *request) notModified() bool {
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
	since, ok := parseDate(text, r.ctx.Params)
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
	modified, ok := parseDate(text, r.ctx.Params)
	return ok && (modified.Before(since) || modified.Equal(since) && provesUnchanged(text, r.Object, r.ctx.Params))
}

func (r *request) matchesETag() bool {
	etag, tagged := r.Resp.Header.Get("ETag")
	// Part of a body can only be joined to a copy that is the same byte for byte.
	strong := r.Header.Has("Range")
	for candidate := range r.Header.Elements("If-None-Match") {
		if candidate == "*" || tagged && etagsMatch(candidate, etag, strong) {
			return true
		}
	}
	return false
}

func etagsMatch(a, b string, strong bool) bool {
	a, aWeak := strings.CutPrefix(a, "W/")
	b, bWeak := strings.CutPrefix(b, "W/")
	return a == b && (!strong || !aWeak && !bWeak)
}

// weakenETag records that the body is no longer the origin's byte for byte.
func (t *task) weakenETag(m *txn.Message) {
	if etag, ok := m.Header.Get("ETag"); ok && !strings.HasPrefix(etag, "W/") {
		m.SetHeader("ETag", t.arena.Concat("W/", etag))
	}
}
