package programs_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cached/internal/test/e2e"
	"cached/internal/test/rig"
)

// reset ends a connection as a crashed machine's successor would.
func reset(conn net.Conn) {
	_ = conn.(*net.TCPConn).SetLinger(0)
	conn.Close()
}

func (s *site) send(t *testing.T, url string) net.Conn {
	t.Helper()
	return dial(t, "tcp", s.Listeners["http"], "GET "+url+" HTTP/1.1\r\nHost: h\r\n\r\n")
}

// outcome reads a response as "status body", which ends in "cut" if it broke off.
func outcome(t *testing.T, conn net.Conn, afterHead func()) string {
	t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	check(t, err)
	defer response.Body.Close()
	if afterHead(); response.StatusCode != http.StatusOK {
		return response.Status
	}
	body, err := io.ReadAll(response.Body)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return "200 cut"
	}
	check(t, err)
	return "200 " + string(body)
}

func wantOutcome(t *testing.T, conn net.Conn, want string) {
	t.Helper()
	if got := outcome(t, conn, func() {}); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// awaitAbove returns a counter's value once that is above the floor.
func (s *site) awaitAbove(t *testing.T, counter string, floor uint64) (value uint64) {
	t.Helper()
	check(t, e2e.Eventually(func() (err error) {
		if value, err = s.Counter(counter); err == nil && value <= floor {
			err = fmt.Errorf("%s is only %d", counter, value)
		}
		return err
	}))
	return value
}

func TestOriginThatResetsCostsOneFetch(t *testing.T) {
	t.Parallel()
	const failed = "503 Backend fetch failed"
	cases := map[string]struct{ sent, want string }{
		"/silent":   {"", failed},
		"/head":     {"HTTP/1.1 200 OK\r\nContent-", failed},
		"/sized":    {"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf", "200 cut"},
		"/chunked":  {"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", "200 cut"},
		"/unframed": {"HTTP/1.1 200 OK\r\n\r\nhalf", "200 cut"}, // which a plain close would make whole
	}
	var broken atomic.Bool
	headArrived := make(chan struct{}, len(cases))
	s := startSite(t, rig.Tested, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !broken.Swap(false) {
			w.Header().Set("Connection", "close") // A reset on a pooled connection would be retried.
			fmt.Fprint(w, "whole")
			return
		}
		conn, _, _ := w.(http.Hijacker).Hijack()
		defer reset(conn)
		c := cases[r.URL.Path]
		if fmt.Fprint(conn, c.sent); c.want != failed {
			<-headArrived
		}
	}), "")
	for url, c := range cases {
		broken.Store(true)
		got := outcome(t, s.send(t, url), func() {
			if c.want != failed {
				headArrived <- struct{}{}
			}
		})
		if got != c.want {
			t.Errorf("%s: got %q, want %q", url, got, c.want)
		}
		wantOutcome(t, s.send(t, url), "200 whole")
	}
}

func TestOriginThatTakesNoUploadTimesOut(t *testing.T) {
	t.Parallel()
	done := make(chan struct{})
	defer close(done)
	s := startSite(t, rig.Tested, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-done }), "",
		"-p", "first_byte_timeout=0.1", "-p", "between_bytes_timeout=0.1")
	conn := dial(t, "tcp", s.Listeners["http"], "PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: 32000000\r\n\r\n")
	_, err := io.WriteString(conn, strings.Repeat("x", 32_000_000)) // more than the sockets on its way hold
	check(t, err)
	wantOutcome(t, conn, "503 Backend fetch failed")
}

// The client whose miss started the fetch vanishes, and one that waits for it closes its sending side.
func TestHalfOpenClientsCostNobodyElse(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	var fetches atomic.Int32
	fetching, answer := make(chan struct{}), make(chan struct{})
	s := startSite(t, rig.Tested, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/shared" && fetches.Add(1) == 1 {
			close(fetching)
			select {
			case <-answer:
			case <-r.Context().Done():
			}
			fmt.Fprint(w, strings.Repeat("x", size))
		}
	}), "")
	first := s.send(t, "/shared")
	<-fetching
	halfClosed, patient := s.send(t, "/shared"), s.send(t, "/shared")
	check(t, halfClosed.(*net.TCPConn).CloseWrite())
	s.awaitAbove(t, "busy_sleep", 1)
	reset(first)
	wantOutcome(t, s.send(t, "/other"), "200 ") // while the origin hangs

	close(answer)
	for _, conn := range []net.Conn{halfClosed, patient} {
		if got := outcome(t, conn, func() {}); len(got) != len("200 ")+size {
			t.Errorf("got %.20q, of %d bytes", got, len(got))
		}
	}
	s.awaitAbove(t, "sc_rem_close", 1)
	if n := fetches.Load(); n != 1 {
		t.Errorf("the page was fetched %d times", n)
	}
}

// trickle is a body without an end.
type trickle struct{}

func (trickle) Read(p []byte) (int, error) {
	time.Sleep(5 * time.Millisecond)
	return copy(p, "x"), nil
}

// The script http-slow-upload has the same for HTTP/1, with a client that waits for the fetch.
func TestHTTP2ClientCannotTrickleIntoASharedFetch(t *testing.T) {
	t.Parallel()
	s := startSite(t, rig.Tested, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }),
		"sub vcl_recv { return (hash); }\nsub vcl_backend_fetch { return (fetch); }", "-p", "feature=+http2", "-p", "first_byte_timeout=0.1")
	response, err := http2Client(t).Post("http://"+s.Listeners["http"], "text/plain", trickle{})
	check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("got %s", response.Status)
	}
}
