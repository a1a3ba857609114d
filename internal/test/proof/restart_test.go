package proof

import (
	"math"
	"sync"
	"testing"
	"time"

	"cached/internal/test/rig"
)

const restartPages = 3000

func startRestartable(t *testing.T) (*rig.Daemon, *client) {
	t.Helper()
	s := newSite(t, math.MaxInt)
	d := newDaemon(t, s, "cached", "-s", "malloc,32m", "-s", diskStore(t, "512m"))
	start(t, d)
	c := newClient(t.Context(), d, newLedger(s))
	t.Cleanup(c.close)
	_, err := c.sweep(0, restartPages, plainly)
	check(t, err)
	return d, c
}

func wantNearlyAll(t *testing.T, c *client, end page) {
	t.Helper()
	hits, err := c.sweep(0, end, peek)
	check(t, err)
	share := 100 * float64(len(hits)) / float64(end)
	t.Logf("%d of %d objects are hits: %.2f%%", len(hits), end, share)
	if share < 99 {
		t.Error("want at least 99%")
	}
}

func TestObjectsOutliveSIGTERM(t *testing.T) {
	t.Parallel()
	d, c := startRestartable(t)
	check(t, d.Stop())
	start(t, d)
	wantNearlyAll(t, c, restartPages)
}

func TestOlderObjectsOutliveSIGKILL(t *testing.T) {
	t.Parallel()
	const promisedAge = 3 * time.Second
	d, c := startRestartable(t)

	// New objects keep arriving, so the daemon is never idle, and nothing asks it to sync.
	var traffic sync.WaitGroup
	traffic.Go(func() {
		for p := page(restartPages); ; p++ {
			if _, err := c.get(p, plainly); err != nil {
				return
			}
			time.Sleep(2 * time.Millisecond)
		}
	})
	time.Sleep(promisedAge)
	check(t, d.Alive())
	d.Kill()
	traffic.Wait()
	start(t, d)
	wantNearlyAll(t, c, restartPages)
}
