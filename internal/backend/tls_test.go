package backend

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"cached/internal/test/certtest"
	"cached/internal/test/watch"
)

// serveTLS shakes hands on the origin's next connection. A close without an alert is an error there too.
func serveTLS(t *testing.T, o origin) (Config, <-chan *tls.Conn) {
	cert, config := certtest.New(t, "shop.test"), o.config()
	config.HostHeader, config.TLS = "shop.test", &TLS{Roots: cert.Roots}
	accepted := make(chan *tls.Conn, 1)
	go func() {
		server := tls.Server(strictSocket{o.accept()}, &tls.Config{Certificates: []tls.Certificate{cert.TLS}})
		_ = server.Handshake() // The other side reports it.
		accepted <- server
	}()
	return config, accepted
}

func TestTLSEndsOnlyWithAnAlert(t *testing.T) {
	for want, ending := range map[error]func(*tls.Conn) net.Conn{
		nil:               func(server *tls.Conn) net.Conn { return server },
		errNoClosureAlert: (*tls.Conn).NetConn,
	} {
		f := newFixture(t)
		config, accepted := serveTLS(t, newTCPOrigin(t))
		conn, server := f.connect(f.start(config)), <-accepted
		must(io.WriteString(server, "a body"))
		check(t, ending(server).Close())
		if body, err := io.ReadAll(conn); string(body) != "a body" || !errors.Is(err, want) {
			t.Errorf("read %q and then %v, want %v", body, err, want)
		}
	}
}

func TestTLSIsClosedWithAnAlert(t *testing.T) {
	for _, idle := range []bool{false, true} {
		f := newFixture(t)
		config, accepted := serveTLS(t, newTCPOrigin(t))
		conn, server := f.connect(f.start(config)), <-accepted
		if idle {
			conn.Recycle()
			f.Pools.CloseIdle()
		} else {
			check(t, conn.Close())
		}
		if _, err := io.ReadAll(server); err != nil {
			t.Errorf("idle %t: the origin read %v", idle, err)
		}
	}
}

func TestProbeNeedsNoClosureAlert(t *testing.T) {
	config, accepted := serveTLS(t, newTCPOrigin(t))
	config.Probe = &Probe{Request: "?", Timeout: time.Minute, Interval: time.Hour, Window: 1, Threshold: 1}
	b := newFixture(t).start(config)
	server := <-accepted
	must(server.Read(make([]byte, 1)))
	must(io.WriteString(server, "HTTP/1.0 200 OK\r\n\r\n"))
	check(t, server.NetConn().Close())
	watch.Until(t, "the backend is healthy", b.Healthy)
}
