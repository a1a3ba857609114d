package sitetest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"cached/internal/modules"
)

func newRunner(t *testing.T) (*Runner, *strings.Builder) {
	all, err := modules.With()
	if err != nil {
		t.Fatal(err)
	}
	out := new(strings.Builder)
	return &Runner{Modules: all, Out: out}, out
}

func TestEachPlatformPassesItsCases(t *testing.T) {
	for _, platform := range []string{"magento", "drupal", "wordpress", "symfony"} {
		r, out := newRunner(t)
		if err := r.Run("../../examples/" + platform + ".test"); err != nil || r.Failed > 0 || r.Passed < 5 {
			t.Errorf("%s: %d passed (%v)\n%s", platform, r.Passed, err, out)
		}
	}
}

const siteVCL = `vcl 4.1;
import std;
backend web { .host = "web.invalid"; .ssl = 1; .proxy_header = 2; .probe = { .url = "/"; } }
acl staff { "office.invalid"; "vpn.invalid"/24; }
sub vcl_recv {
    if (req.url ~ "^/admin") {
        if (client.ip !~ staff || std.ip("office.invalid", "0.0.0.0") !~ staff) { return (synth(403)); }
        return (pass);
    }
    if (!std.healthy(web)) { return (synth(503, "Closed")); }
}
sub vcl_backend_response { set beresp.do_gzip = true; }
`

func run(t *testing.T, cases string) (report string, err error) {
	dir := t.TempDir()
	for name, text := range map[string]string{"site.vcl": siteVCL, "site.test": cases} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	r, out := newRunner(t)
	err = r.Run(filepath.Join(dir, "site.test"))
	if (r.Failed > 0) != (out.Len() > 0) {
		t.Errorf("%d failed, and the report is %q", r.Failed, out)
	}
	return strings.ReplaceAll(out.String(), dir+"/", ""), err
}

const everyLine = `param default_ttl 1h
case names
GET /admin from office.invalid
expect pass
expect bereq.backend == web
GET /admin from elsewhere.invalid
expect 403
case time
origin /a* 200
	xkey: t
	body one
	body two
GET https://shop.test/a?b
	Accept-Encoding: gzip
expect resp.body ~ ^one\ntwo$
expect bereq.http.Host == "shop.test"
wait 1000s
GET https://shop.test/a?b
expect resp.http.Age ~ ^10\d\d$
tag.purge t
GET https://shop.test/a?b
expect miss
ban req.url ~ ^/a
origin /a down
GET https://shop.test/a?b
expect 503
case health and pipes
ODD /b
expect pipe
POST /b
	body x=1
expect bereq.http.Content-Length == 3
backend web sick
GET /
expect resp.reason == 'Closed'
`

func TestFilesPassHoweverTheyAreSaved(t *testing.T) {
	windows := strings.ReplaceAll(everyLine, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	for _, text := range []string{everyLine, "\ufeff" + windows, wide} {
		if report, err := run(t, text); report != "" || err != nil {
			t.Errorf("%v\n%s", err, report)
		}
	}
}

func TestAFailureShowsTheDifferenceAndItsCause(t *testing.T) {
	report, err := run(t, "case stored\norigin 200\nSet-Cookie: id=1\nGET /\nGET /\nexpect hit\nexpect resp.http.X == 1\nGET /\nexpect hit\n")
	const cause = "    handling: miss (hit-for-miss), because the last response was not stored: Set-Cookie: id\n"
	want := "FAIL site.test:6: stored\n    request:  GET /\n    expected: hit\n    got:      miss\n" + cause +
		"FAIL site.test:7: stored\n    request:  GET /\n    expected: resp.http.X == 1\n    got:      no resp.http.X\n" + cause
	if report != want || err != nil {
		t.Errorf("%v\n%s", err, report)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"":                     "no line that starts with",
		"case a\nGET /\n":      "site.test:1: the case expects nothing",
		"case a\nexpect hit\n": "site.test:2: expect must follow a request",
		"case a\nGET /\nexpect resp.body !~ x # no\n": "a line of its own",
		"case a\nGET /\nexpect resp.status != OK\n":   "not a number",
		"case a\nGET /\nCase: b\n":                    "without a colon",
		"case a\nGET /\nExpect: hit\n":                "without a colon",
		"# a\rcase a\rGET /\r":                        "carriage return",
		"case a\nget /\n":                             `"get" starts no line`,
		"case a\nX: 1\n":                              "must follow a request or an origin",
		"case a\nGET /\nexpect status 200\n":          `cannot expect "status"`,
		"case a\nGET /\nexpect resp.body = a\n":       "the operators are",
		"case a\nGET /\nexpect resp.body == “a”\n":    "U+201C",
		"vcl absent.vcl\ncase a\nGET /\nexpect hit":   "Cannot read file",
	} {
		if _, err := run(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
