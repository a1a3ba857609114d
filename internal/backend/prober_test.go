package backend

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/test/watch"
)

// serve answers every request to an address with 200, or the status that the test sets.
func (f *farm) serve(ip string) *atomic.Int64 {
	var status atomic.Int64
	status.Store(200)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) })}
	l := f.listen(ip)
	go func() { _ = server.Serve(l) }()
	f.Cleanup(func() { _ = server.Close() })
	return &status
}

func (f *farm) probed(probe *Probe) *Backend {
	config := f.config()
	config.Probe = probe
	return f.start(config)
}

func quickProbe() *Probe {
	return &Probe{Interval: time.Millisecond, Timeout: time.Minute, Window: 2, Threshold: 2, Initial: -1}
}

func (f *farm) awaitHealthy(b *Backend, n int) {
	f.Helper()
	watch.Until(f.T, "that many addresses are healthy", func() bool { return len(*b.prober.healthy.Load()) == n })
}

// move gives the name other addresses without the wait for a lookup.
func (f *farm) move(b *Backend, ips ...string) {
	b.pool.watcher.Stop()
	var addrs []netip.AddrPort
	for _, ip := range ips {
		addrs = append(addrs, f.at(ip))
	}
	b.pool.setAddresses(addrs, nil)
}

// silent returns a farm whose addresses take probes and never answer them.
func silent(t *testing.T, ips ...string) *farm {
	f := newFarm(t, ips...)
	for _, ip := range []string{"127.0.0.1", "127.0.0.2", "127.0.0.3"} {
		f.listen(ip)
	}
	return f
}

func TestEachAddressIsProbed(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2", "127.0.0.3")
	first, second := f.serve("127.0.0.1"), f.serve("127.0.0.2")
	f.listen("127.0.0.3") // It hangs, and delays nothing.
	b := f.probed(quickProbe())
	f.awaitHealthy(b, 2)
	f.wantFetches(b, "", "1212")

	first.Store(500)
	watch.Until(t, "the first is sick", func() bool {
		return strings.Contains(b.Report().DetailText, ":"+f.config().Port+" 0/2 sick: HTTP/1.1 500")
	})
	f.wantFetches(b, "", "2222")
	f.wantCounters(map[string]uint64{"VBE.boot.web.addresses": 3, "VBE.boot.web.addresses_usable": 1})
	reports := []Report{b.Report()}
	if rows := strings.Split(FormatTable(reports, false, false), "\n"); len(rows) != 3 || strings.Join(strings.Fields(rows[1])[:4], " ") != "web probe 2/2 healthy" {
		t.Errorf("table: %q", rows)
	}
	var decoded map[string]struct {
		Addresses map[string]struct{ Health string }
	}
	check(t, json.Unmarshal([]byte(FormatJSON(reports, true)), &decoded))
	if got := decoded["web"].Addresses; got[f.at("127.0.0.1").String()].Health != "sick" || got[f.at("127.0.0.2").String()].Health != "healthy" {
		t.Errorf("addresses = %v", got)
	}

	second.Store(500)
	watch.Until(t, "the backend is sick", func() bool { return !b.Healthy() })
	b.SetAdminHealth(Healthy)
	f.wantFetches(b, "", "312")
	first.Store(200)
	f.wantSaid("a backend is healthy", "an address of a backend is sick", "a backend is sick",
		"a backend is healthy", "an address of a backend is healthy", "an address of a backend is sick")
}

func TestProbeOfAFamilyThatDoesNotListenIsQuiet(t *testing.T) {
	for _, ip := range []string{"127.0.0.1", "::1"} {
		t.Run(ip, func(t *testing.T) {
			f := newFarm(t, "127.0.0.1", "::1")
			f.serve(ip)
			b := f.probed(quickProbe())
			b.AwaitProbe(time.Now().Add(time.Minute))
			if !b.Healthy() {
				t.Fatal("the wait ended with the address that does not listen")
			}
			failed := must(f.Stats.Snapshot("VBE.boot.web.fail"))[0].Value
			records := len(f.records.Texts(txlog.BackendHealth)) + 1
			watch.Until(t, "more probes have run", func() bool { return len(f.records.Texts(txlog.BackendHealth)) > records+20 })
			for _, record := range f.records.Texts(txlog.BackendHealth)[records:] {
				if !strings.Contains(record, "Still healthy") || !strings.Contains(record, "X-RH") {
					t.Errorf("logged %s", record)
				}
			}
			if now := must(f.Stats.Snapshot("VBE.boot.web.fail"))[0].Value; now > failed+1 {
				t.Errorf("failures went from %d to %d", failed, now)
			}
			f.wantSaid("a backend is healthy")
		})
	}
}

func TestProbeFollowsTheAddresses(t *testing.T) {
	f := silent(t, "127.0.0.1")
	b := f.probed(patientProbe(nil))
	observe(b, "H")

	f.move(b, "127.0.0.1", "127.0.0.2")
	f.wantFetches(b, "", "111") // The new one has yet to pass.
	observeAt(b, 1, "H")
	f.wantFetches(b, "", "1212")

	f.move(b, "127.0.0.3")
	f.wantFetches(b, "", "33") // There is no other, so it is trusted until it fails.
	observe(b, "-")
	if b.Healthy() {
		t.Error("healthy after a bad probe")
	}
	f.move(b, "127.0.0.1")
	if b.Healthy() {
		t.Error("a move cured a sick backend")
	}
}

func TestProbeStartsWhenTheNameResolves(t *testing.T) {
	f := newFarm(t)
	f.serve("127.0.0.1")
	b := f.probed(patientProbe(func(p *Probe) { p.Initial = 3 }))
	b.AwaitProbe(time.Now().Add(time.Hour))
	if b.Healthy() || b.Report().Healthy {
		t.Error("healthy without an address")
	}
	f.dns.set("127.0.0.1")
	watch.Until(t, "a probe has passed", func() bool { return b.Healthy() && b.Report().Good == 4 })
}

func TestHealthOfAddressesIsInherited(t *testing.T) {
	f := silent(t, "127.0.0.1", "127.0.0.2")
	old := f.probed(patientProbe(nil))
	observeAt(old, 0, "--------")
	observeAt(old, 1, "HHH")
	f.VCL = "next"
	f.wantFetches(f.probed(patientProbe(func(p *Probe) { p.Initial = 3 })), "", "222")
}

func TestAddressesAreRestored(t *testing.T) {
	f := silent(t, "127.0.0.1", "127.0.0.2", "127.0.0.3")
	old := slowTrials(f.probed(patientProbe(nil)))
	observeAt(old, 0, "--------")
	observeAt(old, 1, "HHH")
	observeAt(old, 2, "HHH")
	f.wantFetches(old, "2", "232323")

	for name, c := range map[string]struct {
		ips  []string
		want string
	}{
		"the same":   {[]string{"127.0.0.1", "127.0.0.2", "127.0.0.3"}, "333"},
		"unresolved": {nil, "333"},
		"fewer":      {[]string{"127.0.0.1", "127.0.0.2"}, "222"},
	} {
		t.Run(name, func(t *testing.T) {
			next := &farm{newFixture(t), f.port, new(mockDNS).set(c.ips...)}
			config := next.config()
			config.Probe = patientProbe(nil)
			b := next.fixture.start(config) // The first lookup may still be under way.
			handOver(t, old, b)
			if !b.Healthy() {
				t.Error("not healthy at once")
			}
			if c.ips != nil {
				f.awaitHealthy(b, len(c.ips)-1)
			}
			next.wantFetches(b, "", c.want)
		})
	}
}

func TestRestoredBackendHasMoved(t *testing.T) {
	f := silent(t, "127.0.0.1")
	old := f.probed(patientProbe(nil))
	observe(old, "H")
	next := &farm{newFixture(t), f.port, new(mockDNS).set("127.0.0.2")}
	b := next.probed(patientProbe(nil))
	handOver(t, old, b)
	next.wantFetches(b, "", "2")
}
