package proof

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cached/internal/test/rig"
)

const (
	films      = 12
	filmLength = 300_000
	sliceSize  = 20_000
)

// film returns that version of a file. All have one length, so that only their bytes tell them apart.
func film(p page, version int64) []byte {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(p, " ", version))
	body := make([]byte, filmLength)
	_, _ = rand.NewChaCha8(seed).Read(body) // it never fails
	return body
}

// cinema is an origin of files that it serves in ranges, and that change only when they are told to.
type cinema struct {
	daemon *rig.Daemon
	http   http.Client
	// versions are those at the origin, and floors the oldest that no acknowledged invalidation covers.
	versions, floors [films]atomic.Int64
	// sent counts the bytes of the bodies.
	sent atomic.Int64
	// pause comes between the pieces of a body.
	pause time.Duration
}

func newCinema(t *testing.T) *cinema {
	t.Helper()
	return newCinemaWith(t, "-s", diskStore(t, "16m"), "-p", fmt.Sprintf("slice_size=%db", sliceSize))
}

func newCinemaWith(t *testing.T, flags ...string) *cinema {
	t.Helper()
	c := &cinema{http: http.Client{Timeout: rig.Patience, Transport: &http.Transport{DisableCompression: true}}}
	t.Cleanup(c.http.CloseIdleConnections)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{group}/{page}", c.serve)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	s := &site{vclPath: filepath.Join(t.TempDir(), "site.vcl")}
	check(t, os.WriteFile(s.vclPath, fmt.Appendf(nil, siteVCL, server.Listener.Addr()), 0o600))
	// Memory holds less than half of the files.
	c.daemon = newDaemon(t, s, "cached", append(flags, "-s", "malloc,2m")...)
	return c
}

func (c *cinema) serve(w http.ResponseWriter, r *http.Request) {
	number, _ := strconv.Atoi(r.PathValue("page")) // Only the test asks.
	version := c.versions[number].Load()
	w.Header().Set("Cache-Control", "max-age=86400")
	w.Header().Set("Content-Type", "video/mp4")
	w.Header().Set("ETag", fmt.Sprintf(`"%d"`, version))
	w.Header().Set("Page", strconv.Itoa(number))
	w.Header().Set("Xkey", fmt.Sprint("film", number))
	http.ServeContent(w, r, "", time.Time{}, slowReader{bytes.NewReader(film(page(number), version)), c.pause})
	length, _ := strconv.ParseInt(w.Header().Get("Content-Length"), 10, 64) // A 304 has none.
	c.sent.Add(length)
}

// watch asks for a range, and checks whatever arrives of it, even if the rest does not.
func (c *cinema) watch(ctx context.Context, p page, first, last int, how manner) (hit bool, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+c.daemon.Address+p.url(), nil)
	if err != nil {
		return false, err
	}
	req.Host, req.Header = "site.example", http.Header{string(how): {"yes"}, "Range": {fmt.Sprintf("bytes=%d-%d", first, last)}}
	floor := c.floors[p].Load()
	resp, err := c.http.Do(req)
	if err != nil {
		return false, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if resp.StatusCode == http.StatusNotFound && how == peek {
		return false, errAbsent
	}
	version, malformed := strconv.ParseInt(strings.Trim(resp.Header.Get("ETag"), `"`), 10, 64)
	want := film(p, version)[first : last+1]
	switch {
	case malformed != nil, resp.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", first, last, filmLength):
		err = violation{fmt.Errorf("bytes %d-%d of %s came with %s and the head %v", first, last, p.url(), resp.Status, resp.Header)}
	case version < floor:
		err = violation{fmt.Errorf("version %d of %s was served after its invalidation", version, p.url())}
	case !bytes.HasPrefix(want, body), err == nil && len(body) != len(want):
		err = violation{fmt.Errorf("bytes %d-%d of %s are not those of its version, %d", first, last, p.url(), version)}
	}
	return strings.Contains(resp.Header.Get("X-Varnish"), " "), err
}

// change makes a new version of a file. In one case of four nobody tells the cache.
func (c *cinema) change(ctx context.Context, p page) error {
	version := c.versions[p].Add(1)
	var err error
	switch rand.N(4) {
	case 0:
		return nil
	case 1:
		_, err = c.daemon.Run(ctx, "ban", "obj.http.Page", "==", fmt.Sprint(p))
	case 2:
		_, err = c.daemon.Run(ctx, "tag.purge", fmt.Sprint("film", p))
	default:
		client := newClient(ctx, c.daemon, nil)
		defer client.close()
		_, _, err = client.send("PURGE", p, nil)
	}
	if err == nil {
		c.floors[p].Store(version)
	}
	return err
}

// survivors peeks at every slice, and counts the hits.
func (c *cinema) survivors(t *testing.T) (n int) {
	t.Helper()
	for p := range page(films) {
		for first := 0; first < filmLength; first += sliceSize {
			hit, err := c.watch(t.Context(), p, first, first+sliceSize-1, peek)
			if !errors.Is(err, errAbsent) {
				check(t, err)
			}
			if hit {
				n++
			}
		}
	}
	return n
}

// screen has files watched and changed, and kills the daemon straight after one of the changes.
func (c *cinema) screen(t *testing.T) (whole int64) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var watchers sync.WaitGroup
	var complete atomic.Int64
	watched := make(chan struct{})
	for range crashWorkers {
		watchers.Go(func() {
			for ctx.Err() == nil {
				first := rand.N(filmLength)
				_, err := c.watch(ctx, rand.N(page(films)), first, first+rand.N(filmLength-first), plainly)
				if isViolation(err) {
					t.Error(err)
				} else if err == nil {
					complete.Add(1)
				}
				select {
				case watched <- struct{}{}:
				case <-ctx.Done():
				}
			}
		})
	}
	defer watchers.Wait()
	defer cancel()
	for range 1 + rand.N(6) {
		for range 8 {
			<-watched
		}
		check(t, c.change(ctx, rand.N(page(films))))
	}
	check(t, c.daemon.Alive())
	c.daemon.Kill()
	return complete.Load()
}

func TestKilledDaemonJoinsSlicesOfOneVersion(t *testing.T) {
	t.Parallel()
	c := newCinema(t)
	runs, survivors, whole := max(*kills/5, 2), 0, int64(0)
	for run := range runs {
		start(t, c.daemon)
		survivors += c.survivors(t)
		whole += c.screen(t)
		if t.Failed() {
			t.Fatalf("in run %d", run)
		}
	}
	t.Logf("%d kills; %d whole responses; %d slices were hits from earlier runs", runs, whole, survivors)
	if survivors < runs*films || whole < int64(runs)*8 {
		t.Error("too little was served for this to prove anything")
	}
}

func TestSlicesOutlastARestart(t *testing.T) {
	t.Parallel()
	c := newCinema(t)
	watchAll := func() {
		for p := range page(films) {
			_, err := c.watch(t.Context(), p, sliceSize+1, 11*sliceSize-2, plainly)
			check(t, err)
		}
	}
	start(t, c.daemon)
	watchAll()
	check(t, c.daemon.Stop())
	start(t, c.daemon)
	watchAll()
	if got, want := c.sent.Load(), int64(films*10*sliceSize); got != want {
		t.Errorf("the origin sent %d bytes, want each of the slices once: %d", got, want)
	}
}
