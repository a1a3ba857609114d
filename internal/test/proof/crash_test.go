package proof

import (
	"context"
	"errors"
	"flag"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cached/internal/test/rig"
)

var kills = flag.Int("kills", 100, "how many times to kill the daemon")

const (
	crashPages   = 640
	crashBrief   = 32 // of those
	crashWorkers = 4
)

// crashTest is a daemon that keeps being killed, and the tally of its runs.
type crashTest struct {
	t      *testing.T
	daemon *rig.Daemon
	ledger *ledger

	// inherited is the origin's latest version when this run began.
	inherited int64
	// lastStart is how long the latest start took.
	lastStart time.Duration
	// touched holds the pages that were invalidated or replaced since the last audit.
	touched sync.Map

	responses, oldHits, acknowledged, refreshes atomic.Int64
	unready                                     int
}

func TestKilledDaemonRevivesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, crashPages-crashBrief)
	// Memory holds half of the site, the disk is reclaimed many times over, and the
	// lurker is eager, so that kills land in all of those and in trimming the journal.
	d := newDaemon(t, s, "cached", "-s", "malloc,2m", "-s", diskStore(t, "16m"), "-p", "ban_lurker_age=0.05", "-p", "shortlived=0")
	c := &crashTest{t: t, daemon: d, ledger: newLedger(s)}
	for run := range *kills {
		c.inherited = s.version.Load()
		c.run(run)
		if t.Failed() {
			t.Fatalf("in run %d", run)
		}
	}
	c.inherited = s.version.Load()
	start(t, d)
	client := newClient(t.Context(), d, c.ledger)
	defer client.close()
	survivors, err := client.sweep(0, crashPages, peek)
	check(t, err)

	responses, oldHits := c.responses.Load(), c.oldHits.Load()
	t.Logf("%d kills, %d before readiness; %d invalidations and %d refreshes acknowledged; %d responses, %d of them hits from earlier runs; %d of %d pages outlived the last kill",
		*kills, c.unready, c.acknowledged.Load(), c.refreshes.Load(), responses, oldHits, len(survivors), crashPages)
	if oldHits < responses/4 || len(survivors) < crashPages/4 {
		t.Error("too little came from earlier runs for this to prove anything")
	}
}

// run starts the daemon, puts it to work and kills it.
func (c *crashTest) run(number int) {
	t := c.t
	began := time.Now()
	check(t, c.daemon.Start())
	// Every other run is audited before anything can cover a revived page up. The
	// rest have traffic from their first moment, and some get no further than that.
	audited, cutShort := number%2 == 0, number%6 == 3
	if audited {
		check(t, c.daemon.AwaitReady(t.Context()))
		c.lastStart = time.Since(began)
		c.audit()
	}

	ctx, cancel := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()
	var doomed atomic.Bool
	changes := make(chan struct{})
	for worker := range crashWorkers {
		workers.Go(func() {
			client := newClient(ctx, c.daemon, c.ledger)
			defer client.close()
			for ctx.Err() == nil {
				switch err := c.work(client, worker); {
				case err == nil:
					select {
					case changes <- struct{}{}:
					case <-ctx.Done():
					}
				case isViolation(err), audited && !doomed.Load():
					t.Error(err)
					cancel()
				default:
					time.Sleep(time.Millisecond)
				}
			}
		})
	}

	if cutShort {
		time.Sleep(rand.N(c.lastStart))
	} else {
		// The kill comes straight after one worker's reply, and amid the others' work.
		for range 1 + rand.N(30) {
			select {
			case <-changes:
			case <-ctx.Done():
			case <-time.After(rig.Patience):
				t.Fatal(errors.Join(errors.New("the daemon acknowledges nothing"), c.daemon.Alive()))
			}
		}
	}
	if cutShort && c.daemon.Ready() != nil {
		c.unready++
	}
	check(t, c.daemon.Alive())
	doomed.Store(true)
	c.daemon.Kill()
}

// audit peeks at the pages that earlier runs made promises about.
func (c *crashTest) audit() {
	client := newClient(c.t.Context(), c.daemon, c.ledger)
	defer client.close()
	for key := range c.touched.Range {
		p := key.(page)
		_, err := client.sweep(p, p+1, peek)
		check(c.t, err)
	}
	c.touched.Clear()
}

// work reads some pages, and then invalidates or refreshes one. Each worker has
// its own groups for that, since only there can it tell what was replaced: a fetch
// that an invalidation overtakes is delivered, but replaces nothing.
func (c *crashTest) work(client *client, worker int) error {
	for range 12 {
		p := rand.N(page(crashPages))
		r, err := client.get(p, plainly)
		if err != nil {
			return err
		}
		if p.group()%crashWorkers == worker {
			c.ledger.replace(p, r.version)
		}
		c.responses.Add(1)
		if r.version <= c.inherited {
			c.oldHits.Add(1)
		}
	}

	group := rand.N(crashPages/groupSize/crashWorkers)*crashWorkers + worker
	p := page(group*groupSize + rand.N(groupSize))
	for _, neighbour := range p.groupPages() {
		c.touched.Store(neighbour, true)
	}
	if rand.N(5) == 0 {
		r, err := client.get(p, refresh)
		if err == nil {
			c.ledger.replace(p, r.version)
			c.refreshes.Add(1)
		}
		return err
	}
	_, err := client.invalidate(invalidations[rand.N(len(invalidations))], p)
	if err == nil {
		c.acknowledged.Add(1)
	}
	return err
}
