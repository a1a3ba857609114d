//go:build compat

package compat_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"cached/internal/test/watch"
)

const banVCL = `
sub vcl_recv {
	if (req.http.Ban) {
		if (std.ban(req.http.Ban)) { return (synth(200)); }
		return (synth(400, std.ban_error()));
	}
}
sub vcl_backend_response {
	set beresp.ttl = std.duration(beresp.http.TTL, 0s);
	set beresp.grace = std.duration(beresp.http.Grace, 0s);
	set beresp.keep = std.duration(beresp.http.Keep, 0s);
	set beresp.do_stream = false;
	return (deliver);
}
`

// Both daemons get the same objects, bans and lookups, and must agree on which
// lookups are hits. Each round looks at only some objects, so that the others
// have bans of many rounds to catch up with.
func TestCompatBanSurvivors(t *testing.T) {
	t.Parallel()
	const objects, rounds = 150, 60
	for stream, mode := range []struct {
		name           string
		lurker, compat bool
	}{
		{name: "at lookup"},
		{name: "by the lurker", lurker: true},
		{name: "ban_compat with repeated headers", lurker: true, compat: true},
	} {
		t.Run(mode.name, func(t *testing.T) {
			t.Parallel()
			g := shop{newDice(stream)}
			pages := make([]page, objects)
			for i := range pages {
				pages[i] = g.page(i, mode.compat)
			}
			vcl := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
				i, _ := strconv.Atoi(r.Header.Get("Page"))
				pages[i].serve(w)
			}) + banVCL
			flags := []string{"-p", "ban_lurker_age=0", "-p", "ban_lurker_sleep=0"}
			if mode.lurker {
				flags[3] = "ban_lurker_sleep=0.001"
			}
			ours, theirs := startCached(t, vcl, flags...), startVarnish(t, vcl, flags...)
			if mode.compat {
				ours.do(t, "param.set", "ban_compat", "on")
			}

			var history []string
			lastSeen := make([]int, objects) // how long the history was then
			lookUp := func(i int) (hit bool) {
				p, header := pages[i], g.request(pages[i], i)
				got, want := ours.get(t, p.url, header), theirs.get(t, p.url, header)
				if got.status != p.status || got.hit() != want.hit() {
					t.Fatalf("status %d and hit %t, but %d and %t in Varnish\nrequest: %s %v\nobject: %v\nbans since its last lookup:\n%s",
						got.status, got.hit(), want.status, want.hit(), p.url, header, p.header, strings.Join(history[lastSeen[i]:], "\n"))
				}
				lastSeen[i] = len(history)
				return got.hit()
			}
			for i := range pages {
				lookUp(i)
			}
			survived := map[bool]int{}
			for round := range rounds {
				for _, ban := range g.several(4, g.ban) {
					history = append(history, ban)
					byVCL := g.oneIn(2)
					ours.ban(t, ban, byVCL)
					theirs.ban(t, ban, byVCL)
				}
				if mode.lurker && g.oneIn(2) {
					ours.awaitLurker(t)
					theirs.awaitLurker(t)
				}
				for i := range pages {
					if g.oneIn(3) || round == rounds-1 {
						survived[lookUp(i)]++
					}
				}
			}
			if min(survived[true], survived[false]) < objects {
				t.Errorf("%d hits and %d misses are too one-sided to prove anything", survived[true], survived[false])
			}
			if mode.lurker {
				watch.Until(t, "a kill by the lurker", func() bool { return ours.counter(t, "MAIN.bans_lurker_obj_killed") > 0 })
			}
		})
	}
}

func (s *server) ban(t *testing.T, expression string, byVCL bool) {
	t.Helper()
	if !byVCL {
		s.do(t, strings.Fields("ban "+expression)...)
	} else if resp := s.get(t, "/", http.Header{"Ban": {expression}}); resp.status != http.StatusOK {
		t.Fatalf("%s refused the ban %s:\n%s", s.name, expression, resp.body)
	}
}

// awaitLurker waits until every ban that needs no request is completed.
func (s *server) awaitLurker(t *testing.T) {
	t.Helper()
	s.await(t, s.name+"'s lurker", func() bool {
		for line := range strings.Lines(s.do(t, "ban.list")) {
			if strings.Contains(line, "obj.") && !strings.Contains(line, "req.") {
				return false
			}
		}
		return true
	})
}

type page struct {
	host, url string
	status    int
	header    http.Header
}

func (p page) serve(w http.ResponseWriter) {
	for name, lines := range p.header {
		w.Header()[name] = lines
	}
	w.WriteHeader(p.status)
	fmt.Fprint(w, p.url)
}

// A shop generates pages, and the bans that web applications send for them.
type shop struct{ dice }

func (g shop) host() string { return g.pick("a.test", "b.test", "www.a.test", "a-test") }

func (g shop) section() string {
	return g.pick("/products", "/products/sale", "/Products", "/blog", "/media", "/api/books", "/caf%C3%A9")
}

func (g shop) suffix() string {
	return g.pick("", "", ".html", ".png", ".PNG", ".css", "?page=2", "?a=1&utm=x")
}

// id favours numbers that are prefixes of each other.
func (g shop) id() string { return g.pick("1", "2", "3", "4", "5", "11", "12", "21", "112") }

func (g shop) magentoTag() string {
	return g.pick("cat_p_", "cat_p_", "cat_c_", "cms_b_", "CAT_P_") + g.id()
}
func (g shop) drupalTag() string {
	return g.pick("node:", "user:", "taxonomy_term:", "config:node.") + g.id()
}
func (g shop) symfonyTag() string { return g.pick("post-", "tag.", "a+", "é") + g.id() }
func (g shop) iri() string        { return g.pick("/books/", "/api/books/", "/authors/") + g.id() }
func (g shop) session() string    { return "s" + g.id() }
func (g shop) event() string      { return g.pick("cart_save", "cart_save_after", "login", "wishlist") }
func (g shop) status() string     { return g.pick("200", "200", "200", "200", "203", "301", "404", "410") }

// hours returns a whole number of hours. Bans on the clock name half hours, so
// that the time that the test takes cannot change their outcome.
func (g shop) hours() int { return 1 + g.IntN(9) }

func (g shop) page(i int, repeatHeaders bool) page {
	p := page{host: g.host(), url: g.section() + "/" + strconv.Itoa(i) + g.suffix()}
	p.status, _ = strconv.Atoi(g.status())
	p.header = http.Header{
		"X-Host":       {p.host},
		"X-Url":        {p.url},
		"Content-Type": {g.pick("text/html", "text/html; charset=utf-8", "image/png", "application/json")},
		"Age":          {strconv.Itoa(3600 * (g.hours() - 1))},
		"Ttl":          {fmt.Sprintf("%dh", g.hours())},
		"Grace":        {fmt.Sprintf("%dh", g.hours()-1)},
		"Keep":         {fmt.Sprintf("%dh", g.hours()-1)},
	}
	list := func(name, separator string, most int, item func() string) {
		switch {
		case g.oneIn(5): // absent
		case g.oneIn(15):
			p.header.Add(name, "")
		default:
			p.header.Add(name, strings.Join(g.several(most, item), separator))
		}
		if repeatHeaders && g.oneIn(3) {
			p.header.Add(name, item())
		}
	}
	list("X-Magento-Tags", g.pick(",", ",", ",", ", "), 5, g.magentoTag)
	list("X-Cache-Tags", ",", 4, g.symfonyTag)
	list("Cache-Tags", " ", 4, g.drupalTag)
	list("X-Resources", ",", 3, g.iri)
	list("X-Session", "", 1, g.session)
	list("X-Events", ",", 2, g.event)
	return p
}

// request differs from one lookup to the next, since a ban on req.* must see
// the request that finds an object, not the one that fetched it.
func (g shop) request(p page, i int) http.Header {
	header := http.Header{"Host": {p.host}, "Page": {strconv.Itoa(i)}}
	if !g.oneIn(3) {
		header.Set("X-Device", g.pick("phone", "tablet", "desktop", "tv", "watch"))
	}
	return header
}

func (g shop) ban() string {
	anyOf := func(most int, item func() string) string { return strings.Join(g.several(most, item), "|") }
	quoted := func(item func() string) func() string { return func() string { return regexp.QuoteMeta(item()) } }
	if g.oneIn(60) {
		return g.pick("obj.status != 0", "req.url ~ .", "req.url ~ /", "obj.http.X-Magento-Tags ~ .*", "obj.http.Missing != x", "obj.ttl != 1s")
	}
	switch g.IntN(14) {
	case 0: // Magento 2
		return "obj.http.X-Magento-Tags ~ " + anyOf(4, func() string { return "((^|,)" + g.magentoTag() + "(,|$))" })
	case 1: // FOSHttpCache
		return "obj.http.X-Host ~ .* && obj.http.X-Url ~ .* && obj.http.content-type ~ .* && obj.http.X-Cache-Tags ~ (^|,)(" +
			anyOf(3, quoted(g.symfonyTag)) + ")(,|$)"
	case 2: // API Platform
		return "obj.http.X-Resources ~ (" + anyOf(3, quoted(g.iri)) + `)($|\,)`
	case 3: // Drupal
		return "obj.http.Cache-Tags ~ " + anyOf(2, g.drupalTag)
	case 4: // Turpentine
		return "obj.http.X-Session == " + g.session() + " && obj.http.X-Events ~ " + g.event()
	case 5: // WordPress
		return "obj.http.X-Url ~ " + g.urlPattern() + " && obj.http.X-Host == " + g.host()
	case 6: // Laravel, Shopware
		return "req.http.host ~ " + anyOf(2, func() string { return "(^" + g.host() + "$)" }) + " && req.url ~ " + g.urlPattern()
	case 7:
		return "obj.http.X-Magento-Tags ~ " + fmt.Sprintf(g.pick(`\b%s\b`, `(?i)(^|,)%s(,|$)`, `^%s`, `%s$`, `(?<![^,])%s(?![^,])`, `(^|,\s*)%s\d`, `%s\B`), g.magentoTag())
	}
	conditions := append(g.several(2, g.condition), g.condition())
	return strings.Join(conditions, " && ")
}

func (g shop) urlPattern() string {
	return g.pick(
		"^"+g.section()+"/", "^"+g.section()+"/"+g.id(), "(?i)^"+g.section()+`/\d$`, "/"+g.id()+`(\.|\?|$)`,
		`\.png$`, `(?i)\.(png|css)$`, `[?&]utm=`, `/\d(?=\?|&|$)`, `^/(?!products|blog)[a-z]+/1`, `/(\d)\1`, `^/[^/]+/[^/]+/[0-4]`,
	)
}

func (g shop) condition() string {
	text := func(field, value, pattern string) string {
		if g.oneIn(2) {
			return field + g.pick(" == ", " == ", " != ") + value
		}
		return field + g.pick(" ~ ", " ~ ", " !~ ") + pattern
	}
	order := g.pick(" < ", " <= ", " > ", " >= ", " == ", " != ")
	url := g.section() + "/" + g.id() + g.suffix()
	switch g.IntN(10) {
	case 0:
		return text("req.url", url, g.urlPattern())
	case 1:
		return text("obj.http.x-url", url, g.urlPattern())
	case 2:
		return text(g.pick("req.http.host", "req.http.Host", "obj.http.X-Host"), g.host(), "^"+g.host())
	case 3:
		return text("req.http.X-Device", g.pick("phone", "tv", "Phone"), g.pick("^t", "o", "^$"))
	case 4:
		return text("obj.status", g.pick(g.status(), "abc"), g.pick("^2", "^4", "0$", "30[12]"))
	case 5:
		return text("obj.http.X-Session", g.session(), g.pick(g.session(), "^$", ".*", "."))
	case 6:
		return text("obj.http.Content-Type", g.pick("text/html", "image/png"), g.pick("^text/", "json|png", `;\scharset`))
	case 7:
		return g.pick("obj.ttl", "obj.age") + order + g.pick(fmt.Sprintf("%d.5h", g.hours()), fmt.Sprintf("%dm", 60*g.hours()-30))
	case 8:
		return g.pick("obj.grace", "obj.keep") + order + g.pick(fmt.Sprintf("%dh", g.hours()), fmt.Sprintf("%ds", 3600*g.hours()), "0s", "-1s", "0.25d")
	}
	return text("obj.http.X-Magento-Tags", g.magentoTag(), "(^|,)"+g.magentoTag()+"(,|$)")
}
