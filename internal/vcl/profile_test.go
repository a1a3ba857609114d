package vcl

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/varnish/profile"
)

func optionsAs(t *testing.T, name string) Options {
	t.Helper()
	options := testOptions()
	var err error
	if options.Profile, err = profile.Named(name); err != nil {
		t.Fatal(err)
	}
	return options
}

func loadAs(t *testing.T, name, text string) *rig {
	t.Helper()
	options := optionsAs(t, name)
	r := newRigWith(t, preamble+text, options)
	r.params = param.NewTableAs(options.Profile)
	r.ctx.Params = r.params.Values()
	if err := r.init(); err != nil {
		t.Fatal(err)
	}
	return r
}

func TestProfilesDecideWhatCompiles(t *testing.T) {
	for _, c := range []struct{ text, old, recent string }{
		{`sub vcl_recv { if (req.xid ~ "0$") {} }`, "", "Operator ~ not possible on INT"},
		{`sub vcl_recv { if (req.xid % 2 == sess.xid) {} }`, "Operator % only possible on INT", ""},
		{`sub vcl_recv { set req.http.content-length = "1"; }`, "", "Variable is read only."},
		{`sub vcl_deliver { unset resp.http.Transfer-Encoding; }`, "", "Variable cannot be unset."},
		{`include +glob "conf/*.vcl";`, "matched no files", "+glob can only be used with absolute paths"},
		{`backend b { .path = "x"; }`, "Must be an absolute path:", "Must be a valid path or abstract socket:"},
	} {
		for name, want := range map[string]string{"7.1": c.old, "8.0": c.recent, "9.0": c.recent} {
			_, err := Compile(Source{Name: "test.vcl", Text: preamble + c.text}, optionsAs(t, name))
			if want != "" {
				expectError(t, err, want)
			} else if err != nil {
				t.Errorf("%s under %s: %v", c.text, name, err)
			}
		}
	}

	old := `backend default { .host = "192.0.2.1"; } sub vcl_fetch { remove beresp.http.Content-Length; }`
	if _, err := Compile(Source{Name: "test.vcl", Text: old}, optionsAs(t, "9.0")); err != nil {
		t.Errorf("a file for Varnish 3: %v", err)
	}
}

func TestBuiltinRulesOfProfiles(t *testing.T) {
	for name, want := range map[string]string{"7.1": "pipe 0, hash 0, pass 0, true", "8.0": "synth 501, hash 0, pass 0, false", "9.0": "synth 501, synth 400, pass 0, false"} {
		r := loadAs(t, name, "")
		var got []string
		for _, line := range [][2]string{{"BREW", "/"}, {"GET", "*"}, {"OPTIONS", "*"}} {
			r.request(line[0], line[1], "Host: a")
			got = append(got, fmt.Sprint(r.call(txn.SubRecv), " ", r.ctx.Return.Status))
		}
		f := r.fetch("Content-Range: items 0-9/20")
		r.call(txn.SubBackendResponse)
		expect(t, name, strings.Join(append(got, fmt.Sprint(f.Beresp.Header.Has("Content-Range"))), ", "), want)
	}
}

func TestUnsetRestoresDefaults(t *testing.T) {
	const text = `
		sub vcl_recv {
			set req.max_age = 5s; set req.grace = 6s; set sess.timeout_idle = 7s;
			set req.http.seen = "" + req.ttl;
			unset req.ttl; unset req.grace; unset sess.timeout_idle;
			set req.http.seen += " " + req.max_age + " " + req.grace + " " + (sess.timeout_idle == param.timeout_idle);
		}
		sub vcl_backend_fetch {
			set bereq.connect_timeout = 9s;
			unset bereq.connect_timeout;
			set bereq.http.seen = bereq.connect_timeout;
		}`
	for name, timeout := range map[string]string{"7.1": "0.000", "8.0": "3.500"} {
		r := loadAs(t, name, text)
		req := r.request("GET", "/")
		r.call(txn.SubRecv)
		expect(t, name, req.Header.Value("seen"), "5.000 -1.000 -1.000 true")
		f := r.fetch()
		r.call(txn.SubBackendFetch)
		expect(t, name, f.Bereq.Header.Value("seen"), timeout)
	}
}

func TestTraceNamesEachBlockAndWhatFollowsAnIf(t *testing.T) {
	r := loadAs(t, "8.0", `sub vcl_recv {
  set req.trace = true;
  if (req.url == "/") {
    set req.http.a = "1";
  } else { set req.http.a = "2"; }
  set req.trace = false;
  if (req.url) { return (hash); }
}`)
	r.request("GET", "/")
	r.call(txn.SubRecv)
	expect(t, "records", r.logged(txlog.VCLTrace), "test 2 0.4.5\ntest 4 0.6.3")
}

func TestFoldingShowsInTheLog(t *testing.T) {
	for name, want := range map[string]string{"7.1": `MATCH a "127.0.0.1"`, "8.0": `MATCH a "127.0.0.0"/23 fixed: folded`} {
		r := loadAs(t, name, `acl a +log { "127.0.0.0"/24; "127.0.1.0"/24; "127.0.0.1"; } sub vcl_recv { if (client.ip ~ a) {} }`)
		r.request("GET", "/")
		r.call(txn.SubRecv)
		expect(t, name, r.logged(txlog.VCLACL), want)
	}
}

func TestFoldingChangesNoVerdict(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 150 {
		var entries strings.Builder
		seen := map[netip.Prefix]bool{}
		for range 1 + random.IntN(14) {
			prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(16))}), 32-random.IntN(5)*random.IntN(2)).Masked()
			if !seen[prefix] {
				seen[prefix] = true
				fmt.Fprintf(&entries, `%s "%v";`, []string{"!", "", "", ""}[random.IntN(4)], prefix)
			}
		}
		r := load(t, fmt.Sprintf(preamble+`acl plain -fold {%s} acl folded +fold {%[1]s}
			sub vcl_recv { if ((client.ip ~ plain) != (client.ip ~ folded)) { return (fail); } }`, entries.String()))
		for last := range byte(17) {
			r.request("GET", "/")
			r.ctx.Session.Client = netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, last}), 1)
			if r.call(txn.SubRecv) == txn.ActionFail {
				t.Fatalf("10.0.0.%d in {%s}", last, entries.String())
			}
		}
	}
}
