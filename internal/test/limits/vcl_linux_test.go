package limits

import (
	"fmt"
	"os"
	"strings"
	"time"

	"cached/internal/vcl/check"
)

var regexProbes = map[string]probe{
	"Pattern": {far: 8 * mib, try: func(s *site, n int) string { return s.banPattern(fill(n, "", "")) }},
	"Instructions of a pattern, with counted repeats written out": {slack: 2 * kib, far: 60 * mib, try: func(s *site, n int) string {
		return s.banPattern(fmt.Sprintf("(?:%s){%d}", fill(kib-1, "", ""), n/kib))
	}},
	"Nested parentheses in a pattern": {far: 60_000, try: func(s *site, n int) string {
		return s.banPattern(strings.Repeat("(", n) + "a" + strings.Repeat(")", n))
	}},
	"Count in braces": {try: func(s *site, n int) string { return s.banPattern(fmt.Sprintf("a{%d}", n)) }},

	"Time of a match or regsub that backtracks": {
		vcl: `sub vcl_recv { if (req.http.A ~ "^(a|aa)+\1$") {} }`,
		pass: func(s *site, limit int) string {
			subject := "A: " + fill(100, "", "!") + "\r\n"
			refusal := s.outOfTime(time.Duration(limit), subject)
			s.do("vcl.use boot")
			url := s.origin.add(page("", subject))
			s.accepted(s.get(url).refusal())
			s.accepted(s.admin.ask(`ban obj.http.A ~ "^(a|aa)+\\1$"`).refusal())
			s.accepted(unless(!s.get(url).isHit(), "the ban spared the object"))
			return refusal
		},
	},
	// Each match is found only after a search to the end for a longer one.
	"Time of any other match or regsub": {
		vcl: `sub vcl_recv { set req.http.A = regsuball(req.http.A, "a.*b|a", ""); }`,
		pass: func(s *site, limit int) string {
			return s.outOfTime(time.Duration(limit), fill(120*kib, "A: ", "\r\n"))
		},
	},
}

// banPattern adds a ban, and has it tested against an object.
func (s *site) banPattern(pattern string) string {
	url := s.origin.add(page(""))
	s.accepted(s.get(url).refusal())
	refusal := s.admin.ask("ban req.url ~ " + pattern).refusal()
	s.accepted(s.get(url).refusal())
	return refusal
}

// outOfTime sends a request that must take about that long. However loaded the
// machine is, it cannot end sooner, nor get more CPU time.
func (s *site) outOfTime(limit time.Duration, line string) string {
	start, used := time.Now(), s.cpu()
	refusal := s.get("/", line).refusal()
	if took, used := time.Since(start), s.cpu()-used; took < limit/2 || used > 2*limit+3*time.Second {
		s.Errorf("it took %v, and %v of CPU", took, used)
	}
	return refusal
}

var loadProbes = map[string]probe{
	"Loaded VCLs": {try: func(s *site, n int) string {
		var last reply
		for 1+s.loaded < n {
			last = s.loadFile(s.preamble())
			s.accepted(last.refusal())
		}
		return unless(!strings.Contains(last.Body, "VCLs loaded"), last.Body)
	}},
	"Name of a VCL": {try: func(s *site, n int) string {
		return s.admin.ask("vcl.load " + fill(n, "", "") + " boot.vcl").refusal()
	}},
	"Source, with all includes": {far: 4 << 30, memory: 256 * mib, try: func(s *site, n int) string {
		const part = mib
		s.write("part.vcl", fill(part, "#", "\n"))
		parts := n/part - 1
		return s.loadFile(fill(n-parts*part, s.preamble()+strings.Repeat(`include "part.vcl";`, parts)+"#", "\n")).refusal()
	}},
	"Included files, counting repeats": {far: 1 << 50, try: func(s *site, n int) string {
		// Each level includes the one below twice, so level i comes to 2^(i+1)-1 files.
		var source string
		for i := range 50 {
			s.write(fmt.Sprint(i, ".vcl"), strings.Repeat(fmt.Sprintf(`include "%d.vcl";`, i-1), min(i, 1)*2))
		}
		for i := 49; i >= 0; i-- {
			for files := 2<<i - 1; n >= files; n -= files {
				source += fmt.Sprintf(`include "%d.vcl";`, i)
			}
		}
		return s.load(source)
	}},
	"Depth of included files": {try: func(s *site, n int) string {
		source := ""
		for i := range n {
			source = fmt.Sprintf("include %q;", s.write(fmt.Sprint(i, ".vcl"), source))
		}
		return s.load(source)
	}},
	"Blocks, parentheses and function calls within each other": {far: 4_000_000, try: func(s *site, n int) string {
		return s.load("sub vcl_recv " + strings.Repeat("{", n) + strings.Repeat("}", n))
	}},
	"Operators and dots in a statement or condition": {far: 4_000_000, try: func(s *site, n int) string {
		return s.load("sub vcl_recv { set req.url = 1" + strings.Repeat("+1", n-1) + "; }")
	}},
	"Depth of subroutine calls": {far: 10_000, try: func(s *site, n int) string {
		return s.load(callChain(n-1, 1) + "sub vcl_recv { call s0; }")
	}},
	"Statements, else-if arms and operators that a subroutine reaches, counting each call": {
		slack: 20_000, far: 1 << 60,
		try: func(s *site, n int) string {
			if n > 1<<30 {
				return s.load(callChain(60, 2) + "sub vcl_recv { call s0; }")
			}
			const each = 10_000
			return s.load("sub a { if (true) {}" + strings.Repeat("elif (true) {}", each-2) + "} sub vcl_recv {" + strings.Repeat("call a;", n/each) + "}")
		},
	},
	"Statements and expressions copied in translating old VCL": {slack: 100, memory: 512 * mib, try: func(s *site, n int) string {
		// Of the subs that call it, all but the first get a copy.
		callers := strings.Fields("recv pipe pass hash hit miss fetch deliver error")
		source := `backend b { .host = "127.0.0.1"; } sub a {` + strings.Repeat("{}", n/(len(callers)-1)/2) + "}"
		for _, caller := range callers {
			source += "sub vcl_" + caller + " { call a; }"
		}
		return s.loadFile(source).refusal()
	}},
	"Subroutines, backends, ACL entries and else-if arms": {memory: 256 * mib, pass: func(s *site, _ int) string {
		return s.load(manySubs(5000) + manyBackends(s, 5000) + manyACLEntries(50_000) + manyArms(5000))
	}},
	"Name of a header in VCL": {try: func(s *site, n int) string {
		return s.load("sub vcl_recv { unset req.http." + fill(n, "", "") + "; }")
	}},
	"Window of a probe": {try: func(s *site, n int) string {
		return s.load(fmt.Sprintf("probe default { .window = %d; .threshold = 1; }", n))
	}},
	"Time to look up a host name in an ACL or IP constant": exported(check.LookupTimeout),
	"Warnings": {far: 100_000, try: func(s *site, n int) string {
		r := s.loadFile(s.preamble() + strings.Repeat("C{}C\n", n))
		return unless(strings.Count(r.Body, "Inline C") == n, r.Body)
	}},
}

// callChain returns subroutines s0 to sN, each of which calls the next that many times.
func callChain(n, calls int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "sub s%d { %s }\n", i, strings.Repeat(fmt.Sprintf("call s%d;", i+1), calls))
	}
	return b.String() + fmt.Sprintf("sub s%d { unset req.http.A; }", n)
}

var runProbes = map[string]probe{
	"String": {try: func(s *site, n int) string {
		s.use(`sub vcl_recv { set req.http.A = req.url + "` + fill(n-len("/"), "", "") + `"; return (synth(200)); }`)
		return s.get("/").refusal()
	}},
	"Synthetic body": {far: 4 << 30, memory: 512 * mib, try: func(s *site, n int) string {
		s.use(`sub vcl_recv { return (synth(200)); }
			sub part { set resp.body += "` + fill(mib, "", "") + `"; }
			sub vcl_synth {` + strings.Repeat("call part;", n/mib) + `set resp.body += "` + fill(n%mib, "", "") + `"; return (deliver); }`)
		return s.get("/").refusal()
	}},
	// Each value counts with the NUL that ends it.
	"Data hashed into a cache key": {far: 4 << 30, memory: 256 * mib, try: func(s *site, n int) string {
		s.use(`sub part { hash_data("` + fill(mib-1, "", "") + `"); }
			sub vcl_hash {` + strings.Repeat("call part;", n/mib) + strings.Repeat(`hash_data("");`, n%mib) + `return (lookup); }`)
		return s.get("/").refusal()
	}},
	"Cookies in the module cookie": {
		vcl: `import cookie; sub vcl_recv { cookie.parse(req.http.Cookie); }`, far: 10_000,
		try: func(s *site, n int) string { return s.get("/", "Cookie: "+numbered(n, "a#=1; ")+"\r\n").refusal() },
	},
	"File read by std.fileread": {
		vcl: `sub vcl_recv { if (std.fileread(req.url)) { return (synth(200)); } return (synth(404)); }`,
		far: 4 << 30, memory: 384 * mib,
		try: func(s *site, n int) string {
			path := s.write(fmt.Sprint(n), "")
			s.must(os.Truncate(path, int64(n)))
			return s.get(path).refusal()
		},
	},
	"Steps of std.fnmatch": {
		vcl:   `sub vcl_recv { if (std.fnmatch(req.http.Pattern, req.http.Subject)) {} }`,
		slack: 64 * kib, far: 100 * mib,
		try: func(s *site, n int) string {
			// The whole pattern is read at each byte of the subject but the last ones.
			return s.get("/", "Pattern: *"+fill(kib, "", "b")+"\r\n", "Subject: "+fill(n/kib+kib, "", "")+"\r\n").refusal()
		},
	},
	// A ring that is just allowed takes seconds to build.
	"Points on a shard director's ring": {pass: func(s *site, limit int) string {
		refusal := s.load(fmt.Sprintf(`import directors;
			sub vcl_init { new d = directors.shard(); d.add_backend(default); d.reconfigure(%d); }`, limit+1))
		return unless(!strings.Contains(refusal, fmt.Sprint(" ", limit, " ")), refusal)
	}},
}
