package api_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"cached/cli"
	"cached/internal/api"
	"cached/internal/daemon"
	"cached/internal/test/rig"
	"cached/internal/test/watch"
)

func pages(list string) []string { return strings.Split(list, ", ") }

const rewriting = `
	sub vcl_recv {
		if (req.http.host == "secure.test" && req.http.X-Forwarded-Proto != "https") { return (synth(301)); }
		if (req.http.host == "staging.test" && !req.http.X-Staff) { return (synth(401)); }
		set req.http.host = regsub(req.http.host, "^www\.", "");
		set req.url = regsub(regsub(req.url, "\?utm=.*", ""), "^/old/", "/new/");
	}`

func TestInvalidations(t *testing.T) {
	t.Parallel()
	const hashing = rewriting + `sub vcl_hash { if (req.http.X-Currency) { hash_data(req.http.X-Currency); } }`
	for _, c := range []struct{ rules, body, gone, kept string }{
		{"", `"tags": ["tag/1", "tag/2"]`, "a.test/1, b.test/1, a.test/2", "a.test/10"},
		{"", `"bans": ["req.url ~ \\.png$", "obj.http.Cache-Tag ~ tag/x"]`, "a.test/a.png, a.test/x", "a.test/apng"},
		{"", `"urls": ["https://A.test:443/1#top"]`, "a.test/1, a.test/1|Accept-Language: de", "a.test/10, a.test/1?q, b.test/1"},
		{"", `"urls": ["/1", "/a?b&&c"]`, "a.test/1, b.test/1, a.test/a?b&&c", "a.test/10"},
		{"", `"urls": ["a.test//1", "https://a.test/x/../2", "/a%2Db", "a.test/x//3"]`, "a.test//1, a.test/2, b.test/a%2Db, a.test/x//3", "a.test/x/3"},
		{"", `"urls": ["a.test/a|b?q=it's"]`, "a.test/a%7Cb?q=it%27s", "a.test/a"},
		{"", `"urls": ["a.test/?q=it's"], "prefixes": ["/a%2D", "/.", "/{"]`, "a.test/?q=it's, a.test/?q=it%27s, a.test/a-b, a.test/.x, a.test/%7Bx", "a.test/a"},
		{"", `"urls": ["bücher.test/ü 1", "a.test:8080"]`, "xn--bcher-kva.test/%C3%BC%201, a.test:8080/", "a.test/"},
		{"", `"prefixes": ["a.test/a.", "/b/", "http://c.test"]`, "a.test/a.png, a.test/b/1, b.test/b/, c.test/1", "a.test/ab, b.test/a.png, a.test/x/b/"},
		{"", `"tags": ["tag/1"], "urls": ["a.test/1"], "prefixes": ["a.test/1"], "bans": ["req.url == /1"]`, "a.test/1", "a.test/2"},
		{rewriting, `"urls": ["http://www.a.test/old/1?utm=x"]`, "a.test/new/1", "a.test/new/2"},
		{rewriting, `"prefixes": ["www.a.test/old/x"]`, "a.test/new/x1", "a.test/new/y"},
		{rewriting, `"urls": ["http://secure.test/1"]`, "secure.test/1|X-Forwarded-Proto: https", "a.test/1"},
		{rewriting, `"urls": ["staging.test/1"]`, "staging.test/1|X-Staff: yes", "staging.test/2|X-Staff: yes"},
		{hashing, `"urls": ["www.a.test/old/1"]`, "a.test/new/1, a.test/new/1|X-Currency: EUR", "a.test/new/2|X-Currency: EUR"},
	} {
		t.Run(c.body, func(t *testing.T) {
			t.Parallel()
			s, gone, kept := newSite(t, c.rules), pages(c.gone), pages(c.kept)
			counted := fmt.Sprintf(`200 {"objects":%d,`, len(gone))
			s.removes(nil, append(gone, kept...), func() { s.invalidate(`{"dry_run": true, `+c.body+"}", counted+`.*"dry_run":true`) })
			s.removes(gone, kept, func() { s.invalidate("{"+c.body+"}", counted+`.*"counted":true`) })
			s.removes(gone, kept, func() { s.invalidate(`{"count": false, `+c.body+"}", "200 ") })
			// A stale page is served once more, and then replaced.
			stale := s.visit(gone[0])
			s.invalidate(`{"soft": true, `+c.body+"}", counted+`"soft":true`)
			s.match("the stale page", s.visit(gone[0]), stale+"$")
			watch.Until(t, "the page is refreshed", func() bool { return s.visit(gone[0]) != stale })
		})
	}
}

func TestAMistakeDoesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	padded := func(size int) string {
		return `{"tags": ["none"]}` + strings.Repeat(" ", size-len(`{"tags": ["none"]}`))
	}
	urls := func(n int) string { return `"urls": ["a.test/none"` + strings.Repeat(`, "a.test/none"`, n-1) + "]" }
	s.removes(nil, pages("a.test/1"), func() {
		for rest, want := range map[string]string{
			`"dryrun": true`:                      `Unknown field \\"dryrun\\". The fields are bans, count,`,
			`"Soft": true`:                        "Unknown field",
			`"tags": []`:                          "The field tags is given twice",
			`"soft": "yes"`:                       "The field soft must be true or false",
			`"urls": "a.test/"`:                   "The field urls must be a list of strings",
			`"urls": ["ftp://a.test/"]`:           "The URL .* must start with",
			`"urls": ["a b/"]`:                    "The URL .* has no valid host",
			`"urls": ["a.test/a\nb"]`:             "The URL .* control character",
			`"prefixes": [""]`:                    "The URL .* has no valid host",
			`"prefixes": ["https:///"]`:           "The URL .* has no valid host",
			`"prefixes": [null]`:                  "The URL .* has no valid host",
			`"bans": ["req.url ~ ("]`:             "Cannot invalidate .*: Regex",
			`"bans": [""]`:                        "Cannot invalidate .*: No ban conditions",
			`"hold": "soon"`:                      "The field hold must be a number of seconds",
			`"hold": -1`:                          "The field hold must be",
			`"hold": "2d"`:                        "Cannot invalidate .*: A hold lasts",
			`"hold": 1, "bans": ["obj.age > 1s"]`: "Cannot invalidate .*obj.age",
			`"soft": true} {`:                     "The body is not valid JSON",
			`"urls": ["caf` + "\xe9\"]":           "The body is not in UTF-8",
			urls(api.MaxTargets + 1):              "The request has more than 1000",
		} {
			s.invalidate(`{"tags": ["all"], `+rest+"}", `400 {"error":"`+want)
		}
		for body, want := range map[string]string{
			"": "400 .*names nothing", `{"tags": []}`: "400 .*names nothing", `["all"]`: "400 .*object is needed", `{"tags": ["all", " ,"]}`: "400 .*tag is empty",
			"\ufeff{\"tags\":\r\n[\"none\"]}\r\n": "200 ", "{" + urls(api.MaxTargets) + "}": "200 ", padded(api.MaxBody): "200 ",
		} {
			s.invalidate(body, want)
		}
		s.call("POST /v1/invalidations?dry_run=true", `{"tags": ["all"]}`, "400 .*no query parameter", bearer(cli.ScopeAdmin))

		head := "POST /v1/invalidations HTTP/1.1\r\nHost: x\r\n" + bearer(cli.ScopeAdmin) + "\r\n"
		for request, want := range map[string]int{
			fmt.Sprintf("%sContent-Length: %d\r\n\r\n", head, api.MaxBody+1):                                                     http.StatusRequestEntityTooLarge,
			fmt.Sprintf("%sTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", head, api.MaxBody+1, padded(api.MaxBody+1)): http.StatusRequestEntityTooLarge,
			"GET http://x/v1/status HTTP/1.1\r\nHost: x\r\n" + bearer(cli.ScopeRead) + "\r\n\r\n":                                http.StatusOK,
			head + "X: " + strings.Repeat("x", api.MaxHead) + "\r\n\r\n":                                                         http.StatusRequestHeaderFieldsTooLarge,
		} {
			if got := exchange(t, s.connect(), request); got != want {
				t.Errorf("%.200q: got %d, want %d", request, got, want)
			}
		}
	})
}

func (s *site) connect() net.Conn {
	conn, err := net.Dial("tcp", s.api)
	check(s.T, err)
	s.Cleanup(func() { conn.Close() })
	return conn
}

func exchange(t *testing.T, conn net.Conn, request string) (status int) {
	t.Helper()
	_, err := io.WriteString(conn, request)
	check(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	check(t, err)
	defer response.Body.Close()
	return response.StatusCode
}

func TestIdleConnectionsGiveWayToBearers(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	status := "GET /v1/status HTTP/1.1\r\nHost: x\r\n" + bearer(cli.ScopeRead) + "\r\n\r\n"
	known := s.connect()
	exchange(t, known, status)
	oldest := s.connect()
	for range api.MaxConnections - 1 {
		s.connect()
	}
	if _, err := oldest.Read(make([]byte, 1)); err == nil || exchange(t, known, status) != http.StatusOK || exchange(t, s.connect(), status) != http.StatusOK {
		t.Errorf("a bearer was turned away, or the oldest stranger stays (%v)", err)
	}
}

func TestReadingRoutes(t *testing.T) {
	t.Parallel()
	s, read := newSite(t, ""), bearer(cli.ScopeRead)
	s.call("GET /v1/invalidations", "", `200 {"invalidations":\[\]}`, read)
	s.visit("a.test/1")
	s.call("GET /v1/explain?url=http://a.test/1", "", `200 {"outcome":"hit"`, read)
	s.call("GET /v1/explain?url=a.test/1&header=Cookie:+a%3Db", "", `200 {"outcome":"pass"`, read)
	s.call("GET /v1/explain", "", "400 .*missing", read)
	s.invalidate(`{"urls": ["a.test/1"], "tags": ["x"], "sync": true}`, `200 .*"nodes":1`)
	s.call("GET /v1/explain?url=a.test/1", "", `200 {"outcome":"miss".*"invalidated_by":{[^}]*"who":"invalidate@127`, read)
	s.call("GET /v1/invalidations?kind=purge&since=1h&limit=5", "", `200 {"invalidations":\[{[^}]*"text":"a.test/1","objects":1[^}]*}\]}`, read)
	s.call("GET /v1/invalidations?limit=--kind", "", "400 .*Not a number", read)
	s.call("GET /v1/status", "", `200 {"state":"running","ready":true,`, read)

	s.logIn(cli.ScopeAdmin)("stop", "200 ")
	s.call("GET /v1/status", "", `200 {"state":"stopped","ready":false,`, read)
	s.call("GET /v1/invalidations", "", "503 .*stopped", read)
	for _, body := range []string{`{"tags": ["x"]}`, `{"urls": ["a.test/"]}`, `{"tags": ["x"], "dry_run": true}`} {
		s.invalidate(body, "503 .*stopped")
	}
}

func TestAuditHoldAndRefill(t *testing.T) {
	t.Parallel()
	s, read, write := newSite(t, ""), bearer(cli.ScopeRead), bearer(cli.ScopeInvalidate)
	s.visit("a.test/1")
	s.visit("a.test/2")
	s.call("GET /v1/audit", "", `200 {"state":"none"`, read)
	s.call("POST /v1/audit", `{"rate": 0}`, "400 ", write)
	s.call("POST /v1/audit", `{"filter": "--local"}`, "400 .*filter", write)
	// The origin numbers its responses, so every page differs each time.
	s.call("POST /v1/audit", `{"rate": 500, "sample": 5, "filter": "req.url == /1", "wait": "50s", "local": true}`, `200 {"state":"done".*"who":"invalidate@.*"sampled":1,.*"volatile":1,`, write)
	s.call("GET /v1/audit?limit=1&wait=1s&local=true", "", `200 {"state":"done"`, read)
	s.call("DELETE /v1/audit?local=maybe", "", "400 .*true or false", write)
	s.call("DELETE /v1/audit", "", `200 {"stopped":0`, write)

	s.invalidate(`{"urls": ["a.test/1"], "tags": ["tag/2"], "refill": true}`, `200 {"objects":2,.*"refills":2`)
	watch.Until(t, "the pages are back", func() bool {
		return strings.Contains(s.call("GET /v1/refills", "", "200 ", read), `{"total":2,"left":0,"fetched":2,`)
	})
	s.call("GET /v1/explain?url=a.test/2", "", `200 {"outcome":"hit"`, read)

	s.invalidate(`{"urls": ["a.test/1"], "refill": true, "hold": "1h"}`, `200 {"objects":1,`)
	s.call("GET /v1/holds", "", `200 {"pending":1,.*"text":"a.test/1"`, read)
	s.call("DELETE /v1/refills", "", `200 {"stopped":1`, write)
}

func TestVendorsRequests(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	const ok, success = `200 {"status":"ok"`, `200 {"success":true,"errors":\[\],"messages":\[\],"result":{"id":"[0-9a-f]{32}"}}`
	fastly, cloudflare := "Fastly-Key: "+tokenOf(cli.ScopeInvalidate), bearer(cli.ScopeInvalidate)
	for _, c := range []struct{ line, body, want, gone, kept, headers string }{
		{"POST /purge/a.test/1?q=1%2F", "", ok, "a.test/1?q=1%2F", "a.test/1", fastly},
		{"POST /purge/https://a.test/x//1", "", ok, "a.test/x//1", "a.test/x/1", fastly},
		{"POST /purge/https:/a.test/1", "", ok, "a.test/1", "b.test/1", fastly},
		{"POST /purge/a.test%2F1%3Fq", "", ok, "a.test/1?q", "a.test/1", fastly},
		{"PURGE /1?q", "", ok, "a.test/1?q", "a.test/1, b.test/1?q", fastly + "|Host: a.test"},
		{"PURGE /", "", ok, "a.test/, b.test/", "a.test/1", fastly},
		{"POST /service/id/purge/tag/1", "", ok, "a.test/1", "a.test/2", fastly},
		{"POST /service/id/purge/tag%2F1", "", ok, "a.test/1", "a.test/2", fastly},
		{"POST /service/id/purge", `{"surrogate_keys": ["tag/1"]}`, `200 {"tag/1":"\w+"}`, "a.test/1", "a.test/2", fastly},
		{"POST /service/id/purge", "", `200 {"tag/1":"\w+","tag/2":`, "a.test/1, a.test/2", "a.test/3", fastly + "|Surrogate-Key: tag/1 tag/2"},
		{"POST /client/v4/zones/id/purge_cache", `{"tags": ["tag/1"]}`, success, "a.test/1", "a.test/2", cloudflare},
		{"POST /zones/id/purge_cache", `{"hosts": ["a.test"]}`, success, "a.test/1, a.test/2", "b.test/1", cloudflare},
		{"POST /zones/id/purge_cache", `{"prefixes": ["a.test/x"]}`, success, "a.test/x/1", "a.test/1", cloudflare},
		{"DELETE /zones/id/purge_cache", `{"files": ["http://a.test/1", {"url": "http://a.test/2", "headers": {"Origin": "x"}}]}`, success,
			"a.test/1, a.test/2", "a.test/3", "X-Auth-Key: " + tokenOf(cli.ScopeInvalidate)},
	} {
		s.removes(pages(c.gone), pages(c.kept), func() { s.call(c.line, c.body, c.want, strings.Split(c.headers, "|")...) })
	}
	all := pages("a.test/1, b.test/2")
	s.removes(all, nil, func() { s.call("POST /service/id/purge_all", "", ok, fastly, "Fastly-Soft-Purge: 1") })
	s.removes(all, nil, func() { s.call("POST /zones/id/purge_cache", `{"purge_everything": true}`, success, cloudflare) })
	s.removes(nil, all, func() {
		for _, body := range []string{`{"purge_everything": false}`, `{"hosts": ["/"]}`, `{"hosts": [""]}`, `{"files": [{"uri": "x"}]}`, `{"files": [null]}`} {
			s.call("POST /zones/id/purge_cache", body, `400 {"success":false,"errors":\[{"code":1400,`, cloudflare)
		}
		s.call("POST /service/id/purge", "", `400 {"msg":"Bad Request"`, fastly)
	})
	s.removes(nil, all, func() {
		s.call("POST /service/id/purge/tag/1", "", ok, fastly, "Fastly-Soft-Purge: 1")
		s.call("POST /zones/id/invalidate_cache", `{"files": ["http://b.test/2"]}`, success, cloudflare)
	})
	s.logIn(cli.ScopeRead)("ban.log 2", `200 .* purge.soft +1 +b.test/2.* tag.purge -s +1 +tag/1`)
}

func TestSyncWaitsForEveryNode(t *testing.T) {
	t.Parallel()
	nats := rig.TestNATS(t, "nats")
	check(t, nats.Start(t.Context()))
	var nodes [2]*site
	for i := range nodes {
		nodes[i] = newSite(t, "", func(c *daemon.Config) {
			c.Identity, c.Cluster.URLs = fmt.Sprint("node", i), []string{"nats://" + nats.Address}
		})
	}
	a, b := nodes[0], nodes[1]
	watch.Until(t, "the nodes know each other", func() bool {
		return strings.Contains(a.call("POST /v1/invalidations", `{"tags": ["x"], "sync": true}`, "", bearer(cli.ScopeAdmin)), `"nodes":2`)
	})
	var editors sync.WaitGroup
	for editor := range 8 { // Their waits overlap, and so share inquiries.
		editors.Go(func() {
			page := fmt.Sprint("a.test/", editor)
			for range 5 {
				b.removes([]string{page}, nil, func() { a.invalidate(`{"urls": ["`+page+`"], "sync": true}`, `200 .*"nodes":2`) })
			}
		})
	}
	editors.Wait()
	b.call("GET /v1/invalidations?limit=1", "", `200 .*"who":"node0/invalidate@`, bearer(cli.ScopeRead))
	b.call("GET /v1/status", "", `200 .*"cluster":{"cluster":"default","node":"node1"`, bearer(cli.ScopeRead))
}
