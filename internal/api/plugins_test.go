package api_test

import (
	"testing"

	"cached/cli"
)

func TestWhatPluginsAskBeforeTheyPurge(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	fastly, cloudflare := "Fastly-Key: "+tokenOf(cli.ScopeInvalidate), bearer(cli.ScopeInvalidate)
	const zone, none = `200 .*"result":\[{"id":"a.test","name":"a.test","status":"active"}\]`, `200 {"success":true,.*"result":\[\]`
	for _, c := range []struct{ target, header, want string }{
		{"/service/abc", fastly, `200 {"id":"abc","name":"abc",`},
		{"/service/abc/version", fastly, `200 \[\]`},
		{"/service", fastly, `200 \[{"id":"cached",`},
		{"/tokens/self", fastly, `200 .*"scopes":\["purge_all","purge_select"\],"services":\[\]`},
		{"/tokens/self", "Fastly-Key: " + tokenOf(cli.ScopeRead), `200 .*"scopes":\["global:read"\]`},
		{"/client/v4/zones/?name=a.test&status=active", cloudflare, zone},
		{"/zones?page=0&per_page=20&match=all&name=A.test", cloudflare, zone + `.*"total_count":1,"total_pages":1`},
		{"/zones?name=b%C3%BCcher.test", cloudflare, `200 .*"id":"xn--bcher-kva.test"`},
		{"/zones?name=a.test&page=2", cloudflare, none + `.*"count":0,"total_count":1`},
		{"/zones?name=a.test&status=pending", cloudflare, none},
		{"/zones", cloudflare, none + `.*"total_count":0`},
		{"/zones/a.test/pagerules?status=active", cloudflare, `200 .*"actions":\[{"id":"cache_level","value":"cache_everything"}\]`},
		{"/zones/a.test/pagerules?status=disabled", cloudflare, none},
		{"/zones/a.test/settings/always_use_https", cloudflare, `200 .*"value":"off"`},
		// The rest is missing, in the vendor's words.
		{"/service/abc/version/1/vcl", fastly, `404 {"msg":"Not Found"`},
		{"/current_customer", fastly, `404 {"msg":"Not Found"`},
		{"/client/v4/zones/a.test/dns_records", cloudflare, `404 {"success":false`},
		{"/accounts", "X-Auth-Key: " + tokenOf(cli.ScopeRead), `404 {"success":false`},
	} {
		s.call("GET "+c.target, "", c.want, c.header)
	}
}

func TestPurgingADomainSparesOtherSites(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, rules, gone, kept string }{
		{"plain", "", "a.test/1, www.a.test/1, img.a.test:8080/1", "b.test/1, nota.test/1, a.test.example/1, axtest/1"},
		{"alias", `sub vcl_recv { if (req.http.host == "www.a.test") { set req.http.host = "inner"; } }`, "a.test/1, www.a.test/1", "b.test/1"},
		{"no host", `sub vcl_recv { unset req.http.host; return (hash); }`, "a.test/1", ""},
		{"shared objects", `sub vcl_hash { hash_data(req.url); return (lookup); }`, "a.test/1", "b.test/2"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, c.rules)
			var kept []string
			if c.kept != "" {
				kept = pages(c.kept)
			}
			for line, body := range map[string]string{"POST /zones/a.test/purge_cache": `{"purge_everything": true}`, "POST /service/A.test/purge_all": ""} {
				s.removes(pages(c.gone), kept, func() { s.call(line, body, "200 ", bearer(cli.ScopeInvalidate)) })
			}
		})
	}
}
