package programs_test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"cached/internal/test/rig"
)

func TestEveryExampleHasAScript(t *testing.T) {
	examples, err := filepath.Glob("examples/*.vcl")
	check(t, err)
	index, err := os.ReadFile("examples/README.md")
	check(t, err)
	for _, path := range examples {
		name := filepath.Base(path)
		script, err := os.ReadFile(filepath.Join("testdata", "example-"+strings.TrimSuffix(name, ".vcl")+".txtar"))
		if err != nil || !bytes.Contains(script, []byte("\nexample "+name)) {
			t.Errorf("no script runs %s (%v)", path, err)
		}
		if !bytes.Contains(index, []byte("("+name+")")) {
			t.Errorf("examples/README.md does not link to %s", name)
		}
	}
}

// A removal is the request with which an example removes /page, whose tag is "sale".
type removal struct {
	method string
	header http.Header
	// tagHeader is where the example expects the origin's tags, if it does.
	tagHeader string
	uncounted bool
}

var magentoRemoval = removal{method: "PURGE", header: fields("X-Magento-Tags-Pattern: ((^|,)sale(,|$))"), tagHeader: "X-Magento-Tags"}

var removals = map[string]removal{
	"ban-expression.vcl": {method: "BAN", header: fields("X-Ban: req.url == /page")},
	"ban-lurker.vcl":     {method: "BAN", uncounted: true},
	"ban-tag.vcl":        {method: "BAN", header: fields("Cache-Tags: sale"), tagHeader: "Cache-Tags"},
	"ban-url.vcl":        {method: "BAN", header: fields("X-Ban-Url: ^/page")},
	"drupal.vcl":         {method: "BAN", header: fields("Cache-Tags: sale"), tagHeader: "Cache-Tags"},
	"magento.vcl":        magentoRemoval,
	"purge-tag.vcl":      {method: "PURGE", header: fields("xkey: sale"), tagHeader: "Surrogate-Key"},
	"purge.vcl":          {method: "PURGE"},
	"refresh.vcl":        {method: "REFRESH", uncounted: true},
	"shop.vcl":           magentoRemoval,
	"symfony.vcl":        {method: "PURGEKEYS", header: fields("xkey-purge: sale"), tagHeader: "xkey"},
	"wordpress.vcl":      {method: "PURGE"},
}

// TestExamplesAreSafe holds every example to the rules that examples/README.md promises.
func TestExamplesAreSafe(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob("examples/*.vcl")
	check(t, err)
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			e := startExample(t, path)
			e.sharesNoMarkedPage()
			e.sharesNoPersonalPage()
			e.obeysNoVisitor()
			e.obeysNoBareProxy()
			e.removesAndCounts()
		})
	}
}

// An example runs in front of an origin whose every response has a body of its own.
type example struct {
	*site
	removal
	t *testing.T
	// marks are the headers of the origin's next responses.
	marks atomic.Pointer[http.Header]
}

// preamble is what startSite writes itself.
var preamble = regexp.MustCompile(`(?m)^vcl 4\.1;|^backend default \{[^}]*\}`)

func startExample(t *testing.T, path string) *example {
	text, err := os.ReadFile(path)
	check(t, err)
	e := &example{removal: removals[filepath.Base(path)], t: t}
	if e.method == "" {
		t.Fatal("the example is not in removals")
	}
	var fetches atomic.Int64
	e.site = startSite(t, rig.Tested, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		maps.Copy(w.Header(), *e.marks.Load())
		fmt.Fprintf(w, "<p>%d</p>", fetches.Add(1))
	}), preamble.ReplaceAllString(string(text), ""))
	return e
}

func fields(lines ...string) http.Header {
	header := make(http.Header)
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		header.Add(name, strings.TrimSpace(value))
	}
	return header
}

// serve makes the origin answer with these header lines, and a tag.
func (e *example) serve(tag string, lines ...string) {
	header := fields(lines...)
	if e.tagHeader != "" {
		header.Set(e.tagHeader, tag)
	}
	e.marks.Store(&header)
}

type reply struct {
	status int
	header http.Header
	body   string
}

func (e *example) send(method, url string, headers ...http.Header) reply {
	e.t.Helper()
	request, err := http.NewRequest(method, "http://"+e.Listeners["http"]+url, nil)
	check(e.t, err)
	for _, header := range headers {
		maps.Copy(request.Header, header)
	}
	response, err := e.client.Do(request)
	check(e.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	check(e.t, err)
	return reply{response.StatusCode, response.Header, string(body)}
}

func (e *example) visit(url string, lines ...string) reply {
	e.t.Helper()
	r := e.send(http.MethodGet, url, fields(lines...))
	if r.status != http.StatusOK || r.header.Get(e.tagHeader) != "" {
		e.t.Errorf("GET %s with %q: status %d, headers %v", url, lines, r.status, r.header)
	}
	return r
}

func (e *example) sharesNoMarkedPage() {
	const public, esi = "Cache-Control: public, max-age=3600", `Surrogate-Control: content="ESI/1.0"`
	for i, marks := range [][]string{
		{"Cache-Control: private, max-age=3600"},
		{"Cache-Control: no-store"},
		{"Cache-Control: no-cache"},
		{"Cache-Control: Private", esi},
		{"Cache-Control: no-store", esi},
		{public, "Cache-Control: private"},
		{public + ", s-maxage=3600", "Cache-Control: no-store"},
		{public, esi, "Surrogate-Control: no-store"},
		{public, "Set-Cookie: session=ann"},
		{public, "Vary: *"},
	} {
		e.serve("other", marks...)
		url := "/marked/" + strconv.Itoa(i)
		first := e.visit(url)
		if e.visit(url).body == first.body {
			e.t.Errorf("a page with %q is shared", marks)
		}
		sent := strings.ToLower(strings.Join(fields(marks...).Values("Cache-Control"), ","))
		delivered := strings.ToLower(strings.Join(first.header.Values("Cache-Control"), ","))
		for _, mark := range []string{"private", "no-store", "no-cache"} {
			if strings.Contains(sent, mark) && !strings.Contains(delivered, mark) {
				e.t.Errorf("a page with %q is delivered as %q", marks, delivered)
			}
		}
	}
}

func (e *example) sharesNoPersonalPage() {
	for _, marks := range [][]string{nil, {"Cache-Control: max-age=3600"}} {
		e.serve("other", marks...)
		for i, credentials := range [][]string{
			{"Authorization: Bearer ann"},
			{"Authorization: Basic YW5uOg=="},
			{"Cookie: PHPSESSID=ann"},
			{"Cookie: _ga=1; SSESS0123456789abcdef=ann"},
			{"Cookie: _ga=1", "Cookie: wordpress_logged_in_0123=ann"},
			{"Cookie: _gate=ann; _ga=1"},
		} {
			url := fmt.Sprintf("/personal/%d/%d", len(marks), i)
			own := e.visit(url, credentials...).body
			public := e.visit(url).body
			if again := e.visit(url, credentials...).body; public == own || again == own || again == public {
				e.t.Errorf("with %q, a page with %q is shared: %s, then %s without, then %s", credentials, marks, own, public, again)
			}
		}
	}
}

func (e *example) obeysNoVisitor() {
	e.serve("sale", "Cache-Control: public, max-age=3600")
	stored := e.visit("/page").body
	for _, sign := range []string{
		"X-Forwarded-For: 203.0.113.9", "X-Forwarded-For: 127.0.0.1", "X-Forwarded-For:", "Forwarded: for=203.0.113.9",
		"X-Real-IP: 203.0.113.9", "X-Client-IP: 203.0.113.9", "True-Client-IP: 203.0.113.9", "CF-Connecting-IP: 203.0.113.9",
		"Via: 1.1 proxy", "X-Forwarded-Host: example.test", "X-Forwarded-Proto: https",
	} {
		r := e.send(e.method, "/page", e.header, fields(sign, "X-Objects: 7"))
		if r.status != http.StatusForbidden || r.header.Get("X-Objects") != "" || e.visit("/page").body != stored {
			e.t.Errorf("%s with %s: status %d, headers %v, or the page is gone", e.method, sign, r.status, r.header)
		}
	}
}

func (e *example) obeysNoBareProxy() {
	stored := e.visit("/page").body
	conn, err := net.Dial("tcp", e.Listeners["http"])
	check(e.t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "%s /page HTTP/1.0\r\nHost: %s\r\n", e.method, e.Listeners["http"])
	check(e.t, e.header.Write(conn))
	fmt.Fprint(conn, "\r\n")
	text, err := io.ReadAll(conn)
	check(e.t, err)
	if !bytes.HasPrefix(text, []byte("HTTP/1.1 403 ")) || e.visit("/page").body != stored {
		e.t.Errorf("%s in HTTP/1.0: %.40q, or the page is gone", e.method, text)
	}
}

func (e *example) removesAndCounts() {
	stored := e.visit("/page").body
	for _, count := range []string{"1", "0"} {
		if e.uncounted {
			count = ""
		}
		if r := e.send(e.method, "/page", e.header); r.status != http.StatusOK || r.header.Get("X-Objects") != count {
			e.t.Errorf("%s: status %d, X-Objects %q, want %q", e.method, r.status, r.header.Get("X-Objects"), count)
		}
	}
	if e.visit("/page").body == stored {
		e.t.Errorf("the page outlasts %s", e.method)
	}
}
