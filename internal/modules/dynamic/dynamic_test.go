package dynamic_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"cached/internal/modules/hosts"
	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
	"cached/internal/test/watch"
	"cached/internal/txn"
	"cached/memory"
)

// byHost is the operator's way to name the host, which the tests put in a header.
const byHost = `d.backend(req.http.host)`

func TestAddressesTakeTurns(t *testing.T) {
	z := newZone(t, "a.test. A 127.0.0.1", "a.test. A 127.0.0.2", "a.test. AAAA ::1", "b.test. A 127.0.0.2")
	r := prepare(t, z, "").start(byHost)
	r.expect("A.test", "d(127.0.0.1:80)", "d(127.0.0.2:80)")
	r.expect("b.test", "d(127.0.0.2:80)")
	if want := []string{"d(a.test:80)", "d(127.0.0.1:80)", "d(127.0.0.2:80)", "d(::1:80)", "d(b.test:80)"}; !slices.Equal(r.listed(), want) {
		t.Errorf("listed %q", r.listed())
	}
	r.makeSick("d(127.0.0.1:80)")
	r.expect("a.test", "d(127.0.0.2:80)")
	r.makeSick("d(127.0.0.2:80)")
	r.expect("a.test", "d(::1:80)")
	r.makeSick("d(a.test:80)")
	r.expect("a.test", "")
	if n := z.count("a.test."); n != 1 {
		t.Errorf("%d lookups", n)
	}
	prepare(t, z, ", share = HOST").start(`d.backend(req.http.host, "https")`).expect("b.test", "d(b.test.127.0.0.2:https)")
}

func TestANameIsFollowed(t *testing.T) {
	z := newZone(t, "other.test. A 127.0.0.1")
	r := prepare(t, z, ", ttl = 1ms, keep = 1").start(byHost)
	r.expect("a.test", "")
	z.set(t, "a.test. A 127.0.0.1")
	watch.Until(t, "the name resolves", func() bool { return r.choose("a.test") == "d(127.0.0.1:80)" })

	z.set(t)
	before := z.count("a.test.")
	watch.Until(t, "a lookup has failed", func() bool { return z.count("a.test.") > before+1 })
	r.expect("a.test", "d(127.0.0.1:80)")

	z.set(t, "a.test. A 127.0.0.2")
	watch.Until(t, "the old backend is gone", func() bool { return !slices.Contains(r.listed(), "d(127.0.0.1:80)") })
	r.expect("a.test", "d(127.0.0.2:80)")
}

func TestLifetimeFromDNS(t *testing.T) {
	z := newZone(t, "short.test. 0 A 127.0.0.1", "long.test. 600 A 127.0.0.1")
	r := prepare(t, z, ", ttl_from = dns").start(byHost)
	r.choose("long.test")
	r.choose("short.test")
	watch.Until(t, "the second lookup", func() bool { return z.count("short.test.") > 1 })
	if n := z.count("long.test."); n != 1 {
		t.Errorf("%d lookups", n)
	}
}

func TestUnusedNamesGo(t *testing.T) {
	r := prepare(t, newZone(t, "a.test. A 127.0.0.1", "kept.test. A 127.0.0.2"), ", domain_usage_timeout = 300ms")
	r.Init += `if (d.backend("kept.test")) {}`
	r.start(byHost).mention("a.test")
	held := r.Req.Backend
	watch.Until(t, "only the name from vcl_init is left", func() bool {
		return slices.Equal(r.listed(), []string{"d(kept.test:80)", "d(127.0.0.2:80)"})
	})
	if origin := txn.ResolveOrigin(&r.Context, held); origin == nil || origin.Name() != "d(127.0.0.1:80)" {
		t.Errorf("a director that was dropped chose %v", origin)
	}
}

func TestServices(t *testing.T) {
	z := newZone(t, "a.test. A 127.0.0.1", "b.test. A 127.0.0.2",
		"_web._tcp.test. SRV 1 5 81 a.test.", "_web._tcp.test. SRV 1 5 82 B.test.", "_web._tcp.test. SRV 1 0 83 a.test.",
		"_web._tcp.test. SRV 2 9 84 a.test.", "_web._tcp.test. SRV 0 9 85 missing.test.", "_none._tcp.test. SRV 0 0 0 .")
	r := prepare(t, z, "").start(`d.service(req.http.host)`)
	r.expect("_web._tcp.test", "d(127.0.0.1:81)", "d(127.0.0.2:82)")
	r.makeSick("d(127.0.0.1:81)")
	r.makeSick("d(127.0.0.2:82)")
	r.expect("_web._tcp.test", "d(127.0.0.1:83)")
	r.makeSick("d(127.0.0.1:83)")
	r.expect("_web._tcp.test", "d(127.0.0.1:84)")
	r.expect("_none._tcp.test", "")
}

func TestWhatAVisitorCanReach(t *testing.T) {
	z := newZone(t, "a.test. A 127.0.0.1", "a.test. A 127.0.0.2")
	r := prepare(t, z, "").start(`d.backend()`)
	for _, host := range []string{"a.test", "127.0.0.1", "[::1]", "[::ffff:127.0.0.1]:80", "", "a b", strings.Repeat("a", 300)} {
		r.expect(host, "")
	}
	if logged := r.Logged(txlog.VCLError); !strings.Contains(logged[0], "is not public") {
		t.Errorf("logged %q", logged[0])
	}
}

func TestALongAnswerComesOverTCPAndIsCapped(t *testing.T) {
	var records []string
	for i := range hosts.MaxMembers + 9 {
		records = append(records, fmt.Sprintf("a.test. A 127.0.0.%d", i+1))
	}
	r := prepare(t, newZone(t, records...), "").start(byHost)
	r.choose("a.test")
	if n := len(r.listed()); n != 1+hosts.MaxMembers {
		t.Errorf("%d are listed", n)
	}
}

func TestAFloodOfNamesDisplacesNoneThatWork(t *testing.T) {
	for expr, limit := range map[string]int{byHost: hosts.MaxNames, `d.backend(req.http.own)`: hosts.MaxNames/2 + 1} {
		z := newZone(t, "a.test. A 127.0.0.1")
		r := prepare(t, z, "").start(expr)
		r.Req.Header.Set("own", "a.test")
		r.expect("a.test", "d(127.0.0.1:80)")
		r.Req.Header.Del("own")
		for i := range hosts.MaxNames + 10 {
			r.mention(fmt.Sprintf("silent%d.test", i))
		}
		if listed := r.listed(); len(listed) != limit+1 || !slices.Contains(listed, "d(a.test:80)") {
			t.Errorf("%s: %d are listed, from %s on", expr, len(listed), listed[0])
		}
	}
}

func TestANewNameInAFullTableOutlastsItsFirstLookup(t *testing.T) {
	r := prepare(t, newZone(t), "").start(byHost)
	for i := range hosts.MaxNames {
		r.choose(fmt.Sprintf("127.0.%d.%d", i/200, i%200+1))
	}
	r.mention("silent1.test")
	r.mention("silent2.test")
	if listed := r.listed(); !slices.Contains(listed, "d(silent1.test:80)") {
		t.Error("the second has displaced the first")
	}
}

func TestVisitorsNamesHoldUpNoOthers(t *testing.T) {
	z := newZone(t, "a.test. A 127.0.0.1")
	r := prepare(t, z, ", first_lookup_timeout = 1m")
	r.Init += "r.set_timeout(1h);"
	r.start(`d.backend(req.http.own)`)
	for i := range 16 {
		r.mention(fmt.Sprintf("silent%d.test", i))
	}
	watch.Until(t, "the last of them to be asked for", func() bool { return z.count("silent15.test.") > 0 })
	r.Req.Header.Set("own", "a.test")
	r.expect("a.test", "d(127.0.0.1:80)")
}

func TestNamesAreCharged(t *testing.T) {
	r := prepare(t, newZone(t, "a.test. A 127.0.0.1"), "")
	budget := memory.New(16 << 20)
	r.Env.Memory = budget
	r.start(byHost)
	for i := range 200 {
		host := fmt.Sprintf("127.0.0.%d", i+1)
		if got := r.choose(host); got != "d("+host+":80)" {
			t.Fatalf("%s got %q", host, got)
		}
	}
	if used := budget.Used(memory.Modules); used == 0 || used > budget.Share(memory.Modules)/2 || len(r.listed()) >= 200 {
		t.Errorf("%d backends take %d bytes", len(r.listed()), used)
	}
	r.Finish()
	if used := budget.Used(memory.Modules); used != 0 || len(r.listed()) != 0 {
		t.Errorf("%d bytes are left", used)
	}
}

func TestTheFirstLookupHasALimit(t *testing.T) {
	r := prepare(t, newZone(t), ", first_lookup_timeout = 10ms").start(byHost)
	if got, logged := r.choose("silent.test"), r.Logged(txlog.VCLError); got != "" || !strings.Contains(logged[0], "has not ended") {
		t.Errorf("chose %q, and logged %q", got, logged)
	}
}

func TestADryRunAddsNoName(t *testing.T) {
	r := prepare(t, newZone(t), "").start(byHost)
	r.Dry = new(txn.DryRun)
	r.choose("a.test")
	if !r.Req.Backend.Healthy(&r.Context) || len(r.listed()) != 0 {
		t.Errorf("listed %q", r.listed())
	}
}

func TestAKnownNameAllocatesNothing(t *testing.T) {
	x := vmodtest.New(t, "dynamic")
	x.Init = `new d = dynamic.director();`
	x.ExpectNoAllocations(`set req.backend_hint = d.backend("127.0.0.1", "80");`)
}

func TestBadSettings(t *testing.T) {
	const resolver = `new r = dynamic.resolver(false); `
	x := vmodtest.New(t, "dynamic")
	for init, want := range map[string]string{
		`new d = dynamic.director("0");`:                         `"0" is no port`,
		`new d = dynamic.director(ttl = 0s);`:                    "above 0s",
		`new d = dynamic.director(keep = -1);`:                   "negative",
		`new d = dynamic.director(proxy_header = 3);`:            "0, 1 or 2",
		`new d = dynamic.director(host_header = "a b");`:         "spaces",
		`new d = dynamic.director(ttl_from = dns);`:              "needs a resolver",
		`new d = dynamic.director(resolver = :YQ==:);`:           ".use()",
		`new d = dynamic.director(); if (d.service("a")) {}`:     "with a resolver",
		`new d = dynamic.director(); if (d.backend("a/b")) {}`:   "neither a host's name",
		resolver + `new d = dynamic.director(resolver=r.use());`: "no name server",
		resolver + `r.add_server("a.test");`:                     "not an IP address",
		resolver + `r.add_transport(TLS);`:                       "TLS is not supported",
		resolver + `r.set_transports();`:                         "first call .add_transport()",
		resolver + `r.set_resolution_type(RECURSING);`:           "RECURSING is not supported",
	} {
		x.Init = init
		if got := x.Run(""); !strings.Contains(got, want) {
			t.Errorf("%s: %q", init, got)
		}
	}
}
