package vcl

import (
	"strings"
	"testing"

	"cached/internal/txn"
)

func TestBuiltinRequests(t *testing.T) {
	r := load(t, preamble)
	for _, c := range []struct {
		method string
		lines  []string
		action txn.Action
		status int
	}{
		{"GET", []string{"Host: a"}, txn.ActionHash, 0},
		{"HEAD", []string{"Host:"}, txn.ActionHash, 0},
		{"GET", nil, txn.ActionSynth, 400},
		{"PRI", []string{"Host: a"}, txn.ActionSynth, 405},
		{"POST", []string{"Host: a"}, txn.ActionPass, 0},
		{"PATCH", []string{"Host: a"}, txn.ActionPass, 0},
		{"PURGE", []string{"Host: a"}, txn.ActionPipe, 0},
		{"get", []string{"Host: a"}, txn.ActionPipe, 0},
		{"GET", []string{"Host: a", "Cookie:"}, txn.ActionPass, 0},
		{"GET", []string{"Host: a", "Authorization: x"}, txn.ActionPass, 0},
	} {
		r.request(c.method, "/", c.lines...)
		what := c.method + " " + strings.Join(c.lines, ", ")
		expect(t, what, r.call(txn.SubRecv), c.action)
		expect(t, what, r.ctx.Return.Status, c.status)
	}

	req := r.request("GET", "/", "Host: Example.COM")
	r.call(txn.SubRecv)
	expect(t, "host", req.Header.Value("Host"), "example.com")

	req = r.request("GET", "/u")
	req.Proto = "HTTP/1.0"
	expect(t, "HTTP/1.0 without a host", r.call(txn.SubRecv), txn.ActionHash)
	r.call(txn.SubHash)
	expect(t, "key", string(req.HashInput), "/u\x00127.0.0.1\x00")
}

func TestBuiltinResponses(t *testing.T) {
	r := load(t, preamble)
	for lines, uncacheable := range map[string]bool{
		"Cache-Control: public":       false,
		"Cache-Control: x, NO-CACHE":  true,
		"Cache-Control: private":      true,
		"Set-Cookie: a":               true,
		"Vary: *":                     true,
		"Vary: Accept":                false,
		"Surrogate-Control: no-store": true,
		"Surrogate-Control: max-age=1\nCache-Control: private": false,
	} {
		f := r.fetch(strings.Split(lines, "\n")...)
		expect(t, lines, r.call(txn.SubBackendResponse), txn.ActionDeliver)
		expect(t, lines, f.Uncacheable, uncacheable)
		expect(t, lines+" gets two minutes", f.TTL == 130, uncacheable)
	}

	f := r.fetch()
	f.TTL = 10
	r.call(txn.SubBackendResponse)
	expect(t, "stale on arrival is uncacheable", f.Uncacheable, true)

	f = r.fetch("Set-Cookie: a")
	f.Pass = true
	r.call(txn.SubBackendResponse)
	expect(t, "TTL of a pass", f.TTL, 70)

	f = r.fetch()
	r.call(txn.SubBackendFetch)
	expect(t, "body of a GET dropped", f.DropBody, true)
}

func TestOneRuleCanBeDropped(t *testing.T) {
	r := load(t, preamble+"sub vcl_req_cookie { return; }")
	r.request("GET", "/", "Host: a", "Cookie: b")
	expect(t, "with a cookie", r.call(txn.SubRecv), txn.ActionHash)
	r.request("GET", "/", "Host: a", "Authorization: b")
	expect(t, "with credentials", r.call(txn.SubRecv), txn.ActionPass)
}

func TestErrorPages(t *testing.T) {
	r := load(t, preamble)
	check := func() {
		t.Helper()
		expect(t, "escaped reasons", strings.Count(string(r.ctx.Body), "&lt;script&gt;"), 3)
		expect(t, "raw reasons", strings.Count(string(r.ctx.Body), "<script>"), 0)
	}
	r.request("GET", "/").Resp.Reason = "<script>"
	r.call(txn.SubSynth)
	check()
	r.fetch().Beresp.Reason = "<script>"
	r.call(txn.SubBackendError)
	check()

	r.request("GET", "/").Resp.SetStatusLine(503, "VCL failed")
	r.call(txn.SubSynth)
	expect(t, "length, as in Varnish", len(r.ctx.Body), 251)
}
