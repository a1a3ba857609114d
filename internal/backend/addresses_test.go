package backend

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/wire/endpoint"
)

func TestHostNameIsFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, dns := newFixture(t), new(mockDNS).set("127.0.0.1", "127.0.0.2")
		p := f.start(Config{Host: "web.test", Resolver: dns}).pool
		wantAddresses := func(want string) {
			t.Helper()
			synctest.Wait()
			if got := fmt.Sprint(p.addresses()); got != want {
				t.Errorf("addresses = %s, want %s", got, want)
			}
		}
		recycle := func(a *address) {
			socket, _ := net.Pipe()
			p.put(&Conn{socket: socket, address: a})
		}
		wantAddresses("[127.0.0.1:80 127.0.0.2:80]")
		leaves, stays := p.addresses()[0], p.addresses()[1]
		recycle(leaves)
		recycle(stays)

		dns.set()
		time.Sleep(3 * endpoint.RefreshInterval)
		wantAddresses("[127.0.0.1:80 127.0.0.2:80]")
		if errors := f.records.Texts(txlog.Error); len(errors) != 1 {
			t.Errorf("three failed lookups logged %q", errors)
		}

		dns.set("127.0.0.2", "127.0.0.3")
		time.Sleep(endpoint.RefreshInterval)
		wantAddresses("[127.0.0.2:80 127.0.0.3:80]")
		recycle(leaves) // was in use during the change
		p.mu.Lock()
		if len(leaves.idle) != 0 || len(stays.idle) != 1 || p.addresses()[0] != stays {
			t.Errorf("idle connections: %v and %v", leaves.idle, stays.idle)
		}
		p.mu.Unlock()

		before := dns.lookups.Load()
		dns.set("127.0.0.4")
		for range 100 {
			p.refreshSoon()
		}
		time.Sleep(endpoint.MinRefreshInterval)
		wantAddresses("[127.0.0.4:80]")
		if n := dns.lookups.Load() - before; n != 1 {
			t.Errorf("a burst of failures caused %d lookups", n)
		}
	})
}

func TestNameThatResolvesLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, dns := newFixture(t), new(mockDNS).set()
		config := Config{Host: "web.test", Resolver: dns}
		if _, ok := errors.AsType[UnresolvedError](config.Check(t.Context())); !ok {
			t.Fatal("the name resolves")
		}
		b := f.start(config)
		if b.Healthy() {
			t.Error("healthy before the first lookup")
		}
		time.Sleep(time.Minute)
		if n := dns.lookups.Load() / 3; n < 14 || n > 18 { // A failure is asked again for each family.
			t.Errorf("%d lookups in a minute", n)
		}
		_, err := b.Connect(t.Context(), Dial{})
		if !errors.Is(err, ErrUnhealthy) || !strings.Contains(err.Error(), "web.test") {
			t.Errorf("Connect = %v", err)
		}
		if r := b.Report(); r.Healthy || r.Admin != "probe" || !strings.Contains(r.DetailText, "web.test does not resolve") {
			t.Errorf("report = %+v", r)
		}

		sickUntil := time.Now()
		dns.set("127.0.0.1")
		time.Sleep(endpoint.RefreshInterval)
		if !b.Healthy() || b.Changed().Before(sickUntil) {
			t.Errorf("report = %+v", b.Report())
		}
		dns.set()
		time.Sleep(time.Minute)
		if !b.Healthy() {
			t.Error("a failed lookup took the addresses away")
		}
		f.wantSaid("a backend's name does not resolve, so it is sick until it does", "a backend's name has addresses now")
	})
}

func TestAddressesOfTheLoadOutliveAFailedLookup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dns := new(mockDNS).set("127.0.0.1")
		config := Config{Host: "web.test", Resolver: dns}
		check(t, config.Check(t.Context()))
		dns.set()
		b := newFixture(t).start(config)
		synctest.Wait()
		if got := fmt.Sprint(b.pool.addresses()); got != "[127.0.0.1:80]" || !b.Healthy() {
			t.Errorf("addresses = %s", got)
		}
	})
}

func TestAddressesAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ips := []string{"::1"}
		for i := range 2 * maxAddresses {
			ips = append(ips, fmt.Sprint("127.0.1.", i))
		}
		f, dns := newFixture(t), new(mockDNS).set(ips...)
		p := f.start(Config{Host: "web.test", Resolver: dns}).pool
		synctest.Wait()
		before := fmt.Sprint(p.addresses())
		dns.set(append(ips, "127.0.0.1")...)
		time.Sleep(2 * endpoint.RefreshInterval)
		if after := fmt.Sprint(p.addresses()); after != before || !strings.Contains(after, "::1") {
			t.Errorf("addresses went from %s to %s", before, after)
		}
		f.wantCounters(map[string]uint64{"VBE.boot.web.addresses": maxAddresses + 1})
		f.wantSaid("a backend's name has more addresses than are used")
	})
}

func TestConnectByNameOrPortAlone(t *testing.T) {
	f, o := newFixture(t), newTCPOrigin(t)
	_, port, _ := net.SplitHostPort(o.Addr().String())
	for _, config := range []Config{
		{Host: "web.test:1", Port: port, Resolver: new(mockDNS).set("127.0.0.1")},
		{Host: ":" + port},
	} {
		if remote, _ := f.connect(f.start(config)).Addresses(); remote.String() != o.Addr().String() {
			t.Errorf("%s led to %s", config.Host, remote)
		}
	}
	if _, err := f.start(Config{Host: "gone.test", Resolver: new(mockDNS).set()}).Connect(t.Context(), Dial{}); err == nil {
		t.Error("connected to a name without addresses")
	}
}

type panickingDNS struct{}

func (panickingDNS) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	panic("a bug")
}

func TestPanicInALookupFailsIt(t *testing.T) {
	f := newFixture(t)
	var reported atomic.Bool
	f.OnPanic = func(string) { reported.Store(true) }
	_, err := f.start(Config{Host: "web.test", Resolver: panickingDNS{}}).Connect(t.Context(), Dial{Timeout: time.Minute})
	if err == nil || !strings.Contains(err.Error(), "a bug") || !reported.Load() {
		t.Errorf("Connect returned %v; reported: %t", err, reported.Load())
	}
}
