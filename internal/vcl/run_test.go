package vcl

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"cached/internal/backend"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/wire/http1"
	"cached/vmod"
)

type valueCase struct {
	expr, want string
	differs    bool
}

func valueCases(t testing.TB) (cases []valueCase) {
	for line := range strings.Lines(readFile(t, "testdata/values.txt")) {
		if expr, want, ok := strings.Cut(line, " =>"); ok && line[0] != '#' {
			expr, differs := strings.CutPrefix(expr, "* ")
			cases = append(cases, valueCase{expr, strings.TrimSpace(want), differs})
		}
	}
	return cases
}

// valueProgram answers the URL /N with the value of the Nth expression.
func valueProgram(exprs []string) string {
	var b strings.Builder
	b.WriteString(`vcl 4.1; import std;
		backend origin { .host = "127.0.0.1:9"; }
		backend nowhere none;
		acl nets { "127.0.0.1"; "10"; ! "10.1"; "10.1.2.0"/24; ! "10.1.2.3"; "2001:db8::/32"; }
		sub vcl_synth { set resp.http.value = req.http.value; return (deliver); }
		sub vcl_recv {
			if (nowhere && client.ip ~ nets) {}
			set req.http.a = "abc";
			set req.http.empty = "";
	`)
	for i, expr := range exprs {
		fmt.Fprintf(&b, "if (req.url == \"/%d\") { set req.http.value = %s; }\n", i, expr)
	}
	return b.String() + "return (synth(200)); }"
}

func (r *rig) value(n int) string {
	req := r.request("GET", fmt.Sprint("/", n))
	if r.call(txn.SubRecv) == txn.ActionFail {
		return "!" + r.ctx.TakeFailure()
	}
	return req.Header.Value("value")
}

func TestValues(t *testing.T) {
	for _, c := range valueCases(t) {
		got := load(t, valueProgram([]string{c.expr})).value(0)
		failsAlike := strings.HasPrefix(c.want, "!") && strings.HasPrefix(got, c.want)
		if got != c.want && !failsAlike {
			t.Errorf("%s is %q, want %q", c.expr, got, c.want)
		}
	}
}

// TestEveryVariable reads, and sets where it may, each variable in each
// subroutine that allows it, on a context that has only what the proxy gives it.
func TestEveryVariable(t *testing.T) {
	for _, v := range variables() {
		name := v.Name
		if v.Kind == check.KindHeader {
			name += ".x"
		}
		text := "vcl 4.1; backend default none;"
		if v.Version == 40 {
			text = "vcl 4.0; backend default none;"
		}
		text += "import std;"
		var subs []txn.Sub
		for sub := range txn.Sub(txn.NumSubs) {
			if !sub.In(v.Read) || v.Kind == check.KindHTTP {
				continue
			}
			subs, text = append(subs, sub), text+fmt.Sprintf("sub %v { std.log(%s);", sub, name)
			if sub.In(v.Write) {
				text += fmt.Sprintf("set %s = %s;", name, name)
			}
			text += "}"
		}
		r := load(t, text)
		for _, sub := range subs {
			switch {
			case sub.In(vmod.BackendSubs):
				r.fetch().OriginAddress = netip.MustParseAddrPort("192.0.2.1:80")
			case sub == txn.SubPipe:
				f := r.fetch()
				r.request("GET", "/")
				r.ctx.Fetch = f
			default:
				r.request("GET", "/")
			}
			if r.call(sub) == txn.ActionFail {
				t.Errorf("%s in %v: %s", name, sub, r.ctx.TakeFailure())
			}
		}
	}
}

func TestAssignments(t *testing.T) {
	r := load(t, preamble+`
		sub vcl_deliver {
			set req.http.Twice += "+" + 1;
			set req.http.new += "n";
			set req.url += "?x";
			set req.ttl = 10s; set req.ttl += 2s; set req.ttl *= 2; set req.ttl -= 4s; set req.ttl /= 8;
			set req.grace = -5s;
			set resp.status += 1204;
			set client.identity = "me";
			set sess.timeout_idle = 1m;
			set resp.do_esi = false;
			unset req.http.gone;
			set resp.http.seen = client.identity + " " + obj.ttl + " " + obj.age + " " + obj.storage + " " + resp.filters;
		}`)
	req := r.request("GET", "/", "twice: a", "gone: 1", "TWICE: b", "Gone: 2")
	r.ctx.Now = testTime.Add(time.Second)
	expect(t, "action", r.call(txn.SubDeliver), txn.ActionDeliver)
	expect(t, "headers", fmt.Sprint(req.Header), "[{Twice a+1} {new n}]")
	expect(t, "req.url", req.URL, "/?x")
	expect(t, "req.ttl", req.TTL, 2.5)
	expect(t, "req.grace", req.Grace, 0)
	expect(t, "status line", fmt.Sprint(req.Resp.Status, req.Resp.Reason), "1404Not Found")
	expect(t, "sess.timeout_idle", req.Timeouts.Idle.Or(0), time.Minute)
	expect(t, "ESI off", req.DisableESI, true)
	expect(t, "seen", req.Resp.Header.Value("seen"), "me 49.000 11.000 storage.s0 gunzip")
}

func TestLifetime(t *testing.T) {
	r := load(t, preamble+`sub vcl_backend_response {
		set beresp.http.was = beresp.ttl;
		set beresp.ttl = 5s;
		set beresp.grace = -1s;
		set beresp.uncacheable = true;
		set beresp.uncacheable = false;
		return (pass);
	}`)
	f := r.fetch()
	expect(t, "action", r.call(txn.SubBackendResponse), txn.ActionPass)
	expect(t, "beresp.ttl", f.Beresp.Header.Value("was"), "60.000")
	expect(t, "TTL from birth", f.TTL, 15)
	expect(t, "hit-for-pass", r.ctx.Return.PassFor, 15)
	expect(t, "grace", f.Grace, 0)
	expect(t, "uncacheable", f.Uncacheable, true)
	expect(t, "error", r.logged(txlog.VCLError), "Ignoring attempt to reset beresp.uncacheable")
}

func TestFailures(t *testing.T) {
	for code, want := range map[string]string{
		`return (fail);`:                                       "Failed from VCL",
		`return (fail("100%s"));`:                              "100%s",
		`return (synth(-1));`:                                  "return(synth()) status code (-1) is negative",
		`return (synth(65536));`:                               "return(synth()) status code (65536) > 65535",
		`return (synth(1099));`:                                "illegal return(synth()) status code (1099) (..0##)",
		`set resp.status = 99;`:                                "illegal resp.status (99) (..0##)",
		`set req.url = req.http.no;`:                           "Setting req.url to empty string",
		"set resp.http.a = {\"a\nb\"};":                        "Bad header a: a\nb",
		`if (1 / req.restarts == 5) {}`:                        "Division by zero",
		`ban("req.url ~ " + 1 / req.restarts);`:                "Division by zero",
		`set resp.filters = ""; if (resp.do_esi) {}`:           "resp.filters are already fixed, resp.do_esi is undefined",
		strings.Repeat(`set req.url = req.url + req.url;`, 64): "Workspace overflow: a string is longer than 1048576 bytes",
		strings.Repeat(`set req.url = regsuball(req.url, "^.*$", "\0\0\0");`, 64): "Workspace overflow: a string is longer than 1048576 bytes",
	} {
		r := load(t, preamble+"sub inner {"+code+"} sub vcl_deliver { call inner; set resp.http.after = 1; }")
		req := r.request("GET", "/")
		r.ctx.Log = nil
		expect(t, code, r.call(txn.SubDeliver), txn.ActionFail)
		expect(t, "failure", r.ctx.TakeFailure(), want)
		expect(t, "headers set", len(req.Resp.Header), 0)
		expect(t, "invalidations", len(r.invalidator.History()), 0)
	}
}

func TestBlobsCannotGrowWithoutEnd(t *testing.T) {
	r := load(t, preamble+"import blob; sub vcl_recv {"+strings.Repeat(`set req.url = blob.decode(encoded = req.url);`, 50)+"}")
	r.request("GET", "/")
	expect(t, "action", r.call(txn.SubRecv), txn.ActionFail)
	expect(t, "failure", r.ctx.TakeFailure(), "Workspace overflow: a string is longer than 1048576 bytes")
}

func TestControlFlow(t *testing.T) {
	r := load(t, preamble+`
		sub early { if (req.url == "/early") { return; } set req.http.trace += "b"; }
		sub decide {
			if (req.url == "/synth") { return (synth(1404, "Gone " + req.url)); }
			elsif (req.url == "/bare") { return (synth(404, req.http.no)); }
			elsif (req.url == "/label") { return (vcl(other)); }
		}
		sub vcl_recv { set req.http.trace = "a"; call early; }
		sub vcl_recv { set req.http.trace += "c"; call decide; }`)
	for url, want := range map[string]struct {
		action txn.Action
		trace  string
		ret    txn.Return
	}{
		"/early": {txn.ActionHash, "ac", txn.Return{}},
		"/synth": {txn.ActionSynth, "abc", txn.Return{Status: 1404, Reason: "Gone /synth", HasReason: true}},
		"/bare":  {txn.ActionSynth, "abc", txn.Return{Status: 404}},
		"/label": {txn.ActionVCL, "abc", txn.Return{Label: "other"}},
	} {
		req := r.request("GET", url, "Host: a")
		expect(t, url, r.call(txn.SubRecv), want.action)
		expect(t, url, req.Header.Value("trace"), want.trace)
		want.ret.By = r.ctx.Return.By
		expect(t, url, strings.Contains(want.ret.By.Statement.Text(), want.action.String()), true)
		expect(t, url, r.ctx.Return, want.ret)
	}
	expect(t, "labels", fmt.Sprint(r.program.Labels()), "[other]")
}

func TestBodies(t *testing.T) {
	r := load(t, preamble+`sub vcl_synth {
		synthetic("dropped");
		set resp.body = :AP8=:;
		set resp.body += "a" + req.http.no + 1;
		synthetic("b" + req.http.no);
		set resp.body += 2s;
		return (deliver);
	}`)
	r.request("GET", "/")
	r.call(txn.SubSynth)
	expect(t, "body", string(r.ctx.Body), "\x00\xffa1b(null)2.000")
}

func TestHashAndBan(t *testing.T) {
	r := load(t, preamble+`sub vcl_hash {
		hash_data("a" + req.http.no + req.method);
		ban("req.url ~ " + req.url);
		ban("nonsense");
	}`)
	req := r.request("GET", "/u", "Host: h")
	expect(t, "action", r.call(txn.SubHash), txn.ActionLookup)
	expect(t, "input", string(req.HashInput), "a\x00GET\x00/u\x00h\x00")
	expect(t, "records", r.logged(txlog.Hash), "a\nGET\n/u\nh")
	expect(t, "error", r.logged(txlog.VCLError), "ban(): Expected comparison operator.")
	expect(t, "invalidations, one refused", len(r.invalidator.History()), 2)
}

func TestInit(t *testing.T) {
	r := load(t, `vcl 4.1; import directors;
		probe default { .url = "/ping"; .threshold = 2; }
		backend one { .host = "127.0.0.1:1"; .ssl = 1; .ssl_verify_host = 0; }
		backend two { .host = "127.0.0.1:2"; .probe = { .request = "A" "B"; } }
		sub vcl_init { new both = directors.round_robin(); both.add_backend(one); both.add_backend(two); }`)
	for range 2 {
		var names []string
		for _, d := range r.program.Directors() {
			names = append(names, d.Name())
		}
		expect(t, "directors", fmt.Sprint(names), "[one two both]")
		one, two := r.program.DefaultBackend().(*txn.Origin).Backend.Config(), r.program.backends[1].Config()
		expect(t, "default probe", fmt.Sprint(one.Probe.URL, one.Probe.Window), "/ping3")
		expect(t, "TLS", *one.TLS, backend.TLS{SkipVerifyHost: true})
		expect(t, "own probe", two.Probe.Request, "A\r\nB\r\n\r\n")
		r.program.Fini(r.ctx)
		if err := r.init(); err != nil {
			t.Fatal(err)
		}
	}

	for code, want := range map[string]string{
		`return (fail("no " + 1));`:                                                  "no 1",
		`if (false) { new d = directors.random(); }`:                                 "Object d not initialized",
		`if (false) { new d = directors.random(); } d.backend();`:                    "Object d not initialized",
		`new d = directors.random(); if (!d.backend().resolve()) { return (fail); }`: "Failed from VCL",
	} {
		r := newRig(t, preamble+`import directors; import std; sub vcl_init {`+code+`} sub vcl_fini { std.log("bye"); }`)
		expectError(t, r.init(), want)
		expect(t, "vcl_fini", r.logged(txlog.VCLLog), "bye")
		expect(t, "directors left", len(r.program.Directors()), 0)
	}
}

func TestACLLog(t *testing.T) {
	r := load(t, preamble+`import std;
		acl a +log -pedantic { "10.0.0.1"/8; ! "10.1.0.0/16"; "127.0.0.1"; }
		acl quiet { "127.0.0.1"; }
		sub vcl_recv { if (client.ip ~ quiet && client.ip ~ a && std.ip("10.2.0.0") ~ a && std.ip("10.1.0.0") !~ a && std.ip("::1") ~ a) {} }`)
	r.request("GET", "/")
	r.call(txn.SubRecv)
	expect(t, "records", r.logged(txlog.VCLACL), `MATCH a "127.0.0.1"
MATCH a "10.0.0.1"/8 fixed: 10.0.0.0/8
NEG_MATCH a "10.1.0.0"
NO_MATCH a`)
}

func TestACLAgreesWithLinearSearch(t *testing.T) {
	// Few distinct bits, so that prefixes nest.
	addresses := rapid.Custom(func(t *rapid.T) netip.Addr {
		b := rapid.SampledFrom([]byte{0, 1, 128, 255})
		if rapid.Bool().Draw(t, "v6") {
			return netip.AddrFrom16([16]byte{0: b.Draw(t, "b"), 1: b.Draw(t, "b"), 15: b.Draw(t, "b")})
		}
		return netip.AddrFrom4([4]byte{b.Draw(t, "b"), b.Draw(t, "b"), 0, b.Draw(t, "b")})
	})
	entries := rapid.SliceOfDistinct(rapid.Custom(func(t *rapid.T) check.ACLEntry {
		addr := addresses.Draw(t, "address")
		prefix := netip.PrefixFrom(addr, rapid.IntRange(0, addr.BitLen()).Draw(t, "bits")).Masked()
		return check.ACLEntry{Prefix: prefix, Negated: rapid.Bool().Draw(t, "negated")}
	}), func(e check.ACLEntry) netip.Prefix { return e.Prefix })

	for seed := range 300 {
		list := entries.Example(seed)
		a := newACLSet(nil).get(&check.ACL{Entries: list})
		slices.SortFunc(list, func(x, y check.ACLEntry) int { return y.Prefix.Bits() - x.Prefix.Bits() })
		for _, ip := range rapid.SliceOfN(addresses, 20, 20).Example(seed) {
			i := slices.IndexFunc(list, func(e check.ACLEntry) bool { return e.Prefix.Contains(ip) })
			if want := i >= 0 && !list[i].Negated; a.match(nil, ip) != want {
				t.Fatalf("%v in %v: want %v", ip, list, want)
			}
		}
	}
}

// hit returns a function that takes one request through the subroutines of a hit.
func (r *rig) hit(url string, lines ...string) func() {
	req := r.request("GET", url, lines...)
	var request http1.Head
	req.Save(&request)
	response := http1.Head{Status: 200, Header: fields([]string{"Server: s", "X-Tags: a,b", "Cache-Control: max-age=60"})}
	r.ctx.Log.Start(nil, 0)
	return func() {
		r.ctx.Arena.Reset()
		req.Restore(&request)
		req.Resp.Restore(&response)
		req.HashInput = req.HashInput[:0]
		for _, sub := range [...]txn.Sub{txn.SubRecv, txn.SubHash, txn.SubHit, txn.SubDeliver} {
			r.call(sub)
		}
	}
}

func BenchmarkHit(b *testing.B) {
	hit := load(b, readFile(b, "testdata/shop.vcl")).hit("/shoes.html?size=9&utm_source=mail", "Host: shop.example", "Cookie: a=b; segment=7")
	for b.Loop() {
		hit()
	}
}
