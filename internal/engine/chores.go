package engine

import (
	"context"
	"io"
	"math"
	"sync"
	"time"

	"cached/cache"
	"cached/internal/audit"
	"cached/internal/base/pace"
	"cached/internal/base/wake"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/refill"
	"cached/memory"
)

const (
	// refreshPoll is how often the refresher looks for work when it has none.
	refreshPoll = 100 * time.Millisecond

	// The most memory that holds and refills take, if half of their class's share is more.
	maxHoldBytes   = 32 << 20
	maxRefillBytes = 64 << 20
	// holdDivisor is the fraction of a disk store that holds may take.
	holdDivisor = 16

	// restRatio keeps the saving of long lists to a small part of the time.
	restRatio = 50
	// The keys of the snapshots.
	refillsKey, auditKey = "refills", "audit"
)

// chores are the fetches that an engine has been told to make, and that the next run or a
// successor goes on with. Losing them costs only misses, so they are saved now and then.
type chores struct {
	refills *refill.Queue
	auditor *audit.Auditor

	mu       sync.Mutex
	ledger   *fileLedger // nil while they are not this engine's to save
	cancel   context.CancelFunc
	nextSave time.Time
}

// newChores comes before resume. The work itself needs the proxies, which come later.
func (e *Engine) newChores() {
	budget := e.Memory.Load()
	e.chores.refills = refill.New(refill.Config{
		Limit:   min(budget.Share(memory.Chores)/2, maxRefillBytes),
		Rate:    func() float64 { return e.Params.Values().RefillRate },
		IsFresh: func(replay *cache.Replay) bool { return e.Cache.Fresh(replay) != nil },
		Fetch:   func(replay *cache.Replay) { e.Proxy.Refresh(*replay) },
		OnPanic: e.ReportPanic,
	})
	e.Invalidator.Refills = e.chores.refills
	e.chores.auditor = audit.New(audit.Config{
		Cache: e.Cache, Memory: budget, OnPanic: e.ReportPanic,
		Fetch: func(replay *cache.Replay, stored *cache.Object, read func(*cache.Object, io.Reader)) bool {
			return e.auditProxy.Audit(replay, stored, read)
		},
	})
}

// loadChores takes over the holds, the refills and the audit of the last run, or of the other process of an upgrade.
func (e *Engine) loadChores(from *inheritance) {
	var holds invalidate.Ledger = newFileLedger(e.state, "holds")
	limit := min(e.Memory.Load().Share(memory.Chores)/2, maxHoldBytes)
	if store := e.Disk(); store != nil { // There a hold is as durable as the objects that it concerns.
		holds, limit = store, min(limit, store.Size()/holdDivisor)
	}
	e.Invalidator.KeepHoldsIn(holds, limit)
	if from != nil {
		e.Invalidator.InheritHolds(from.Holds)
	}

	c := &e.chores
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ledger = newFileLedger(e.state, "chores")
	for key, snapshot := range c.ledger.Saved() {
		var err error
		switch key {
		case refillsKey:
			err = c.refills.Restore(snapshot, e.Invalidator.IsHeld)
		case auditKey:
			err = c.auditor.Restore(snapshot)
		}
		if err != nil {
			e.Logger.Warn("cannot go on with the "+key+" of the last run", "error", err)
			c.ledger.Remove(key)
		}
	}
}

// beginChores follows beginRestore. The work waits for the objects of the last run, or it
// would take them for missing.
func (e *Engine) beginChores() {
	ctx, cancel := context.WithCancel(e.serving)
	e.chores.mu.Lock()
	e.chores.cancel = cancel
	e.chores.mu.Unlock()
	arrivals := []<-chan struct{}{e.restored()}
	if e.imported != nil {
		arrivals = append(arrivals, e.imported.Done())
	}
	begin := func(what string, run func(context.Context)) {
		e.spawn(what, func() {
			for _, arrived := range arrivals {
				select {
				case <-arrived:
				case <-ctx.Done():
				}
			}
			run(ctx)
		})
	}
	begin("refilling", e.chores.refills.Run)
	begin("auditing", e.chores.auditor.Run)
}

// saveIfDue brings the snapshots up to date, unless that has taken long of late.
func (c *chores) saveIfDue() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if began := time.Now(); began.After(c.nextSave) {
		c.save()
		c.nextSave = time.Now().Add(restRatio * min(time.Since(began), time.Second))
	}
}

// save needs mu.
func (c *chores) save() {
	if c.ledger == nil {
		return
	}
	for key, snapshot := range map[string][]byte{refillsKey: c.refills.Snapshot(), auditKey: c.auditor.Snapshot()} {
		if snapshot != nil {
			c.ledger.Save(key, snapshot)
		}
	}
}

// leave stops the work without waiting for its fetches, and leaves the rest to the next run.
func (c *chores) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cancel != nil {
		c.cancel()
	}
	c.save()
	c.ledger = nil
}

// HasLeftChores reports whether refills and audits have passed to another run.
func (e *Engine) HasLeftChores() bool {
	e.chores.mu.Lock()
	defer e.chores.mu.Unlock()
	return e.chores.ledger == nil
}

// choresSize returns the memory that the chores and the holds take.
func (e *Engine) choresSize() int64 {
	_, refills := e.chores.refills.Stats()
	return refills + e.chores.auditor.Stats().Size + e.Invalidator.HoldStats().Size
}

func (e *Engine) collectChores() {
	refills, _ := e.chores.refills.Stats()
	e.setChoreCounters(e.Invalidator.HoldStats(), refills, e.chores.auditor.Stats())
}

func (s *Shared) setChoreCounters(holds invalidate.HoldStats, refills refill.Counts, audits audit.Stats) {
	for counter, value := range map[stats.Counter]int64{
		stats.Holds: holds.Pending, stats.HoldsAdded: holds.Begun, stats.HoldsCollapsed: holds.Collapsed,
		stats.RefillLeft: refills.Left, stats.RefillFetched: refills.Fetched, stats.RefillVisited: refills.Visited,
		stats.RefillFailed: refills.Failed, stats.RefillSkipped: refills.Skipped,
		stats.AuditRunning: oneIf(audits.Running), stats.AuditFetches: audits.Fetches, stats.AuditUnchanged: audits.Unchanged,
		stats.AuditStale: audits.Stale, stats.AuditStaleShare: int64(math.Round(audits.StaleShare * 1e6)),
	} {
		s.Stats.Set(counter, uint64(value))
	}
}

// refresh fetches softly invalidated objects again, at soft_refresh_rate.
func (e *Engine) refresh(ctx context.Context) {
	poll := time.AfterFunc(refreshPoll, func() { wake.Nudge(e.paramsChanged) })
	defer poll.Stop()
	pace.Run(ctx, e.paramsChanged, func() float64 { return e.Params.Values().SoftRefreshRate }, func() func() {
		replay, ok := e.Cache.NextReplay()
		if !ok {
			poll.Reset(refreshPoll)
			return nil
		}
		return func() {
			e.Stats.Shard().Inc(stats.NRefreshes)
			e.Proxy.Refresh(replay)
		}
	}, e.ReportPanic)
}
