package fetch_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"cached/internal/daemon"
	"cached/internal/engine"
	"cached/internal/listen"
	"cached/internal/param"
	"cached/internal/test/watch"
)

// twoAddresses gives every name 127.0.0.1 and 127.0.0.2, once it is up.
type twoAddresses struct{ up atomic.Bool }

func (r *twoAddresses) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if !r.up.Load() {
		return nil, &net.DNSError{Name: host, Err: "no such host", IsNotFound: true}
	}
	return []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2")}, nil
}

// site is a daemon started with -b app.test:PORT before that name exists. The second
// address answers "good", and the first is the test's.
type site struct {
	t      *testing.T
	client *http.Client
	dns    twoAddresses
	asked  atomic.Int64 // requests to the first address
	pages  int
}

func newSite(t *testing.T, first http.HandlerFunc) *site {
	s := &site{t: t}
	serve := func(address string, handler http.HandlerFunc) (port int) {
		l, err := net.Listen("tcp", address)
		if err != nil {
			t.Skipf("cannot listen: %v", err)
		}
		server := &http.Server{Handler: handler}
		go func() { _ = server.Serve(l) }()
		t.Cleanup(func() { _ = server.Close() })
		return l.Addr().(*net.TCPAddr).Port
	}
	port := serve("127.0.0.1:0", func(w http.ResponseWriter, r *http.Request) {
		s.asked.Add(1)
		first(w, r)
	})
	serve(fmt.Sprint("127.0.0.2:", port), func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "good") })

	params := param.NewTable()
	for name, value := range map[string]string{"resolve_later": "on", "vsl_space": "1m"} {
		s.check(params.Set(name, value))
	}
	stores, err := engine.ParseStores(nil, 8<<20)
	s.check(err)
	dir, err := os.MkdirTemp("", "sock") // t.TempDir may be too long for a socket.
	s.check(err)
	t.Cleanup(func() { s.check(os.RemoveAll(dir)) })
	socket := filepath.Join(dir, "http")
	d, err := daemon.Open(t.Context(), daemon.Config{
		Params: params, Stores: stores, Logger: slog.New(slog.DiscardHandler), WorkDir: t.TempDir(),
		Listen: []listen.Spec{{Endpoint: socket}}, Backend: fmt.Sprint("app.test:", port), Resolver: &s.dns,
	})
	s.check(err)
	t.Cleanup(d.Close)
	s.check(d.Start(t.Context()))
	s.client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", socket)
	}}}
	return s
}

func (s *site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// ask returns the status for a page that is not cached.
func (s *site) ask(method string) int {
	s.t.Helper()
	s.pages++
	request, err := http.NewRequestWithContext(s.t.Context(), method, fmt.Sprint("http://shop.test/", s.pages), strings.NewReader(""))
	s.check(err)
	response, err := s.client.Do(request)
	s.check(err)
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	s.check(err)
	return response.StatusCode
}

// resolve lets the name exist, and waits until a request has reached the first address.
func (s *site) resolve(method string) (status int) {
	s.dns.up.Store(true)
	watch.Until(s.t, "the name is in use", func() bool {
		status = s.ask(method)
		return s.asked.Load() > 0
	})
	return status
}

func (s *site) countFailures(n int) (failures int) {
	for range n {
		if s.ask(http.MethodGet) != http.StatusOK {
			failures++
		}
	}
	return failures
}

func hangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func TestNameResolvesLaterAndRequestsSpread(t *testing.T) {
	s := newSite(t, func(http.ResponseWriter, *http.Request) {})
	if status := s.ask(http.MethodGet); status != http.StatusServiceUnavailable {
		t.Errorf("status %d without an address", status)
	}
	s.resolve(http.MethodGet)
	if failures := s.countFailures(29); failures > 0 || s.asked.Load() != 15 {
		t.Errorf("%d failures, and %d of 30 requests at one address", failures, s.asked.Load())
	}
}

func TestAddressThatAnswersErrorsIsSetAside(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	s.resolve(http.MethodGet)
	// Two more set it aside. On a slow machine there is time for trials.
	if failures := s.countFailures(29); failures < 2 || failures > 6 {
		t.Errorf("%d failures", failures)
	}
}

func TestUnansweredRequestMovesToAnotherAddress(t *testing.T) {
	s := newSite(t, hangUp)
	if status, failures := s.resolve(http.MethodGet), s.countFailures(29); status != http.StatusOK || failures > 0 || s.asked.Load() > 7 {
		t.Errorf("status %d, then %d failures, with %d requests at the bad address", status, failures, s.asked.Load())
	}
}

func TestUnansweredPostIsNotRepeated(t *testing.T) {
	if status := newSite(t, hangUp).resolve(http.MethodPost); status != http.StatusServiceUnavailable {
		t.Errorf("status %d", status)
	}
}
