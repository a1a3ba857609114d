package limits

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// A shape is a kind of input that can grow.
type shape struct {
	// size is that of a large but real input. It is compared with ten times that.
	size int
	// repeats is how often the larger input is brought, to be well above the noise.
	repeats int
	// prepare returns what brings an input of size n once.
	prepare func(s *site, n int) func()

	args []string
	vcl  string
}

// The same amount of input is brought in small pieces and in large ones. Cost in
// proportion makes the ratio of their CPU times 1 at most, and quadratic cost 10.
const (
	growth   = 10
	maxRatio = 3
	// Noise cannot make quadratic cost look proportional, so one good try will do.
	tries = 4
)

func TestCostGrowsInProportion(t *testing.T) {
	for name, shape := range shapes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, shape.args...)
			s.maxMemory = 256 * mib
			if shape.vcl != "" {
				s.use(shape.vcl)
			}
			small, large := shape.prepare(s, shape.size), shape.prepare(s, growth*shape.size)
			small()
			for range tries {
				inSmall, inLarge := s.cost(growth*shape.repeats, small), s.cost(shape.repeats, large)
				t.Logf("%v in small pieces, %v in large ones", inSmall, inLarge)
				if inLarge < maxRatio*inSmall {
					return
				}
			}
			t.Error("cost grows faster than size")
		})
	}
}

func (s *site) cost(repeats int, work func()) time.Duration {
	before := s.cpu()
	for range repeats {
		work()
	}
	return s.cpu() - before
}

var manyHeaders = []string{"-p", "http_max_hdr=10000"}

var shapes = map[string]shape{
	"request headers": {size: 500, repeats: 3, args: manyHeaders, vcl: `sub vcl_recv { return (pass); }`, prepare: func(s *site, n int) func() {
		return s.asking("/", numbered(n, "Header-#: 1\r\n"))
	}},
	"lines of one request header": {
		size: 500, repeats: 3, args: manyHeaders, vcl: `sub vcl_recv { std.collect(req.http.A); }`,
		prepare: func(s *site, n int) func() { return s.asking("/", numbered(n/2, "A: #\r\nX-Forwarded-For: #\r\n")) },
	},
	"response headers": {size: 500, repeats: 3, args: manyHeaders, prepare: func(s *site, n int) func() {
		return s.fetching(page("", numbered(n, "Header-#: 1\r\n")))
	}},
	"names in Vary": {size: 1000, repeats: 3, prepare: func(s *site, n int) func() {
		return s.fetching(page("", "Vary: "+numbered(n, "A,B#,")+"\r\n"), fill(n, "A: ", "\r\n"))
	}},
	"entity tags": {size: 1000, repeats: 5, prepare: func(s *site, n int) func() {
		return s.asking(s.origin.add(page("", "ETag: \"a\"\r\n")), "If-None-Match: "+numbered(n, `"#",`)+"\r\n")
	}},
	"chunks": {size: 2000, repeats: 2, prepare: func(s *site, n int) func() {
		return s.fetching("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + strings.Repeat("1\r\na\r\n", n) + "0\r\n\r\n")
	}},
	"cookies": {
		size: 100, repeats: 10,
		vcl: `import cookie; sub vcl_recv {
			cookie.parse(req.http.Cookie); cookie.filter("a,b,c"); cookie.filter_re("^_g"); set req.http.A = cookie.get_string(); return (hash);
		}`,
		prepare: func(s *site, n int) func() { return s.asking("/", "Cookie: "+numbered(n, "cookie#=value; ")+"\r\n") },
	},
	"query parameters": {size: 1500, repeats: 2, vcl: `sub vcl_recv { set req.url = std.querysort(req.url); }`, prepare: func(s *site, n int) func() {
		return s.asking("/?" + numbered(n/2, "z#=1&a#=1&"))
	}},

	"matches of a string":                 replacing(`; `, "a#=1; "),
	"matches of a regular pattern":        replacing(`(^|;\s*)_g[a-z0-9]+=[^;]*`, "_g#=1; "),
	"matches of a pattern that looks out": replacing(`(?<=; )_g\d+=1`, "_g#=1; "),
	"matches that may be empty":           replacing(`\d*`, "a#=1; "),
	"matches outside ASCII":               replacing(`\d+=`, "é#=1; "),

	"tags of an object": {size: 1500, repeats: 2, prepare: func(s *site, n int) func() {
		fetch := s.fetching(page("", "xkey: "+numbered(n/2, "a# b ")+"\r\n"))
		return func() {
			fetch()
			s.do("tag.purge b")
		}
	}},
	"tags in a purge": {size: 5000, repeats: 1, prepare: func(s *site, n int) func() {
		return s.invalidating("tag.purge "+numbered(n, "a# "), "b")
	}},
	"tags in a ban and its object": {size: 400, repeats: 1, prepare: func(s *site, n int) func() {
		return s.invalidating("ban obj.http.xkey ~ "+numbered(n, "((^|,)a#(,|$))|")+"^c$", numbered(n, "b#,"))
	}},
	"one tag repeated in a ban and its object": {size: 400, repeats: 1, prepare: func(s *site, n int) func() {
		return s.invalidating("ban.now obj.http.xkey ~ "+strings.Repeat("(^|,)a(,|$)|", n)+"^a$", strings.Repeat("a,", 10*n))
	}},
	"conditions in a ban": {size: 100, repeats: 3, prepare: func(s *site, n int) func() {
		return s.invalidating("ban obj.status == 200"+numbered(n, " && obj.http.xkey !~ a#"), "b")
	}},
	"bans": {size: 500, repeats: 1, prepare: func(s *site, n int) func() {
		return s.invalidating(numbered(n, "ban obj.http.xkey ~ (^|,)a#(,|$)\n")+"ban.list\nban obj.status != 0", "b")
	}},

	"ESI includes": {size: 500, repeats: 1, vcl: doESI, prepare: func(s *site, n int) func() {
		return s.fetching(page(strings.Repeat("<p>text</p>"+include("/"), n)))
	}},
	"ESI markup in gzip": {size: 500, repeats: 1, vcl: doESI + `sub vcl_backend_response { set beresp.do_gzip = true; }`, prepare: func(s *site, n int) func() {
		return s.fetching(page(strings.Repeat(fill(200, "<p>", "<esi:remove>a</esi:remove><!--esi b --><esi:bogus/>"), n)))
	}},

	"subroutines":  loading(1000, manySubs),
	"ACL entries":  loading(5000, manyACLEntries),
	"else-if arms": loading(1000, manyArms),
	"operators": loading(900, func(n int) string {
		return `sub vcl_recv { set req.url = "/"` + strings.Repeat(" + now", n) + "; if (true" + strings.Repeat(" || true", n) + ") {} }"
	}),
	"backends": {size: 1000, repeats: 1, prepare: func(s *site, n int) func() { return s.reloading(s.preamble() + manyBackends(s, n)) }},
	"subroutines of old VCL": {size: 1000, repeats: 1, prepare: func(s *site, n int) func() {
		return s.reloading(`backend b { .host = "127.0.0.1"; }` + manySubs(n) + "sub vcl_fetch {" + numbered(n, "call sub#;") + "}")
	}},
}

// asking returns what sends one request, always on the same connection.
func (s *site) asking(url string, lines ...string) func() {
	c, text := s.connect(), request(url, lines...)
	return func() { s.accepted(c.exchange(text).refusal()) }
}

// fetching returns what has response fetched and cached under a new URL.
func (s *site) fetching(response string, lines ...string) func() {
	c, path, count := s.connect(), s.origin.add(response), 0
	return func() {
		count++
		s.accepted(c.exchange(request(fmt.Sprint(path, "?", count), lines...)).refusal())
	}
}

// invalidating returns what runs commands between two requests for a tagged object.
func (s *site) invalidating(commands, tags string) func() {
	ask := s.asking(s.origin.add(page("", "xkey: "+tags+"\r\n")))
	return func() {
		ask()
		s.admin.run(commands + "\n")
		ask()
	}
}

// reloading returns what takes a VCL through its whole life.
func (s *site) reloading(source string) func() {
	return func() {
		s.accepted(s.loadFile(source).refusal())
		s.do("vcl.discard " + s.latestVCL())
	}
}

func loading(size int, source func(n int) string) shape {
	return shape{size: size, repeats: 1, prepare: func(s *site, n int) func() { return s.reloading(s.preamble() + source(n)) }}
}

// replacing is the shape of a header in which each part matches the pattern.
func replacing(pattern, part string) shape {
	return shape{
		size: 500, repeats: 2, vcl: `sub vcl_recv { set req.http.A = regsuball(req.http.A, "` + pattern + `", "-"); }`,
		prepare: func(s *site, n int) func() { return s.asking("/", "A: "+numbered(n, part)+"\r\n") },
	}
}

func manySubs(n int) string {
	return numbered(n, `sub sub# { set req.http.A = "#"; }`) + "sub vcl_recv {" + numbered(n, "call sub#;") + "}"
}

func manyBackends(s *site, n int) string {
	return numbered(n, fmt.Sprintf("backend b# { .host = %q; }", s.origin.Addr())) +
		"import directors; sub vcl_init { new d = directors.round_robin();" + numbered(n, "d.add_backend(b#);") + "}"
}

func manyACLEntries(n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, `"10.%d.%d.0"/24;`, i/256, i%256)
	}
	return "acl many { " + b.String() + "} sub vcl_recv { if (client.ip ~ many) {} }"
}

func manyArms(n int) string {
	return "sub vcl_recv { if (false) {}" + numbered(n, ` elseif (req.url ~ "^/old/#$") { return (synth(301, "/new/#")); }`) + "}"
}
