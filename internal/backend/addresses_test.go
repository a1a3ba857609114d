package backend

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/observe/txlog"
)

func TestHostNameIsFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, dns := newFixture(t), new(mockDNS).set("127.0.0.1", "127.0.0.2")
		p := f.start(Config{Host: "web.test", Resolver: dns}).pool
		wantAddresses := func(want string) {
			t.Helper()
			synctest.Wait()
			if got := fmt.Sprint(p.addresses.current.Load().addrs); got != want {
				t.Errorf("addresses = %s, want %s", got, want)
			}
		}
		recycle := func(remote string) {
			socket, _ := net.Pipe()
			p.put(&Conn{socket: socket, remote: netip.MustParseAddrPort(remote)})
		}
		wantAddresses("[127.0.0.1:80 127.0.0.2:80]")
		recycle("127.0.0.1:80")
		recycle("127.0.0.2:80")

		dns.set()
		time.Sleep(3 * refreshInterval)
		wantAddresses("[127.0.0.1:80 127.0.0.2:80]")
		if errors := f.records.Texts(txlog.Error); len(errors) != 1 {
			t.Errorf("three failed lookups logged %q", errors)
		}

		dns.set("127.0.0.2", "127.0.0.3")
		time.Sleep(refreshInterval)
		wantAddresses("[127.0.0.2:80 127.0.0.3:80]")
		recycle("127.0.0.1:80") // was in use during the change
		p.mu.Lock()
		if len(p.idle) != 1 || p.idle[0].remote.String() != "127.0.0.2:80" {
			t.Errorf("idle connections: %v", p.idle)
		}
		p.mu.Unlock()

		before := dns.lookups.Load()
		dns.set("127.0.0.4")
		for range 100 {
			p.addresses.refreshSoon()
		}
		time.Sleep(minRefreshInterval)
		wantAddresses("[127.0.0.4:80]")
		if n := dns.lookups.Load() - before; n != 1 {
			t.Errorf("a burst of failures caused %d lookups", n)
		}
	})
}

func TestCandidates(t *testing.T) {
	dns := new(mockDNS).set("::1", "127.0.0.1", "127.0.0.2", "127.0.0.3")
	addresses := newFixture(t).start(Config{Host: "web.test:1", Resolver: dns}).pool.addresses
	for _, c := range []struct {
		preferIPv6 bool
		want       string
	}{
		{false, "[127.0.0.1:1 127.0.0.2:1 [::1]:1]"},
		{false, "[127.0.0.2:1 127.0.0.3:1 [::1]:1]"},
		{true, "[[::1]:1 127.0.0.3:1 127.0.0.1:1]"},
	} {
		if got := fmt.Sprint(must(addresses.candidates(t.Context(), Timeout{}, c.preferIPv6))); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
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
