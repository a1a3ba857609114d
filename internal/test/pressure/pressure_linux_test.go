// Package pressure_test puts every load on a daemon at once by which clients, origins
// and administrators can make it hold memory.
package pressure_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"cached/internal/base/wake"
	"cached/internal/test/rig"
)

const (
	mebibyte  = 1 << 20
	storeSize = 128 * mebibyte
)

const vcl = `vcl 4.1;
backend default { .host = "%s"; }
sub vcl_recv { if (req.url ~ "^/download") { return (pass); } }
sub vcl_backend_response {
	set beresp.do_gzip = bereq.url ~ "^/slow";
	set beresp.do_esi = bereq.url ~ "^/esi";
}`

// A site is a daemon and its origin.
type site struct {
	*rig.Daemon
	t *testing.T
	// Slow responses and stalled clients go on until peak ends.
	peak           context.Context
	filmHasViewers chan struct{}
	// warmUp is done when the loads that take longest are most of the way to their height.
	warmUp sync.WaitGroup
	client *http.Client
	// spare is how many connections the descriptor limit leaves to the stalled readers.
	spare int
}

func bound(connections int) int64 { return storeSize*115/100 + 24*mebibyte + int64(connections)*16<<10 }

func TestMemoryStaysWithinItsBoundWhileHitsGoOn(t *testing.T) {
	peak, endPeak := context.WithCancel(t.Context())
	s := startSite(peak, t)
	defer endPeak()

	var watching, starting, ending sync.WaitGroup
	watched, endWatch := context.WithCancel(t.Context())
	defer watching.Wait()
	defer endWatch()
	watching.Go(func() { s.watchMemory(watched) })
	watching.Go(func() { s.keepHitting(watched) })
	start := func(loads map[string]load) {
		for name, load := range loads {
			starting.Go(func() {
				began := time.Now()
				load(s, &ending)
				t.Logf("%s took %.0f s to reach its height", name, time.Since(began).Seconds())
			})
		}
	}
	s.warmUp.Add(taggers + purgers)
	start(longLoads)
	s.warmUp.Wait()
	start(loads)
	starting.Wait()

	// Every load is at its height, and new pages must still be stored and assembled.
	for i := range 20 {
		s.get(fmt.Sprint("/page", i))
		if _, hit := s.get(fmt.Sprint("/page", i)); !hit {
			t.Errorf("page %d was not stored", i)
		}
		if n, _ := s.get(fmt.Sprint("/esi", i)); n < 2*pageSize {
			t.Errorf("ESI page %d has %d bytes", i, n)
		}
	}
	s.run("ping")
	endPeak()
	ending.Wait()
}

func startSite(peak context.Context, t *testing.T) *site {
	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	s := &site{t: t, peak: peak, filmHasViewers: make(chan struct{}), client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 4}}}
	s.spare = (int(min(limit.Cur, 1<<20)) - 2*(stalledPasses+slowFetches) - 2500) / 2
	if s.spare < 1000 {
		t.Skipf("a limit of %d open files is too low", limit.Cur)
	}
	origin := httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(origin.Close)
	t.Cleanup(origin.CloseClientConnections)
	dir := t.TempDir()
	file := filepath.Join(dir, "site.vcl")
	must(t, os.WriteFile(file, fmt.Appendf(nil, vcl, origin.Listener.Addr()), 0o600))
	var absent string
	must(t, rig.FreeAddresses(&absent))
	var err error
	s.Daemon, err = rig.NewDaemon(rig.Shipped.Path(t, "cached"), dir, "-f", file, "-s", "malloc,"+strconv.Itoa(storeSize),
		"--cluster", "nats://"+absent, "-p", "cluster_revalidate_after=0",
		"-p", "timeout_idle=10m", "-p", "connect_timeout=1m", "-p", "between_bytes_timeout=10m")
	must(t, err)
	must(t, s.Start())
	s.EndWith(t, "cached")
	must(t, s.Await(t.Context(), func() error {
		_, err := s.Run(t.Context(), "ping")
		return err
	}))
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// watchMemory allows for the most connections that the loads have had open at once. It
// also reports on those that the daemon has kept open, which are fewer.
func (s *site) watchMemory(ctx context.Context) {
	anonymous := regexp.MustCompile(`RssAnon:\s*(\d+)`)
	var offered, kept closest
	for wake.Sleep(ctx, 100*time.Millisecond) {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Pid()))
		found := anonymous.FindSubmatch(status)
		descriptors, dirErr := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Pid()))
		own, ownErr := os.ReadDir("/proc/self/fd")
		if err := errors.Join(err, dirErr, ownErr); err != nil || found == nil {
			s.t.Errorf("the daemon is gone: %v", err)
			return
		}
		kibibytes, _ := strconv.ParseInt(string(found[1]), 10, 64) // It is digits.
		offered.observe(kibibytes<<10, len(own))
		kept.observe(kibibytes<<10, len(descriptors))
	}
	s.t.Logf("closest to the bound by the connections offered: %v; by those kept: %v", offered, kept)
	if offered.used == 0 || offered.used > offered.bound {
		s.t.Fail()
	}
}

// closest is the reading that came closest to its bound.
type closest struct {
	used, bound int64
	connections int // the most so far
}

func (c *closest) observe(used int64, connections int) {
	c.connections = max(c.connections, connections)
	if limit := bound(c.connections); c.used == 0 || used*c.bound > c.used*limit {
		c.used, c.bound = used, limit
	}
}

func (c closest) String() string {
	return fmt.Sprintf("%d MiB of %d, with up to %d connections", c.used>>20, c.bound>>20, c.connections)
}

func (s *site) keepHitting(ctx context.Context) {
	var hits, requests int
	for ; wake.Sleep(ctx, 5*time.Millisecond); requests++ {
		if _, hit := s.get("/popular"); hit {
			hits++
		}
	}
	s.t.Logf("%d hits in %d requests for the popular page", hits, requests)
	if hits < requests*9/10 || hits == 0 {
		s.t.Fail()
	}
}

// get returns the length of a body, once unpacked.
func (s *site) get(path string) (length int64, hit bool) {
	response, err := s.client.Get("http://" + s.Address + path)
	if err != nil {
		s.t.Error(err)
		return 0, false
	}
	defer response.Body.Close()
	if length, err = io.Copy(io.Discard, response.Body); err != nil || response.StatusCode != http.StatusOK {
		s.t.Errorf("%s: %s, %v", path, response.Status, err)
	}
	return length, strings.Contains(response.Header.Get("X-Varnish"), " ")
}

func (s *site) run(words ...string) {
	if _, err := s.Run(s.t.Context(), words...); err != nil {
		s.t.Error(err)
	}
}

// stall sends text on a connection whose buffers are small, and reads nothing. The
// connection is closed when the peak ends, if not before.
func (s *site) stall(address, text string) (closeConn func()) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 4096)
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, 1400)
		})
	}}
	conn, err := dialer.Dial("tcp", address)
	if err != nil {
		s.t.Error(err)
		return func() {}
	}
	context.AfterFunc(s.peak, func() { conn.Close() })
	_, _ = io.WriteString(conn, text) // The daemon may cut it off.
	return func() { conn.Close() }
}

// stallMany opens n such connections, and keeps the latest most of them open.
func (s *site) stallMany(n, most int, text func(i int) string) {
	var open []func()
	for i := range n {
		if open = append(open, s.stall(s.Address, text(i))); len(open) > most {
			open[0]()
			open = open[1:]
		}
		if i%50 == 0 {
			s.get("/popular") // which keeps the queue of new connections short
		}
	}
}
