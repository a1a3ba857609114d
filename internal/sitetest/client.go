package sitetest

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"cached/internal/base/arena"
	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

const (
	defaultHost = "example.test"
	clientPort  = 50000
	// patience bounds an exchange, in which nothing has a reason to wait.
	patience = 30 * time.Second
)

type request struct {
	message
	method, url string
	from        netip.AddrPort
}

// wire returns the request as a client sends it. An https URL comes through a proxy that ends TLS.
func (r *request) wire() string {
	host, target := defaultHost, r.url
	if _, rest, absolute := strings.Cut(r.url, "://"); absolute && !strings.HasPrefix(r.url, "/") {
		at := strings.IndexAny(rest+"/", "/?")
		host, target = rest[:at], "/"+strings.TrimPrefix(rest[at:], "/")
	}
	body := strings.Join(r.body, "\n")
	var text strings.Builder
	fmt.Fprintf(&text, "%s %s HTTP/1.1\r\n", r.method, target)
	usual := func(name, value string, applies bool) {
		if applies && !r.header.Has(name) {
			fmt.Fprintf(&text, "%s: %s\r\n", name, value)
		}
	}
	usual("Host", host, true)
	usual(txn.ForwardedProto, "https", strings.HasPrefix(r.url, "https:"))
	usual("Content-Length", fmt.Sprint(len(body)), body != "")
	r.writeFields(&text)
	return text.String() + "\r\n" + body
}

// An exchange is a request and all that came of it.
type exchange struct {
	request  *request
	response *http.Response
	body     string
	handling stats.Handling
	fetches  []fetched
	// why says what decided the handling.
	why string
}

// A clientConn is the server's end of a pipe, with the addresses of a connection.
type clientConn struct {
	net.Conn
	from netip.AddrPort
}

var serverAddress = netip.MustParseAddrPort("127.0.0.1:80")

func (c clientConn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.from) }
func (c clientConn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(serverAddress) }

// send returns once the request has ended, with any fetch in the background.
func (s *site) send(r *request) error {
	x := &exchange{request: r, why: describe(s.explain(r))}
	ours, theirs := net.Pipe()
	s.server.Accept(newListener(), clientConn{theirs, r.from})
	err := x.run(ours)
	select {
	case x.handling = <-s.handled:
	case <-time.After(patience):
		err = cmp.Or(err, http.ErrHandlerTimeout)
	}
	s.proxy.Wait()
	x.fetches = s.origin.take()
	if x.handling == stats.HandlingMiss && x.response != nil && x.response.StatusCode >= http.StatusInternalServerError {
		x.why = describe(s.explain(r)) // which now knows why the fetch failed
	}
	select {
	case report := <-s.panics:
		return fmt.Errorf("%s %s caused a panic: %s", r.method, r.url, report)
	default:
	}
	if err != nil {
		return fmt.Errorf("%s %s got no whole response: %w", r.method, r.url, err)
	}
	s.last = x
	return nil
}

func (x *exchange) run(conn net.Conn) (err error) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(patience))                // A pipe always takes one.
	go func() { _, _ = io.WriteString(conn, x.request.wire()) }() // The response may come before all is read.
	response, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: x.request.method})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	x.response = response
	body := io.Reader(x.response.Body)
	if x.response.Header.Get("Content-Encoding") == "gzip" && x.response.Body != http.NoBody {
		if body, err = gzip.NewReader(body); err != nil {
			return err
		}
	}
	text, err := io.ReadAll(body)
	x.body = string(text)
	return err
}

func newListener() *listen.Listener { return &listen.Listener{Name: "a0", Endpoint: ":80"} }

// explain says beforehand what will decide the request, for the report of a mismatch.
func (s *site) explain(r *request) (proxy.Explanation, error) {
	var reader http1.Reader
	var head http1.Head
	reader.Reset(strings.NewReader(r.wire()))
	params := s.env.Params.Values()
	_, err := reader.ReadRequest(&head, new(arena.Arena), http1.Limits{HeadBytes: params.HTTPReqSize, LineBytes: params.HTTPReqHdrLen, Fields: params.HTTPMaxHdr})
	if err == nil {
		err = http1.ToOriginForm(&head)
	}
	if err != nil {
		return proxy.Explanation{}, err
	}
	return s.proxy.Explain(s.env.Alive, &head, &listen.Peer{Remote: r.from, Client: r.from, Local: serverAddress, Server: serverAddress, FD: -1, Listener: newListener()}), nil
}

func describe(e proxy.Explanation, refusal error) string {
	if refusal != nil {
		return "refused: " + refusal.Error()
	}
	why := []byte(e.Handling.String())
	if e.Reason != "" {
		why = fmt.Appendf(why, " (%s)", e.Reason)
	}
	switch {
	case e.Failure != "":
		why = append(why, ", because VCL failed: "+e.Failure...)
	case e.Unstored != nil:
		why = e.Unstored.AppendTo(append(why, ", because the last response was not stored: "...))
	case e.Handling != stats.HandlingHit && e.Handling != stats.HandlingMiss && e.By.Statement != nil:
		why = e.By.Cite().AppendTo(append(why, " at "...))
	}
	return string(why)
}
