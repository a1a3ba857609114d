package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/test/certtest"
	"cached/internal/test/txlogtest"
	"cached/internal/test/watch"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is the part of a daemon that backends need.
type fixture struct {
	*testing.T
	Env
	records *txlogtest.Recorder
	said    *watch.Transcript // the daemon's log
}

// wantSaid checks the messages in the daemon's log.
func (f *fixture) wantSaid(want ...string) {
	f.Helper()
	var got []string
	defer func() {
		if !slices.Equal(got, want) {
			f.Errorf("the log has %q, want %q", got, want)
		}
	}()
	watch.Until(f.T, "the log is written", func() bool {
		got = nil
		for _, m := range regexp.MustCompile(`msg="(.*?)"`).FindAllStringSubmatch(f.said.String(), -1) {
			got = append(got, m[1])
		}
		return len(got) >= len(want)
	})
}

func newFixture(t *testing.T) *fixture {
	records, said := new(txlogtest.Recorder), new(watch.Transcript)
	return &fixture{t, Env{VCL: "boot", Params: param.NewTable(), Stats: stats.NewRegistry(), Log: txlog.New(records), Logger: slog.New(slog.NewTextHandler(said, nil)), Pools: new(Pools)}, records, said}
}

// start returns a warm backend named "web".
func (f *fixture) start(c Config) *Backend {
	c.Name = "web"
	b := New(c, f.Env)
	b.Warm()
	f.Cleanup(b.Close)
	return b
}

func (f *fixture) connect(b *Backend) *Conn {
	f.Helper()
	conn, err := b.Connect(f.Context(), Dial{})
	check(f.T, err)
	f.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (f *fixture) wantCounters(want map[string]uint64) {
	f.Helper()
	for name, value := range want {
		if samples := must(f.Stats.Snapshot(name)); len(samples) != 1 || samples[0].Value != value {
			f.Errorf("%s = %v, want %d", name, samples, value)
		}
	}
}

// origin is a listener whose connections the test takes one by one.
type origin struct {
	net.Listener
	t *testing.T
}

func newOrigin(t *testing.T, network, address string) origin {
	l := must(net.Listen(network, address))
	t.Cleanup(func() { _ = l.Close() })
	return origin{l, t}
}

func newTCPOrigin(t *testing.T) origin { return newOrigin(t, "tcp", "127.0.0.1:0") }

func newUnixOrigin(t *testing.T) origin {
	dir := must(os.MkdirTemp("", "sock")) // t.TempDir may be too long for a socket.
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	return newOrigin(t, "unix", filepath.Join(dir, "s"))
}

func (o origin) config() Config {
	if o.Addr().Network() == "unix" {
		return Config{Path: o.Addr().String()}
	}
	return Config{Host: o.Addr().String()}
}

func (o origin) accept() net.Conn {
	conn := must(o.Accept())
	check(o.t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	o.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// untilClosed returns what the backend sends before it closes the connection.
func untilClosed(conn net.Conn) string { return string(must(io.ReadAll(conn))) }

func TestNewestConnectionIsReused(t *testing.T) {
	for _, o := range []origin{newTCPOrigin(t), newUnixOrigin(t)} {
		f := newFixture(t)
		b := f.start(o.config())
		older, newer := f.connect(b), f.connect(b)
		older.Recycle()
		newer.Recycle()
		if got := f.connect(b); got != newer || !got.Reused() {
			t.Error("the newest connection was not reused")
		}
		fresh := must(b.Connect(t.Context(), Dial{Fresh: true}))
		if fresh.Reused() {
			t.Error("Fresh took an idle connection")
		}
		check(t, errors.Join(fresh.Close(), fresh.Close()))
		b.Account(Traffic{ReqHeader: 7, PipeIn: 9})
		f.wantCounters(map[string]uint64{
			"MAIN.backend_conn": 3, "MAIN.backend_reuse": 1, "MAIN.backend_recycle": 2, "MAIN.n_backend": 1,
			"VBE.boot.web.req": 4, "VBE.boot.web.conn": 1, "VBE.boot.web.bereq_hdrbytes": 7, "VBE.boot.web.pipe_in": 9,
		})
	}
}

func TestSpoiledConnectionIsNotReused(t *testing.T) {
	for name, spoil := range map[string]func(net.Conn){
		"closed":  func(c net.Conn) { _ = c.Close() },
		"chatter": func(c net.Conn) { must(io.WriteString(c, "HTTP/1.1 408 Timeout\r\n\r\n")) },
	} {
		f, o := newFixture(t), newTCPOrigin(t)
		b := f.start(o.config())
		conn := f.connect(b)
		conn.Recycle()
		spoil(o.accept())
		watch.Until(t, "the socket shows it", func() bool { return !conn.isReusable() })
		if f.connect(b).Reused() {
			t.Errorf("%s: reused", name)
		}
	}
}

func TestSurplusBytesPreventRecycling(t *testing.T) {
	f, o := newFixture(t), newTCPOrigin(t)
	conn := f.connect(f.start(o.config()))
	server := o.accept()
	must(io.WriteString(server, "x"))
	check(t, conn.Reader.Await())
	conn.Recycle()
	untilClosed(server)
}

func TestIdleTimeout(t *testing.T) {
	f, o := newFixture(t), newTCPOrigin(t)
	conn := f.connect(f.start(o.config()))
	conn.Recycle()
	check(t, f.Params.Set("backend_idle_timeout", "1"))
	untilClosed(o.accept())
}

func TestConnectionsOutliveTheirVCL(t *testing.T) {
	f, o := newFixture(t), newTCPOrigin(t)
	old := f.start(o.config())
	f.connect(old).Recycle()
	f.VCL = "next"
	next := f.start(o.config())
	old.Close()
	if samples := must(f.Stats.Snapshot("VBE.boot.*")); len(samples) > 0 {
		t.Errorf("a closed backend has counters: %v", samples)
	}
	conn := f.connect(next)
	if !conn.Reused() {
		t.Error("the new VCL did not get the idle connection")
	}
	conn.Recycle()
	f.Pools.CloseIdle()
	untilClosed(o.accept())

	conn = f.connect(next)
	next.Close()
	conn.Recycle()
	untilClosed(o.accept())
	f.wantCounters(map[string]uint64{"MAIN.n_backend": 0})
}

func TestMaxConnectionsHoldsUnderABurst(t *testing.T) {
	f, config := newFixture(t), newTCPOrigin(t).config()
	config.MaxConnections = 3
	b := f.start(config)
	opened := make(chan *Conn, 20)
	var fetches sync.WaitGroup
	for range cap(opened) {
		fetches.Go(func() {
			if conn, err := b.Connect(t.Context(), Dial{}); err == nil {
				opened <- conn
			} else if !errors.Is(err, ErrBusy) || err.Error() != "backend web: busy (max_connections of 3 reached)" {
				t.Error(err)
			}
		})
	}
	fetches.Wait()
	close(opened)
	f.wantCounters(map[string]uint64{"VBE.boot.web.conn": 3, "VBE.boot.web.busy": 17, "MAIN.backend_busy": 17})
	for conn := range opened {
		conn.Recycle()
	}
	f.connect(b)
}

func TestAdminHealth(t *testing.T) {
	f := newFixture(t)
	b := f.start(newTCPOrigin(t).config())
	b.SetAdminHealth(Sick)
	if _, err := b.Connect(t.Context(), Dial{}); !errors.Is(err, ErrUnhealthy) || b.Report().Admin != "sick" {
		t.Errorf("Connect = %v, report %+v", err, b.Report())
	}
	b.SetAdminHealth(Auto)
	f.connect(b)
	f.wantCounters(map[string]uint64{"VBE.boot.web.unhealthy": 1, "MAIN.backend_unhealthy": 1})
}

func TestRefusalIsHeldDown(t *testing.T) {
	f, o := newFixture(t), newUnixOrigin(t)
	o.Listener.(*net.UnixListener).SetUnlinkOnClose(false)
	check(t, o.Close())
	check(t, f.Params.Set("backend_remote_error_holddown", "100"))
	b := f.start(o.config())
	for i := range 3 {
		_, err := b.Connect(t.Context(), Dial{})
		if !errors.Is(err, syscall.ECONNREFUSED) || !strings.HasPrefix(err.Error(), "backend web: fail errno ") ||
			strings.HasSuffix(err.Error(), "within backend_remote_error_holddown") != (i > 0) {
			t.Errorf("Connect = %v", err)
		}
	}
	f.wantCounters(map[string]uint64{"VBE.boot.web.fail_econnrefused": 1, "VBE.boot.web.helddown": 2, "MAIN.backend_fail": 3})
}

func TestPreambleAndProxyHeader(t *testing.T) {
	for _, c := range []struct {
		version      int
		client, want string
	}{
		{1, "1.2.3.4:5", "PROXY TCP4 1.2.3.4 6.7.8.9 5 10\r\n"},
		{1, "[a::b]:5", "PROXY TCP6 a::b ::ffff:6.7.8.9 5 10\r\n"},
		{2, "1.2.3.4:5", "\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c\x01\x02\x03\x04\x06\x07\x08\x09\x00\x05\x00\x0a"},
	} {
		f, o := newFixture(t), newTCPOrigin(t)
		config := o.config()
		config.ProxyHeader, config.Preamble = c.version, []byte("hello ")
		dial := Dial{Client: netip.MustParseAddrPort(c.client), Server: netip.MustParseAddrPort("6.7.8.9:10")}
		conn := must(f.start(config).Connect(t.Context(), dial))
		size := conn.ProxyHeaderBytes()
		conn.Recycle()
		if got := untilClosed(o.accept()); got != "hello "+c.want || size != len(c.want) {
			t.Errorf("sent %q, counted %d", got, size)
		}
	}
}

func TestTLS(t *testing.T) {
	cert, other := certtest.New(t, "shop.test"), certtest.New(t, "shop.test")
	for _, c := range []struct {
		host, wantSNI, wantErr string
		tls                    TLS
	}{
		{host: "shop.test:8443", wantSNI: "shop.test", tls: TLS{Roots: cert.Roots}},
		{host: "shop.test", tls: TLS{Roots: cert.Roots, NoSNI: true}},
		{host: "shop.test", wantErr: "unknown authority", tls: TLS{Roots: other.Roots}},
		{host: "shop.test", wantErr: "unknown authority", tls: TLS{Roots: other.Roots, SkipVerifyHost: true}},
		{host: "evil.test", wantErr: "not evil.test", tls: TLS{Roots: cert.Roots}},
		{host: "evil.test", wantErr: "not evil.test", tls: TLS{Roots: cert.Roots, NoSNI: true}},
		{host: "evil.test", wantSNI: "evil.test", tls: TLS{Roots: cert.Roots, SkipVerifyHost: true}},
		{host: "evil.test", wantSNI: "evil.test", tls: TLS{Roots: other.Roots, SkipVerifyPeer: true}},
	} {
		f, o := newFixture(t), newTCPOrigin(t)
		config := o.config()
		config.HostHeader, config.TLS = c.host, &c.tls
		b := f.start(config)
		accepted := make(chan *tls.Conn, 1)
		go func() {
			server := tls.Server(o.accept(), &tls.Config{Certificates: []tls.Certificate{cert.TLS}})
			_ = server.Handshake()
			accepted <- server
		}()
		conn, err := b.Connect(t.Context(), Dial{})
		server := <-accepted
		if c.wantErr != "" {
			if err == nil || !strings.Contains(err.Error(), c.wantErr) {
				t.Errorf("%+v: Connect = %v", c, err)
			}
			continue
		}
		check(t, err)
		if got := server.ConnectionState().ServerName; got != c.wantSNI {
			t.Errorf("%+v: SNI %q", c, got)
		}

		// The second reply leaves a byte inside the TLS layer.
		for _, reply := range []string{"a", "bc"} {
			must(io.WriteString(server, reply))
			must(conn.Read(make([]byte, 1)))
			conn.Recycle()
			if reply == "a" && f.connect(b) != conn {
				t.Fatal("a TLS connection was not reused")
			}
		}
		untilClosed(server)
	}
}

// mockDNS gives every name the same answer. With none, lookups fail.
type mockDNS struct {
	answer  atomic.Pointer[[]netip.Addr]
	lookups atomic.Int64
}

func (m *mockDNS) set(ips ...string) *mockDNS {
	var addrs []netip.Addr
	for _, ip := range ips {
		addrs = append(addrs, netip.MustParseAddr(ip))
	}
	m.answer.Store(&addrs)
	return m
}

func (m *mockDNS) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	m.lookups.Add(1)
	if addrs := *m.answer.Load(); addrs != nil {
		return addrs, nil
	}
	return nil, &net.DNSError{Name: host, Err: "no such host"}
}

func TestCheck(t *testing.T) {
	file := filepath.Join(t.TempDir(), "f")
	check(t, os.WriteFile(file, nil, 0o600))
	for _, config := range []Config{{Host: "web.test", Port: "http", Resolver: new(mockDNS).set("127.0.0.1", "127.0.0.2")}, newUnixOrigin(t).config()} {
		check(t, config.Check(t.Context()))
	}
	for want, config := range map[string]Config{
		"could not be resolved": {Host: "web.test", Resolver: new(mockDNS).set()},
		"no such host":          {Host: "192.0.2.300", Resolver: new(mockDNS).set()},
		"lacks ']'":             {Host: "[::1"},
		`port "x y"`:            {Host: "127.0.0.1", Port: "x y"},
		"absolute path":         {Path: "s"},
		"Not a socket":          {Path: file},
		"Cannot stat":           {Path: file + "-missing"},
	} {
		err := config.Check(t.Context())
		if _, mayResolve := errors.AsType[UnresolvedError](err); mayResolve != (config.Host == "web.test") {
			t.Errorf("%q: Check = %#v", config.Host, err)
		}
		if _, warning := errors.AsType[*Warning](err); err == nil || !strings.Contains(err.Error(), want) || warning != (want == "Cannot stat") {
			t.Errorf("Check = %#v, want %q", err, want)
		}
	}
}
