package programs_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"cached/internal/test/e2e"
	"cached/internal/test/rig"
)

// dial connects, sends a request as it is, and reads nothing.
func dial(t *testing.T, network, address, request string) net.Conn {
	t.Helper()
	conn, err := net.Dial(network, address)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(e2e.Patience)))
	_, err = io.WriteString(conn, request)
	check(t, err)
	return conn
}

func http2Client(t *testing.T) *http.Client {
	transport := &http.Transport{Protocols: new(http.Protocols), DisableCompression: true}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: e2e.Patience}
}

func TestCutBodyWithoutFramingEndsInAnError(t *testing.T) {
	t.Parallel()
	started := make(chan struct{})
	s := startSite(t, rig.Tested, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "the first half")
		w.(http.Flusher).Flush()
		<-started
		panic(http.ErrAbortHandler)
	}), "")
	response, err := http.ReadResponse(bufio.NewReader(dial(t, "tcp", s.Listeners["http"], "GET / HTTP/1.0\r\n\r\n")), nil)
	close(started)
	check(t, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("the body %q ended with %v, not with a reset", body, err)
	}
}

func TestStalledPageHoldsUpNoFragment(t *testing.T) {
	t.Parallel()
	// The text between includes is short, so the client stalls just as a fragment is to be fetched.
	var page strings.Builder
	for n := range 200 {
		fmt.Fprintf(&page, `<p>%s<esi:include src="/%d"/>`, strings.Repeat("x", 4000), n)
	}
	dir, err := os.MkdirTemp("", "cached") // t.TempDir is too long for a socket
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	socket := filepath.Join(dir, "s") // it buffers much less than TCP
	s := startSite(t, rig.Tested, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			_, _ = io.WriteString(w, page.String())
		}
	}), `sub vcl_hash { hash_data(req.url); return (lookup); }
		sub vcl_backend_response { set beresp.do_esi = bereq.url == "/"; }`, "-a", "small="+socket)

	stalled := dial(t, "unix", socket, "GET / HTTP/1.0\r\n\r\n")
	defer stalled.Close()
	var before uint64
	check(t, e2e.Eventually(func() error {
		time.Sleep(100 * time.Millisecond)
		includes, err := s.Counter("esi_req")
		if err == nil && (includes == 0 || includes != before) {
			err = errors.New("the first client has not stalled")
		}
		before = includes
		return err
	}))
	_, err = io.Copy(io.Discard, dial(t, "tcp", s.Listeners["http"], "GET / HTTP/1.0\r\n\r\n"))
	check(t, err)
}

func TestHTTP2UploadOutlastsSlowBackend(t *testing.T) {
	t.Parallel()
	const size = 32 * mebibyte // more than sockets buffer
	s := startSite(t, rig.Tested, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(3 * time.Second)
		n, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, n)
	}), "", "-p", "feature=+http2", "-p", "timeout_idle=2")
	response, err := http2Client(t).Post("http://"+s.Listeners["http"], "text/plain", bytes.NewReader(make([]byte, size)))
	check(t, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); string(body) != strconv.Itoa(size) {
		t.Errorf("got %s, %q, %v", response.Status, body, err)
	}
}

func TestHTTP2StreamIsDrained(t *testing.T) {
	t.Parallel()
	d := newDownload(mebibyte, true)
	d.rest = make(chan struct{})
	s := startSite(t, rig.Tested, d, "", "-p", "feature=+http2")
	response, err := http2Client(t).Get("http://" + s.Listeners["http"])
	check(t, err)
	defer response.Body.Close()

	// An HTTP/1 connection that waits for its next request shows when the drain has begun.
	idle := dial(t, "tcp", s.Listeners["http"], "HEAD / HTTP/1.1\r\nHost: "+s.Listeners["http"]+"\r\n\r\n")
	_, err = idle.Read(make([]byte, 1))
	check(t, err)
	check(t, s.Signal(syscall.SIGTERM))
	_, err = io.Copy(io.Discard, idle)
	check(t, err)
	close(d.rest)
	check(t, d.verify(response.Body))
	check(t, s.Wait())
}

const mixedRules = `
import std;
sub vcl_recv {
	if (req.http.X-Way == "cached body") { std.cache_req_body(1MB); }
	if (req.http.X-Way == "pass") { return (pass); }
}
sub vcl_backend_response {
	if (bereq.http.X-Way == "retry" && bereq.retries == 0 && bereq.method == "GET") { return (retry); }
	set beresp.do_esi = bereq.url ~ "^/page";
	set beresp.do_gzip = bereq.url ~ "[01]$";
	set beresp.do_stream = bereq.url !~ "[12]$";
	set beresp.uncacheable = bereq.url ~ "3$";
	set beresp.ttl = 20ms;
	set beresp.grace = 20ms;
	set beresp.keep = 1s;
	return (deliver);
}
sub vcl_deliver {
	if (req.http.X-Way == "restart" && req.restarts == 0 && req.method == "GET") { return (restart); }
	set resp.http.X-For = req.http.X-Visit;
}`

const mixedObjects = 16

// mixedText is the body of a URL under /text. The sizes straddle those of the proxy's buffers.
func mixedText(n int) string { return strings.Repeat(fmt.Sprintf("text %02d.", n), 1<<n+1) }

func serveMixed(w http.ResponseWriter, r *http.Request) {
	kind, number, _ := strings.Cut(r.URL.Path[1:], "/")
	n, _ := strconv.Atoi(number)
	body := mixedText(n)
	switch kind {
	case "page":
		body = fmt.Sprintf(`<p><esi:include src="/text/%d"/>+<esi:include src="/text/%d"/>`, n, n/2)
	case "echo":
		sent, _ := io.ReadAll(r.Body)
		body = string(sent)
	}
	w.Header().Set("ETag", `"a"`)
	switch {
	case r.Header.Get("If-None-Match") != "":
		w.WriteHeader(http.StatusNotModified)
	case n%3 == 0 && r.Header.Get("Accept-Encoding") == "gzip":
		w.Header().Set("Content-Encoding", "gzip")
		packer := gzip.NewWriter(w)
		_, _ = io.WriteString(packer, body)
		packer.Close()
	case n%2 == 0:
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		fallthrough
	default:
		_, _ = io.WriteString(w, body)
	}
}

// visitMixed sends one request of a random kind, and checks that the response is the one to it.
func visitMixed(client *http.Client, address string, random *rand.Rand) error {
	n := random.IntN(mixedObjects)
	method, kind, sent, want := http.MethodGet, "text", "", mixedText(n)
	switch random.IntN(4) {
	case 0:
		kind, want = "page", "<p>"+want+"+"+mixedText(n/2)
	case 1:
		method, kind, sent = http.MethodPut, "echo", want
	}
	request, err := http.NewRequest(method, fmt.Sprintf("http://%s/%s/%d", address, kind, n), strings.NewReader(sent))
	if err != nil {
		return err
	}
	visit := strconv.Itoa(random.Int())
	ways := [...]string{"plain", "plain", "pass", "retry", "restart", "cached body"}
	request.Header = http.Header{"X-Visit": {visit}, "X-Way": {ways[random.IntN(len(ways))]}}
	switch random.IntN(3) {
	case 0:
		request.Header.Set("Accept-Encoding", "gzip")
	case 1:
		request.Header.Set("Range", "bytes=3-")
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if random.IntN(10) == 0 {
		return nil // this visitor leaves early
	}

	var body io.Reader = response.Body
	if response.Header.Get("Content-Encoding") == "gzip" {
		if body, err = gzip.NewReader(body); err != nil {
			return err
		}
	}
	if response.StatusCode == http.StatusPartialContent {
		want = want[3:]
	}
	if got, err := io.ReadAll(body); err != nil || string(got) != want || response.Header.Get("X-For") != visit {
		return fmt.Errorf("%s %s %v: got %s %v, %d of %d bytes, %w",
			method, request.URL, request.Header, response.Status, response.Header, len(got), len(want), err)
	}
	return nil
}

// Under the race detector, this also finds state that outlives its transaction.
func TestMixedTrafficIsNotMixedUp(t *testing.T) {
	t.Parallel()
	s := startSite(t, rig.Tested, http.HandlerFunc(serveMixed), mixedRules, "-p", "feature=+http2")
	clients := [...]*http.Client{s.client, http2Client(t)}
	var visitors sync.WaitGroup
	for seed := range uint64(8) {
		visitors.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 100 {
				if err := visitMixed(clients[seed%2], s.Listeners["http"], random); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	visitors.Wait()

	// Once every object has expired, nothing may be left held.
	check(t, e2e.Eventually(func() error {
		for _, name := range [...]string{"VBE.boot.default.conn", "SMA.s0.g_bytes", "SMA.Transient.g_bytes"} {
			if n, err := s.Counter(name); n != 0 || err != nil {
				return fmt.Errorf("%s is %d (%w)", name, n, err)
			}
		}
		return nil
	}))
}
