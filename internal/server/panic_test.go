package server

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/listen"
	"cached/internal/txn"
)

const patience = 30 * time.Second

// A site is a fixture between a real listener and a real origin.
type site struct {
	*fixture
	listener *listen.Listener
}

func newSite(t *testing.T, origin http.HandlerFunc, hook func(txn.Sub, *txn.Context) txn.Action) *site {
	// With one connection, a fetch that keeps its own after a panic fails the next.
	return newSiteOf(t, origin, 1, hook)
}

func newSiteOf(t *testing.T, origin http.HandlerFunc, connections int, hook func(txn.Sub, *txn.Context) txn.Action) *site {
	server := httptest.NewServer(origin)
	t.Cleanup(server.Close)
	f := newFixture(t, "feature", "+http2", "timeout_idle", "1m", "connect_timeout", "1m")
	env := backend.Env{Params: f.env.Params, Stats: f.env.Stats, Pools: new(backend.Pools)}
	b := backend.New(backend.Config{Host: server.Listener.Addr().String(), MaxConnections: connections}, env)
	b.Warm()
	t.Cleanup(b.Close)
	f.backend, f.hook = &txn.Origin{Backend: b}, hook

	var sockets listen.Table
	check(t, sockets.OpenClients(listen.Spec{Endpoint: "127.0.0.1:0"}))
	listeners := sockets.Listeners(listen.Clients)
	var serving sync.WaitGroup
	serving.Go(func() { _ = f.Serve(listeners[0]) })
	t.Cleanup(func() {
		sockets.Close()
		serving.Wait()
	})
	return &site{f, listeners[0]}
}

// get fetches a whole body with status 200, on a connection of its own.
func (s *site) get(path string, http2 bool) error {
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP1(!http2)
	transport.Protocols.SetUnencryptedHTTP2(http2)
	defer transport.CloseIdleConnections()
	response, err := (&http.Client{Transport: transport, Timeout: patience}).Get("http://" + s.listener.Endpoint + path)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	_, err = io.Copy(io.Discard, response.Body)
	return err
}

func (s *site) wantPanic() {
	s.t.Helper()
	select {
	case report := <-s.panics:
		if !strings.Contains(report, "a bug") || !strings.Contains(report, "panic_test.go") {
			s.t.Errorf("the report names no cause or no place:\n%s", report)
		}
	case <-time.After(patience):
		s.t.Fatal("no panic was reported")
	}
}

// wantBroken checks that a client saw a failure, and not by running out of patience.
func (s *site) wantBroken(err error) {
	s.t.Helper()
	if timeout, ok := errors.AsType[net.Error](err); err == nil || ok && timeout.Timeout() {
		s.t.Errorf("the client of the panic got %v", err)
	}
}

func servePage(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/page" {
		fmt.Fprint(w, `<p><esi:include src="/"/>`)
	}
}

func urlOf(ctx *txn.Context) string {
	if ctx.Fetch != nil {
		return ctx.Fetch.Bereq.URL
	}
	return ctx.Req.URL
}

// awaitWaiter returns once a lookup waits for the transaction, if it has a fill.
func awaitWaiter(ctx *txn.Context) {
	// Requests and fetches both embed their task.
	fill := reflect.ValueOf(ctx.Host).Elem().FieldByName("Fill").Interface().(*cache.Fill)
	waited := func() bool { return fill == nil || fill.HasWaiters() }
	for deadline := time.Now().Add(patience); !waited() && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
}

func TestPanicInVCLCostsOneClient(t *testing.T) {
	for _, at := range []txn.Sub{txn.SubRecv, txn.SubMiss, txn.SubBackendFetch, txn.SubBackendResponse, txn.SubDeliver} {
		for way, path := range map[string]string{"HTTP1": "/", "HTTP2": "/", "ESI": "/page"} {
			t.Run(at.String()+"/"+way, func(t *testing.T) {
				var struck atomic.Bool
				reached := make(chan struct{})
				s := newSite(t, servePage, func(sub txn.Sub, ctx *txn.Context) txn.Action {
					if sub == at && urlOf(ctx) == "/" && !struck.Swap(true) {
						close(reached)
						awaitWaiter(ctx)
						panic("a bug")
					}
					if sub == txn.SubBackendResponse {
						ctx.Fetch.DoESI = true
					}
					return txn.Continue
				})
				victim := make(chan error, 1)
				go func() { victim <- s.get(path, way == "HTTP2") }()
				select {
				case <-reached:
				case <-time.After(patience):
					t.Fatalf("%s was not reached", at)
				}
				check(t, s.get("/", false))
				s.wantBroken(<-victim)
				s.wantPanic()
			})
		}
	}
}

func TestPanicResetsABodyWithoutFraming(t *testing.T) {
	s := newSite(t, servePage, func(sub txn.Sub, ctx *txn.Context) txn.Action {
		if sub == txn.SubDeliver && ctx.Req.ESILevel > 0 {
			panic("a bug")
		}
		if sub == txn.SubBackendResponse {
			ctx.Fetch.DoESI = true
		}
		return txn.Continue
	})
	conn, err := net.Dial("tcp", s.listener.Endpoint)
	check(t, err)
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	fmt.Fprint(conn, "GET /page HTTP/1.0\r\n\r\n")
	if text, err := io.ReadAll(conn); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("%q ended with %v, not with a reset", text, err)
	}
	s.wantPanic()
}

// brittleConn panics on reading an exclamation mark.
type brittleConn struct{ net.Conn }

func (c brittleConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 && p[0] == '!' {
		panic("a bug")
	}
	return n, err
}

func TestPanicInPipeEndsBothDirections(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, r *http.Request) {
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}, func(sub txn.Sub, _ *txn.Context) txn.Action {
		if sub == txn.SubRecv {
			return txn.ActionPipe
		}
		return txn.Continue
	})
	client, server := net.Pipe()
	defer client.Close()
	check(t, client.SetDeadline(time.Now().Add(patience)))
	s.Accept(s.listener, brittleConn{server})
	fmt.Fprint(client, plainRequest)
	in := bufio.NewReader(client)
	_, err := in.ReadString('\n')
	check(t, err)
	fmt.Fprint(client, "!")
	_, err = io.Copy(io.Discard, in)
	check(t, err)
	s.wantPanic()
}
