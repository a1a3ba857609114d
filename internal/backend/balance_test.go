package backend

import (
	"crypto/tls"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"cached/internal/test/certtest"
	"cached/internal/wire/endpoint"
)

// farm is origins on one port of several loopback addresses. The system takes their connections.
type farm struct {
	*fixture
	port uint16
	dns  *mockDNS
}

// newFarm gives a name those addresses. None listens yet.
func newFarm(t *testing.T, ips ...string) *farm {
	// This listener keeps the port from other tests.
	l, err := net.Listen("tcp", "127.0.0.250:0")
	if err != nil {
		t.Skip("the loopback has only one IPv4 address")
	}
	t.Cleanup(func() { _ = l.Close() })
	f := &farm{newFixture(t), endpoint.AddrPort(l.Addr()).Port(), new(mockDNS).set(ips...)}
	check(t, f.Params.Set("backend_remote_error_holddown", "0"))
	return f
}

func (f *farm) at(ip string) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr(ip), f.port)
}

func (f *farm) listen(ip string) origin {
	l, err := net.Listen("tcp", f.at(ip).String())
	if err != nil {
		f.Skipf("cannot listen: %v", err)
	}
	f.Cleanup(func() { _ = l.Close() })
	return origin{l, f.T}
}

func (f *farm) config() Config {
	return Config{Host: "web.test", Port: strconv.Itoa(int(f.port)), Resolver: f.dns, ConnectTimeout: time.Minute}
}

// start returns a warm backend that has its addresses.
func (f *farm) start(c Config) *Backend {
	b := f.fixture.start(c)
	<-b.pool.ready
	if b.prober != nil {
		b.prober.follow() // in case the lookup fell between New and Warm
	}
	return b
}

// fetch makes n fetches, and returns the last digit of the address of each.
// Those whose digit is in broken answer 503.
func (f *farm) fetch(b *Backend, n int, broken string) (digits string) {
	f.Helper()
	for range n {
		conn, err := b.Connect(f.Context(), Dial{Repeatable: true})
		check(f.T, err)
		digit := lastDigit(conn)
		if strings.Contains(broken, digit) {
			conn.Answered(503)
		} else {
			conn.Answered(200)
		}
		conn.Recycle()
		digits += digit
	}
	return digits
}

func (f *farm) wantFetches(b *Backend, broken, want string) {
	f.Helper()
	if got := f.fetch(b, len(want), broken); got != want {
		f.Errorf("fetches went to %s, want %s", got, want)
	}
}

func lastDigit(conn *Conn) string {
	ip := conn.remote.Addr().String()
	return ip[len(ip)-1:]
}

// setTrials moves the next trial of every address that is set aside.
func setTrials(b *Backend, fromNow time.Duration) {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	for _, a := range b.pool.addresses() {
		a.until = time.Now().Add(fromNow)
	}
}

// slowTrials makes a period in which a test cannot run out.
func slowTrials(b *Backend) *Backend {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	for _, a := range b.pool.addresses() {
		a.period = maxAside
	}
	return b
}

const (
	saidAside = "an address of a backend is set aside"
	saidBack  = "an address of a backend is back"
)

func TestFetchesSpreadOverPooledConnections(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2", "127.0.0.3", "::1")
	for _, ip := range []string{"127.0.0.1", "127.0.0.2", "127.0.0.3"} {
		f.listen(ip)
	}
	b := f.start(f.config())
	f.wantFetches(b, "", "123123123")
	f.wantCounters(map[string]uint64{"MAIN.backend_conn": 3, "MAIN.backend_reuse": 6, "VBE.boot.web.addresses": 4})

	allocations := testing.AllocsPerRun(10, func() {
		a, _ := b.pool.choose(b.candidates(netip.AddrPort{}), true)
		a.waiting.Add(-1)
	})
	if allocations > 0 {
		t.Errorf("a choice allocates %v times", allocations)
	}
}

func TestRefusingAddressIsSetAsideAndReturns(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2", "127.0.0.3")
	f.listen("127.0.0.2")
	f.listen("127.0.0.3")
	b := slowTrials(f.start(f.config()))
	got := f.fetch(b, 21, "")
	if n := strings.Count(got, "2"); n < 10 || n > 11 {
		t.Errorf("fetches went to %s", got)
	}
	setTrials(b, 0)
	f.fetch(b, 3, "") // One is a trial, which fails and costs nothing.
	f.wantCounters(map[string]uint64{"MAIN.backend_fail": 0, "VBE.boot.web.set_aside": 1, "VBE.boot.web.addresses_usable": 2})
	if text := b.Report().DetailText; !strings.Contains(text, "  Address "+f.at("127.0.0.1").String()+" set aside: errno ") {
		t.Errorf("report:%s", text)
	}

	f.listen("127.0.0.1")
	setTrials(b, 0)
	if got := f.fetch(b, 9, ""); strings.Count(got, "1") != 3 {
		t.Errorf("fetches went to %s", got)
	}
	f.wantCounters(map[string]uint64{"VBE.boot.web.addresses_usable": 3})
	f.wantSaid(saidAside, saidBack)
}

func TestFailingAddressIsSetAside(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2")
	f.listen("127.0.0.1")
	f.listen("127.0.0.2")
	b := slowTrials(f.start(f.config()))
	f.wantFetches(b, "1", "1212")
	f.wantFetches(b, "", "12") // The count starts again.
	f.wantFetches(b, "1", "121212222")

	setTrials(b, 0)
	conn := f.connect(b)
	if lastDigit(conn) != "2" {
		t.Error("a request that cannot be repeated was the trial")
	}
	conn.Recycle()
	f.wantFetches(b, "1", "1222")
	setTrials(b, -maxAside)
	conn = f.connect(b)
	if lastDigit(conn) != "1" || conn.Reused() {
		t.Error("without repeatable requests there is no trial on a new connection")
	}
	conn.Answered(404)
	f.wantFetches(b, "", "2121")
	f.wantSaid(saidAside, saidBack)
}

func TestTrialsBackOff(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2")
	f.listen("127.0.0.2")
	b := f.start(f.config())
	for _, want := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
		f.fetch(b, 2, "")
		if got := b.State().Addresses[0].Aside.Period; got != want*time.Second {
			t.Fatalf("set aside for %v, want %d s", got, want)
		}
		setTrials(b, 0)
	}
}

func TestAddressesThatAllFailStayInUseAndReturnTogether(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2")
	f.listen("127.0.0.1")
	f.listen("127.0.0.2")
	b := slowTrials(f.start(f.config()))
	f.wantFetches(b, "12", "1212121212")
	if !b.Healthy() {
		t.Error("the backend is sick")
	}
	f.wantFetches(b, "", "121212")
}

func TestHangingAddressGetsNoMoreFetches(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2")
	f.listen("127.0.0.1")
	f.listen("127.0.0.2")
	b := f.start(f.config())
	hanging := f.connect(b)
	f.wantFetches(b, "", "2222")
	hanging.Piped()
	f.wantFetches(b, "", "1212")
	check(t, hanging.Close())
	for _, a := range b.pool.addresses() {
		if n := a.waiting.Load(); n != 0 {
			t.Errorf("%d fetches wait for %v", n, a)
		}
	}
}

func TestOneFamilyListens(t *testing.T) {
	for _, ip := range []string{"127.0.0.1", "::1"} {
		for _, preferIPv6 := range []string{"on", "off"} {
			t.Run(ip+" "+preferIPv6, func(t *testing.T) {
				f := newFarm(t)
				f.listen(ip)
				check(t, f.Params.Set("prefer_ipv6", preferIPv6))
				config := f.config()
				config.Host = "localhost"
				b := slowTrials(f.start(config))
				f.fetch(b, 10, "")
				f.wantCounters(map[string]uint64{"MAIN.backend_conn": 1})
				setTrials(b, 0)
				f.fetch(b, 10, "1") // Errors do not drive it to the other family for good.
				if f.connect(b).HasAlternative() {
					t.Error("a request would be repeated where nothing listens")
				}
				f.wantCounters(map[string]uint64{"MAIN.backend_fail": 0, "VBE.boot.web.fail": 0})
				f.wantSaid()
			})
		}
	}
}

func TestOtherFamilyIsTriedEarly(t *testing.T) {
	f := newFarm(t, "127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.4", "::1")
	p := f.start(f.config()).pool
	if order := p.dialOrder(p.addresses()[1], p.addresses()); len(order) != 5 || order[0] != p.addresses()[1] || !order[2].is6() {
		t.Errorf("order = %v", order)
	}
}

func TestFailedHandshakeMovesOn(t *testing.T) {
	f, cert := newFarm(t, "127.0.0.1", "127.0.0.2"), certtest.New(t, "web.test")
	plain, secure := f.listen("127.0.0.1"), f.listen("127.0.0.2")
	config := f.config()
	config.TLS = &TLS{Roots: cert.Roots}
	b := f.start(config)
	done := make(chan error)
	go func() {
		_ = plain.accept().Close()
		done <- tls.Server(secure.accept(), &tls.Config{Certificates: []tls.Certificate{cert.TLS}}).Handshake()
	}()
	f.wantFetches(b, "", "2")
	check(t, <-done)
	f.wantSaid(saidAside)
}
