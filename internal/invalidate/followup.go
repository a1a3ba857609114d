package invalidate

import (
	"context"
	"net/http"
	"time"

	"cached/cache"
	"cached/internal/refill"
)

// SearchPatience is how long a refill may keep the invalidations of other nodes waiting.
const SearchPatience = time.Second

// An effect is what an invalidation has done so far.
type effect struct {
	receipt cache.Receipt
	entry   Entry
	refills int64
}

// enforce applies n, puts it on record, and begins what is to follow. issued says that
// it comes from this node. The context ends only the search for the pages to refill.
func (inv *Invalidator) enforce(ctx context.Context, kind Kind, n *cache.Invalidation, issued bool) effect {
	job := inv.planRefill(ctx, kind, n)
	e := effect{receipt: inv.Cache.Apply(n)}
	at := n.Time
	if !issued {
		at = time.Now()
	}
	e.entry = inv.record(at, kind, n, e.receipt)
	var hold uint64
	if n.FollowUp.Hold > 0 {
		hold = inv.holds.begin(newHold(n, e.entry, issued))
	}
	e.refills = job.Start(hold)
	if hold != 0 && !inv.IsHeld(hold) { // It has ended before the job could wait for it.
		inv.Refills.Release(hold)
	}
	return e
}

// planRefill notes what n is about to remove, or returns nil if that is not wanted. Afterwards
// it would be too late, since any lookup may then carry the invalidation out.
func (inv *Invalidator) planRefill(ctx context.Context, kind Kind, n *cache.Invalidation) *refill.Job {
	if !n.FollowUp.Refill || inv.Refills == nil {
		return nil
	}
	job := inv.Refills.Begin(abridge(n.Source.Who), string(kind)+" "+Entry{Text: abridge(textOf(n))}.withoutCredentials().Text)
	err := inv.Cache.VisitMatches(ctx, n, func(o *cache.Object) {
		switch {
		case o.Kind() != cache.Cacheable:
		// Without a stale object to compare with, a fetch of the cache's own stores only a 200.
		case o.Replayable() && (n.Soft || o.Status() == http.StatusOK):
			job.Add(o.Replay(), o.Hits())
		default:
			job.Skip()
		}
	})
	job.Partial = err != nil
	return job
}

// RunHolds ends each hold when its time is up, until ctx ends.
func (inv *Invalidator) RunHolds(ctx context.Context) {
	changes := inv.holds.changes()
	for {
		select {
		case <-time.After(inv.EndHolds()):
		case <-changes:
		case <-ctx.Done():
			return
		}
	}
}

// EndHolds ends the holds whose time is up, and returns the time until the next.
func (inv *Invalidator) EndHolds() time.Duration {
	for {
		if wait := inv.endHold(); wait > 0 {
			return wait
		}
	}
}

// endHold returns zero if it has ended one.
func (inv *Invalidator) endHold() (wait time.Duration) {
	inv.gate.RLock()
	defer inv.gate.RUnlock()
	if inv.forward != nil {
		return MaxHold // The holds are the successor's, unless Thaw says otherwise.
	}
	h, wait := inv.holds.takeDue()
	if h == nil {
		return wait
	}
	n := h.repetition()
	n.Source.Serial = inv.history.nextSerial()
	inv.log(inv.record(time.Now(), HoldEnd, n, inv.Cache.Apply(n)), false)
	// This is for the nodes that joined too late for the hold, or whose release knows of none.
	if h.Issued && inv.Publish != nil {
		inv.Publish(n)
	}
	inv.holds.finish(h)
	inv.Refills.Release(h.ID)
	return 0
}
