package cli_test

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"cached/cli"
	"cached/proto"
)

const smuggled = "\r\necho x\r\n"

func TestHTTPRunsNothing(t *testing.T) {
	f := newFixture(withoutSecret)
	address := f.serve(t)
	for _, opening := range []string{
		"POST / HTTP/1.1", "OPTIONS * HTTP/1.1", "CONNECT a:1 HTTP/1.1", "GET http://a/ HTTP/1.0", `GET /"\q b HTTP/1.1`,
		"PRI * HTTP/2.0\r\n\r\nSM\r\n", "\x16\x03\x01", "\r\nGET / HTTP/1.1",
		"echo /x HTTP/1.1", "echo x HTTP/1.1", "connect a:1 HTTP/1.1", "M3.x\t/\tHTTP/1.1", "GET /" + strings.Repeat("x", 100_000) + " HTTP/1.1",
		// A line ending in the URL.
		"GET /", "get /", "M3 *", "GET a+b://c", "GET\r\nHost: a",
		// Something else comes first.
		"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nPOST / HTTP/1.1", "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00POST / HTTP/1.1",
	} {
		p := dial(t, address)
		p.write(opening + smuggled)
		if replies, err := io.ReadAll(p); err != nil || !strings.HasSuffix(string(replies), "not an HTTP server.\n\n") {
			t.Errorf("%.80q: %v, after %q", opening, err, replies)
		}
		p.Close()
	}
	p := dial(t, address)
	p.expect("GET /"+strings.Repeat("x", proto.MaxLine)+" HTTP/1.1"+smuggled, 100,
		unknown+"Syntax Error: request line too long: the limit is 16777216 bytes\n")
	p.expectClosed()
	if n := f.echoes.Load(); n != 0 || strings.Contains(f.log.String(), "xxx") {
		t.Errorf("%d commands ran, and the log has\n%.500s", n, f.log.String())
	}
}

func TestCommandsThatResembleHTTP(t *testing.T) {
	address := newFixture(withoutSecret).serve(t)
	dial(t, address).expect("echo obj.http.p == HTTP/1.1", 200, "obj.http.p|==|HTTP/1.1")
	dial(t, address).expect("echo /path", 200, "/path")
	p := dial(t, address)
	p.expect("ban.mistyped /path", 101, unknown)
	p.expect("echo x", 200, "x")
	p.expect("echo / HTTP/1.1", 200, "/|HTTP/1.1")
}

// recorder keeps what a client sends first, and then fails it.
type recorder struct {
	net.Conn
	sent strings.Builder
}

func (r *recorder) Write(p []byte) (int, error) {
	r.sent.Write(p)
	return 0, errors.ErrUnsupported
}

func TestRealClientsRunNothing(t *testing.T) {
	var hello recorder
	_ = tls.Client(&hello, &tls.Config{ServerName: "a", NextProtos: []string{smuggled}}).Handshake()
	openings := []string{hello.sent.String()}
	for _, method := range []string{http.MethodPost, "BAN", "echo", "-echo"} {
		request, err := http.NewRequest(method, "http://a/", strings.NewReader(smuggled))
		var wire strings.Builder
		if err != nil || request.Write(&wire) != nil {
			t.Fatal(method, err)
		}
		openings = append(openings, wire.String())
	}
	for _, adjust := range []func(*cli.Config){func(*cli.Config) {}, withoutSecret} {
		f := newFixture(adjust)
		address := f.serve(t)
		for _, opening := range openings {
			p := dial(t, address)
			if reply := p.ask(opening); reply.Status != proto.StatusUnknown || !strings.Contains(opening, smuggled) {
				t.Errorf("%.40q: %v", opening, reply)
			}
			p.expectClosed()
		}
		if n := f.echoes.Load(); n != 0 {
			t.Errorf("%d commands ran", n)
		}
	}
}
