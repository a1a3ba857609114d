package proof

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"cached/internal/test/rig"
)

const (
	// The pages from churnPages on are never invalidated.
	churnPages   = 200
	upgradePages = 1200
)

// An upgradeTest is a daemon under traffic, whose program can be replaced.
type upgradeTest struct {
	t       *testing.T
	daemon  *rig.Daemon
	install func(program string) error
	ledger  *ledger
	// peer is another node of the cluster, or nil. Its ledger has what the daemon has synced.
	peer       *rig.Daemon
	peerLedger *ledger
	hasDisk    bool

	// While failing is set, a request may fail. No response may ever be stale.
	failing                                 atomic.Bool
	responses, acknowledged, misses, dialed atomic.Int64
	stopTraffic                             func()
}

// forEachSetup runs a test with and without a disk store and a cluster.
func forEachSetup(t *testing.T, test func(*testing.T, *upgradeTest)) {
	for _, setup := range []string{"memory", "disk", "cluster", "disk and cluster"} {
		t.Run(setup, func(t *testing.T) {
			t.Parallel()
			test(t, newUpgradeTest(t, strings.Contains(setup, "disk"), strings.Contains(setup, "cluster")))
		})
	}
}

func newUpgradeTest(t *testing.T, hasDisk, clustered bool) *upgradeTest {
	s := newSite(t, math.MaxInt)
	u := &upgradeTest{t: t, ledger: newLedger(s), hasDisk: hasDisk}
	flags := []string{"-s", "malloc,64m"}
	if hasDisk { // Half of the bodies are then on disk alone.
		flags = []string{"-s", "malloc,4m", "-s", diskStore(t, "512m")}
	}
	if clustered {
		nats := rig.TestNATS(t, "nats")
		check(t, nats.Start(t.Context()))
		flags = append(flags, "--cluster", rig.ClusterFlag(nats.Address))
		u.peer, u.peerLedger = newDaemon(t, s, "peer", flags[len(flags)-2:]...), newLedger(s)
		start(t, u.peer)
	}
	u.daemon = newDaemon(t, s, "cached", append(flags, "-p", "ban_lurker_age=0.2")...)
	var err error
	u.install, err = u.daemon.Upgradable(t.TempDir())
	check(t, err)
	start(t, u.daemon)
	_, err = u.client(u.daemon, u.ledger).sweep(0, upgradePages, plainly)
	check(t, err)
	if hasDisk && !clustered { // The objects are then headless.
		check(t, u.daemon.Stop())
		start(t, u.daemon)
	}
	return u
}

func (u *upgradeTest) client(d *rig.Daemon, l *ledger) *client {
	c := newClient(u.t.Context(), d, l)
	u.t.Cleanup(c.close)
	return c
}

// startTraffic returns the number of clients that keep one connection. Go's would hide the loss of
// that by asking again, so their dials are counted.
func (u *upgradeTest) startTraffic() (keptAlive int64) {
	ctx, cancel := context.WithCancel(u.t.Context())
	var workers sync.WaitGroup
	u.stopTraffic = func() {
		cancel()
		workers.Wait()
	}
	u.t.Cleanup(u.stopTraffic)
	work := func(pause time.Duration, step func() error) {
		workers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(pause) {
				excused := u.failing.Load()
				if err := step(); isViolation(err) || err != nil && !excused && !u.failing.Load() && u.t.Context().Err() == nil {
					u.t.Error(err)
					return
				}
			}
		})
	}
	counted := func() *client {
		c := u.client(u.daemon, u.ledger)
		c.http.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			u.dialed.Add(1)
			return new(net.Dialer).DialContext(ctx, network, address)
		}
		keptAlive++
		return c
	}
	first, second, editor, newcomer := counted(), counted(), counted(), u.client(u.daemon, u.ledger)
	newcomer.http.Transport.(*http.Transport).DisableKeepAlives = true
	for _, c := range []*client{first, second, newcomer} {
		work(time.Millisecond, func() error { return u.read(c) })
	}
	work(3*time.Millisecond, func() error { return u.edit(editor) })
	work(10*time.Millisecond, u.daemon.Ready)
	if u.peer != nil {
		here, there := u.client(u.daemon, u.ledger), u.client(u.peer, u.peerLedger)
		work(10*time.Millisecond, func() error { return errors.Join(u.editAcross(here, there), u.editAcross(there, here)) })
	}
	return keptAlive
}

func (u *upgradeTest) read(c *client) error {
	p := page(rand.IntN(upgradePages))
	if rand.IntN(2) == 0 {
		p %= churnPages
	}
	r, err := c.get(p, plainly)
	u.responses.Add(1)
	if err == nil && p >= churnPages && !r.hit {
		u.misses.Add(1)
	}
	return err
}

func (u *upgradeTest) edit(c *client) error {
	p := page(rand.IntN(churnPages))
	if _, err := c.invalidate(invalidations[rand.IntN(len(invalidations))], p); err != nil {
		return err
	}
	u.acknowledged.Add(1)
	_, err := c.get(p, plainly)
	return err
}

// editAcross invalidates on one node a page that the other has.
func (u *upgradeTest) editAcross(from, to *client) error {
	p := page(rand.IntN(churnPages))
	if _, err := to.get(p, plainly); err != nil {
		return err
	}
	promised, err := from.invalidate(invalidations[rand.IntN(len(invalidations))], p)
	if err != nil {
		return err
	}
	if _, err := from.daemon.Run(from.ctx, "cluster.sync", "1m"); err != nil {
		return err
	}
	to.ledger.add(promised)
	_, err = to.get(p, plainly)
	return err
}

// awaitWork returns once the daemon has served and invalidated some more.
func (u *upgradeTest) awaitWork() {
	responses, acknowledged := u.responses.Load()+50, u.acknowledged.Load()+5
	check(u.t, u.daemon.Await(u.t.Context(), func() error {
		if !u.t.Failed() && (u.responses.Load() < responses || u.acknowledged.Load() < acknowledged) {
			return errors.New("the traffic has stalled")
		}
		return nil
	}))
}

func (u *upgradeTest) worker() int {
	pid, err := u.daemon.Worker(u.t.Context())
	check(u.t, err)
	return pid
}

// audit finds no stale page, and nearly all of those that were never invalidated.
func (u *upgradeTest) audit() {
	c := u.client(u.daemon, u.ledger)
	_, err := c.sweep(0, churnPages, peek)
	check(u.t, err)
	hits, err := c.sweep(churnPages, upgradePages, peek)
	check(u.t, err)
	if share := 100 * float64(len(hits)) / (upgradePages - churnPages); share < 99 {
		u.t.Fatalf("%.1f%% of the objects are hits, want 99%%", share)
	}
}

// auditDisk finds no stale page after a crash of the process that serves.
func (u *upgradeTest) auditDisk() {
	if !u.hasDisk {
		check(u.t, u.daemon.Stop())
		return
	}
	check(u.t, syscall.Kill(u.worker(), syscall.SIGKILL))
	if err := u.daemon.Wait(); err == nil {
		u.t.Error("the first process has ended well, though the daemon was killed")
	}
	check(u.t, u.install(rig.Shipped.Path(u.t, "cached")))
	start(u.t, u.daemon)
	u.audit()
}

func TestUpgradesUnderTraffic(t *testing.T) {
	t.Parallel()
	forEachSetup(t, func(t *testing.T, u *upgradeTest) {
		keptAlive := u.startTraffic()
		admin, err := u.daemon.DialAdmin(t.Context())
		check(t, err)
		defer admin.Close()
		workers := map[int]bool{u.worker(): true}
		for range 20 {
			u.awaitWork()
			_, err := admin.Run(t.Context(), "upgrade")
			check(t, err)
			workers[u.worker()] = true
		}
		u.awaitWork()
		u.stopTraffic()
		t.Logf("%d responses, %d invalidations, %d needless misses", u.responses.Load(), u.acknowledged.Load(), u.misses.Load())
		if len(workers) != 21 || u.dialed.Load() != keptAlive {
			t.Errorf("%d processes have served, and %d clients have connected %d times", len(workers), keptAlive, u.dialed.Load())
		}
		// Traffic brings back what an upgrade loses, so the audit alone would not see that.
		if lost := u.misses.Load(); lost > (upgradePages-churnPages)/100 {
			t.Errorf("%d objects were fetched again", lost)
		}
		u.audit()
		u.auditDisk()
	})
}

func TestOldProcessGoesOnWhenTheNewIsKilled(t *testing.T) {
	t.Parallel()
	forEachSetup(t, func(t *testing.T, u *upgradeTest) {
		u.startTraffic()
		first, mayHaveServed := u.worker(), false
		for _, point := range []string{atStart, onOffer, onPrepared, onLegacy, beforeServes, onServing, amidObjects} {
			u.awaitWork()
			check(t, u.install(sabotaged(t, point)))
			// The requests that a process holds die with it.
			mayHaveServed = mayHaveServed || point == onLegacy
			u.failing.Store(mayHaveServed)
			_, err := u.daemon.Run(t.Context(), "upgrade")
			if err == nil || !strings.Contains(err.Error(), "the new process ended (signal: killed)") {
				t.Fatalf("killed %s: got %v", point, err)
			}
			u.failing.Store(false)
			u.awaitWork()
			if now := u.worker(); now != first {
				t.Fatalf("killed %s: process %d serves, not %d", point, now, first)
			}
			u.audit()
		}
		if u.misses.Load() > (upgradePages-churnPages)/100 {
			t.Errorf("%d objects were fetched again", u.misses.Load())
		}
		check(t, u.install(rig.Shipped.Path(t, "cached")))
		_, err := u.daemon.Run(t.Context(), "upgrade")
		check(t, err)
		u.awaitWork()
		u.stopTraffic()
		u.audit()
		u.auditDisk()
	})
}

func TestUpgradeToAnotherFormatStartsCold(t *testing.T) {
	t.Parallel()
	forEachSetup(t, func(t *testing.T, u *upgradeTest) {
		u.startTraffic()
		check(t, u.install(sabotaged(t, otherFormat)))
		reply, err := u.daemon.Run(t.Context(), "upgrade")
		check(t, err)
		if !strings.Contains(reply, "with 0 objects") || !strings.Contains(reply, "they come in format 2, and this release reads format 1") ||
			!strings.Contains(u.daemon.Log(), "starts cold") {
			t.Errorf("the reply is %q", reply)
		}
		u.awaitWork()
		u.stopTraffic()
		if u.hasDisk {
			check(t, u.daemon.Await(t.Context(), func() error {
				if strings.Count(u.daemon.Log(), "loaded the catalogue") < 2 {
					return errors.New("the new process has not loaded the catalogue")
				}
				return nil
			}))
			u.audit()
		}
		check(t, u.daemon.Stop())
	})
}
