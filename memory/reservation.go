package memory

import (
	"container/list"
	"context"
	"time"

	"cached/internal/base/wake"
)

// Patience is how long a holder may be stalled before it is cut off for another's sake.
const Patience = time.Second

// Reservation is the memory that one holder has of one class. It belongs to one
// goroutine at a time, must not be copied once it holds anything, and must be released.
type Reservation struct {
	budget *Budget
	class  Class
	size   int64

	// The budget's lock guards these.
	cut     func()
	since   time.Time
	stalled *list.Element
}

// Reservation returns one that holds nothing yet. On a nil budget it has no limit.
func (b *Budget) Reservation(class Class) Reservation { return Reservation{budget: b, class: class} }

// Class returns the use that r is charged to.
func (r *Reservation) Class() Class { return r.class }

// Size returns how much r holds.
func (r *Reservation) Size() int64 { return r.size }

// Grow takes n more bytes, or fails with [ErrNoRoom]. A holder that is alone in its
// class may exceed the share, so that nothing is too large ever to be served.
func (r *Reservation) Grow(n int64) error {
	if !r.resize(r.size+n, false) {
		return ErrNoRoom
	}
	return nil
}

// Wait is Grow that waits for its turn until ctx ends. It cuts off the holders that
// have been stalled for longer than [Patience].
func (r *Reservation) Wait(ctx context.Context, n int64) error {
	if r.Grow(n) == nil {
		return nil
	}
	a := &r.budget.accounts[r.class]
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return ErrNoRoom
	}
	for {
		r.budget.CutStalled(r.class, n, Patience)
		if r.Grow(n) == nil {
			return nil
		}
		select {
		case <-a.freed:
		case <-time.After(Patience / 4):
		case <-ctx.Done():
			return ErrNoRoom
		}
	}
}

// Set makes r hold n bytes whatever the share, for memory that cannot be refused.
func (r *Reservation) Set(n int64) { r.resize(n, true) }

// Release gives everything back. The reservation can be used again.
func (r *Reservation) Release() {
	if r.size != 0 || r.cut != nil {
		r.resize(0, true)
	}
}

// resize also ends a stall.
func (r *Reservation) resize(size int64, force bool) bool {
	b := r.budget
	if b == nil {
		r.size = size
		return true
	}
	b.mu.Lock()
	r.resume()
	a, growth := &b.accounts[r.class], size-r.size
	fits := force || a.used == r.size || a.used+growth <= b.Share(r.class)
	if fits {
		a.used += growth
		r.size = size
	}
	b.mu.Unlock()
	switch {
	case growth < 0:
		wake.Nudge(a.freed)
	case fits && r.class >= Bans:
		b.makeRoom()
	}
	return fits
}

// Stall says that the holder waits for a peer from now on, and how to cut that peer
// off. Another goroutine calls cut, with no lock held, and possibly just after the
// stall has ended. It must not block, and must lead to Release. A second Stall starts
// the clock again.
func (r *Reservation) Stall(cut func()) {
	if b := r.budget; b != nil && r.size > 0 {
		b.mu.Lock()
		defer b.mu.Unlock()
		r.resume()
		r.cut, r.since, r.stalled = cut, time.Now(), b.accounts[r.class].stalled.PushBack(r)
	}
}

// Resume ends a stall.
func (r *Reservation) Resume() {
	if b := r.budget; b != nil && r.cut != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		r.resume()
	}
}

// resume needs the budget's lock. The memory of a holder that was cut off has been
// counted as free, and counts again if the holder goes on after all.
func (r *Reservation) resume() {
	a := &r.budget.accounts[r.class]
	switch {
	case r.stalled != nil:
		a.stalled.Remove(r.stalled)
	case r.cut != nil:
		a.used += r.size
	}
	r.cut, r.stalled = nil, nil
}

// CutStalled cuts off holders, the longest stalled first, until n more bytes fit in
// the class's share or no holder has been stalled for as long as patience.
func (b *Budget) CutStalled(class Class, n int64, patience time.Duration) {
	if b == nil {
		return
	}
	var cuts []func()
	b.mu.Lock()
	for a := &b.accounts[class]; a.stalled.Len() > 0 && a.used+n > b.Share(class); {
		r := a.stalled.Front().Value.(*Reservation)
		if time.Since(r.since) < patience {
			break
		}
		a.stalled.Remove(r.stalled)
		a.used -= r.size
		r.stalled, cuts = nil, append(cuts, r.cut)
	}
	b.mu.Unlock()
	for _, cut := range cuts {
		cut()
	}
}
