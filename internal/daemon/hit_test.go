//go:build !race

package daemon

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"cached/internal/param"
	"cached/internal/varnish/profile"
)

var hitBody = append(bytes.Repeat([]byte("x"), 1021), "end"...)

// startForHits returns the address of a daemon with every default, logging included.
func startForHits(t testing.TB, as profile.Profile) string {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(hitBody) }))
	t.Cleanup(origin.Close)
	config := testConfig(t)
	config.Params = param.NewTableAs(as)
	if err := config.Params.Set("vsl_space", "1m"); err != nil {
		t.Fatal(err)
	}
	config.Backend = origin.Listener.Addr().String()
	d, err := Open(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	if err := d.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	return d.shared.Listeners[0].Addr().String()
}

// hitter returns a function that requests a page that many times, pipelined,
// without allocating.
func hitter(t testing.TB, address, path string, times int) func() {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	requests := bytes.Repeat(fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: example.com\r\nAccept-Encoding: gzip, br\r\n\r\n", path), times)
	buf := make([]byte, times*2048)
	return func() {
		_, err := conn.Write(requests)
		for n, more := 0, 0; err == nil && bytes.Count(buf[:n], hitBody[1020:]) < times; n += more {
			more, err = io.ReadAtLeast(conn, buf[n:], 1)
		}
		if err != nil {
			t.Error(err)
		}
	}
}

func TestHitDoesNotAllocate(t *testing.T) {
	for _, as := range profile.All() {
		t.Run(as.Name, func(t *testing.T) {
			// Ten hits a run, so that even one allocation in ten would show.
			hit := hitter(t, startForHits(t, as), "/", 10)
			hit()
			if allocs := testing.AllocsPerRun(1000, hit); allocs != 0 {
				t.Errorf("%v allocations in ten hits", allocs)
			}
		})
	}
}

// BenchmarkParallelHits is for -mutexprofile. An operation is 32 hits, pipelined
// so that the cores spend their time in the proxy and not in the kernel.
func BenchmarkParallelHits(b *testing.B) {
	address := startForHits(b, profile.Default())
	var clients atomic.Int32
	b.SetParallelism(8)
	b.RunParallel(func(pb *testing.PB) {
		hit := hitter(b, address, fmt.Sprint("/", clients.Add(1)%4), 32)
		for pb.Next() {
			hit()
		}
	})
}
