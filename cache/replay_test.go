package cache

import (
	"slices"
	"strings"
	"testing"
)

func TestVisitMatches(t *testing.T) {
	r := newRig(t)
	r.put("/a", "xkey", "x y")
	r.put("/b", "xkey", "y")
	r.put("/banned", "xkey", "x")
	r.put("/other")
	r.ban("req.url == /banned")
	for want, n := range map[string]*Invalidation{
		"/a /b": {Scope: ByTags, Tags: []string{"x", "y"}},
		"/b":    {Scope: ByKey, Key: keyOf("/b")},
		"/a":    {Scope: ByBan, Expr: r.expr("obj.http.xkey ~ x")},
	} {
		var urls []string
		r.must(r.VisitMatches(t.Context(), n, func(o *Object) { urls = append(urls, o.URL()) }))
		slices.Sort(urls)
		equal(t, "matches", strings.Join(urls, " "), want)
	}
}

func TestReplayFindsItsVariantWithoutAHit(t *testing.T) {
	r := newRig(t)
	store := func(body string, fields ...string) *Object {
		q, response := get("/", fields...), r.response()
		response.Vary, response.Request = "X-Device", q.Request
		return r.complete(r.lookup(q, Miss).Fill, response, body)
	}
	phone := store("small", "X-Device", "phone")
	personal := store("large", "X-Device", "desktop", "Cookie", "id=1")
	equal(t, "replayable", phone.Replayable(), true)
	equal(t, "replayable with a cookie", personal.Replayable(), false)

	replay := phone.Replay()
	copied := r.Fresh(&replay)
	body, ok := r.OpenOriginal(copied)
	equal(t, "opened", ok, true)
	equal(t, "body", r.read(body), "small")
	equal(t, "hits", phone.Hits(), 0)

	r.Purge(phone.Key(), Source{})
	equal(t, "fresh after a purge", r.Fresh(&replay), nil)
	_, ok = r.OpenOriginal(copied)
	equal(t, "opened after a purge", ok, false)
}
