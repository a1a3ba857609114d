package programs_test

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"cached/internal/test/rig"
)

const (
	mebibyte  = 1 << 20
	gibibyte  = 1 << 30
	storeSize = 64 * mebibyte
)

var storeFlags = []string{"-s", fmt.Sprintf("malloc,%d", storeSize), "-p", "send_timeout=1h", "-p", "idle_send_timeout=1h"}

// A download is a large body: one block over and over. The block's length is a
// prime, so that a buffer that is lost, repeated or moved shows.
type download struct {
	block   []byte
	size    int
	chunked bool
	rest    chan struct{} // if not nil, all but the first block wait for it to close
}

func newDownload(size int, chunked bool) *download {
	d := &download{block: make([]byte, 262_147), size: size, chunked: chunked}
	_, _ = rand.NewChaCha8([32]byte{}).Read(d.block)
	return d
}

func (d *download) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !d.chunked {
		w.Header().Set("Content-Length", strconv.Itoa(d.size))
	}
	for left := d.size; left > 0; left -= len(d.block) {
		if _, err := w.Write(d.block[:min(left, len(d.block))]); err != nil {
			return
		}
		if d.rest != nil {
			select {
			case <-d.rest:
			case <-r.Context().Done():
				return
			}
		}
	}
}

func (d *download) verify(body io.Reader) error {
	buffer := make([]byte, len(d.block))
	for offset := 0; offset < d.size; offset += len(buffer) {
		part := buffer[:min(d.size-offset, len(buffer))]
		if _, err := io.ReadFull(body, part); err != nil {
			return fmt.Errorf("after %d bytes: %w", offset, err)
		}
		if !bytes.HasPrefix(d.block, part) {
			return fmt.Errorf("wrong bytes in the block at %d", offset)
		}
	}
	if n, err := io.Copy(io.Discard, body); n > 0 || err != nil {
		return fmt.Errorf("%d bytes too many, then %w", n, err)
	}
	return nil
}

// peakMemory returns the most that the daemon has had resident.
func (s *site) peakMemory(t *testing.T) (peak int) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Pid()))
	check(t, err)
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscanf(line, "%d kB", &peak)
	check(t, err)
	return peak << 10
}

func TestLongRunGibibyteStreamsThroughSmallCache(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("peak memory is read from /proc")
	}
	const passRule = "sub vcl_recv { return (pass); }"
	for _, c := range []struct {
		name, rules string
		chunked     bool
		allowed     int
	}{
		{"passed", passRule, false, storeSize / 2},
		{"passed, length unknown", passRule, true, storeSize / 2},
		{"too large to store", "", false, storeSize / 2},
		// This takes half of the store before it is given up, and the collector lets
		// that double. So the bound is the runtime's memory limit.
		{"too large to store, length unknown", "", true, storeSize + storeSize/8 + 20*mebibyte},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			d := newDownload(gibibyte, c.chunked)
			s := startSite(t, rig.Shipped, d, c.rules, storeFlags...)
			before := s.peakMemory(t)
			response, err := s.request(http.MethodGet, "/", nil)
			check(t, err)
			defer response.Body.Close()
			check(t, d.verify(response.Body))

			growth := s.peakMemory(t) - before
			t.Logf("the process grew by %d MiB from %d MiB", growth/mebibyte, before/mebibyte)
			if growth > c.allowed {
				t.Errorf("that is more than %d MiB", c.allowed/mebibyte)
			}
		})
	}
}

func TestStalledClientHoldsUpNobody(t *testing.T) {
	// Each body is far larger than what sockets buffer for a client that does not read.
	for _, c := range []struct {
		name    string
		size    int
		chunked bool
	}{
		{"stored", storeSize / 3, false},
		{"stored, length unknown", storeSize / 3, true},
		{"too large to store", 2 * storeSize, false},
		{"too large to store, length unknown", 2 * storeSize, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			d := newDownload(c.size, c.chunked)
			d.rest = make(chan struct{})
			s := startSite(t, rig.Tested, d, "", storeFlags...)

			// The stalled client causes the fetch, and the other comes while it is under way.
			stalled, err := s.request(http.MethodGet, "/", nil)
			check(t, err)
			defer stalled.Body.Close()
			other, err := s.request(http.MethodGet, "/", nil)
			check(t, err)
			defer other.Body.Close()
			close(d.rest)
			check(t, d.verify(other.Body))

			if c.size < storeSize {
				check(t, d.verify(stalled.Body))
				if fetches, err := s.Counter("backend_req"); fetches != 1 {
					t.Errorf("the clients needed %d fetches, not one (%v)", fetches, err)
				}
			}
		})
	}
}
