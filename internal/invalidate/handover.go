package invalidate

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"cached/cache"
	"cached/internal/base/wake"
)

// A Forwarder has the process that has taken over make and commit an invalidation.
type Forwarder func(ctx context.Context, who string, op Op) (cache.Count, error)

// ErrTakenBack is the error of a Forwarder whose process has failed, once [Invalidator.Thaw] has replaced it.
var ErrTakenBack = errors.New("the upgrade was given up")

// Freeze waits for the invalidations under way, and holds back the others until Thaw. Those from
// the cluster are not held. Publish and SyncOutbox may be changed meanwhile.
func (inv *Invalidator) Freeze() { inv.gate.Lock() }

// Thaw lets invalidations go on: to forward, unless that is nil. The caller has made the earlier ones durable.
func (inv *Invalidator) Thaw(forward Forwarder) {
	inv.forward = forward
	inv.unforwarded.Store(nil)
	inv.gate.Unlock()
	wake.Nudge(inv.holds.changes())
}

// pass forwards op. VCL takes an error of Do for a mistake in a ban, so a failure fails the commits too.
func (inv *Invalidator) pass(ctx context.Context, forward Forwarder, who string, op Op) (cache.Count, error) {
	count, err := forward(ctx, who, op)
	if err != nil && !errors.Is(err, ErrTakenBack) && !errors.Is(err, ErrUncounted) {
		inv.unforwarded.Store(&err)
	}
	return count, err
}

// Entries returns the invalidations on record, for [Invalidator.Inherit].
func (inv *Invalidator) Entries() (entries []Entry) {
	h := &inv.history
	h.mu.Lock()
	defer h.mu.Unlock()
	for r := range maps.Values(h.bySerial) {
		entries = append(entries, r.entry())
	}
	return entries
}

// Inherit puts the invalidations of an earlier run on record. It comes before the first batch.
func (inv *Invalidator) Inherit(entries []Entry) {
	slices.SortFunc(entries, oldestFirst)
	h := &inv.history
	for _, e := range entries {
		h.add(&record{Entry: e})
		delete(h.unsaved, e.Serial)
		h.serial = max(h.serial, e.Serial)
	}
}

// BequeathHolds returns those that have yet to end, for [Invalidator.InheritHolds]. The ledger
// would not do: one that has failed lacks some, and the objects are passed on all the same.
func (inv *Invalidator) BequeathHolds() (encoded [][]byte) {
	inv.holds.mu.Lock()
	defer inv.holds.mu.Unlock()
	for _, h := range inv.holds.queue {
		encoded = append(encoded, h.encode())
	}
	return encoded
}

// InheritHolds adds the holds of a predecessor that [Invalidator.KeepHoldsIn] has not found.
func (inv *Invalidator) InheritHolds(encoded [][]byte) {
	s := &inv.holds
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, value := range encoded {
		h := new(hold)
		if json.Unmarshal(value, h) != nil {
			h = holdOfEverything(0)
		}
		if s.byID[h.ID] == nil {
			s.resume(h)
			s.save(h)
		}
	}
}
