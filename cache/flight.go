package cache

import (
	"context"
	"slices"

	"cached/ban"
)

// flight is the fetches under way for one key, and the lookups that wait for
// them. Its shard's lock guards it. Whenever one of the fetches ends, all the
// waiters wake, so there are none without a fetch.
type flight struct {
	fills   []*Fill
	waiters []*waiter
}

// maxWaits is how many fetches a lookup waits for before it fetches for
// itself. The first may have been invalidated before the lookup arrived.
const maxWaits = 2

// waitState is what a lookup keeps from one wait to the next.
type waitState struct {
	// The newest invalidations at the time of arrival. The lookup must not get a
	// response that these cover; later ones do not concern it.
	ban   *ban.Ban // nil before the first wait
	purge uint64
	// awaits is the fetch that it waited for last, and patience how many more it will.
	awaits   *Fill
	patience int
}

type waiter struct {
	waitState
	query *Query

	woken  chan struct{}
	result Result // has an object if one was handed over
}

// fetchFor returns a fetch that is worth waiting for, or nil.
func (fl *flight) fetchFor(q *Query, t *waitState, config *Config) *Fill {
	if fl == nil {
		return nil
	}
	// Woken by another fetch, a lookup stays with its own, or it could move on for ever.
	if t.awaits != nil && !t.awaits.ended.Load() {
		return t.awaits
	}
	for _, f := range fl.fills {
		invalid := f.purged && (t.ban == nil || f.purgedAt <= t.purge) || f.pin.Revoked()
		if !invalid && f.predicted.accepts(q, config) {
			return f
		}
	}
	return nil
}

// join enters f in its flight. The caller holds s.mu.
func (s *shard) join(f *Fill) {
	fl := s.flights[f.key]
	if fl == nil {
		if s.flights == nil {
			s.flights = make(map[Key]*flight)
		}
		fl = new(flight)
		s.flights[f.key] = fl
	}
	f.position = len(fl.fills)
	fl.fills = append(fl.fills, f)
	s.fetches.Add(1)
}

// leave takes f out of its flight and returns the waiters, which the caller
// must wake. The caller holds s.mu.
func (s *shard) leave(f *Fill) []*waiter {
	fl := s.flights[f.key]
	last := len(fl.fills) - 1
	fl.fills[last].position = f.position
	fl.fills[f.position] = fl.fills[last]
	fl.fills = slices.Delete(fl.fills, last, last+1)
	if last == 0 {
		delete(s.flights, f.key)
	}
	s.fetches.Add(-1)
	f.ended.Store(true)
	waiters := fl.waiters
	fl.waiters = nil
	return waiters
}

// newWaiter needs s.mu.
func (c *Cache) newWaiter(s *shard, q *Query, t waitState, awaits *Fill) *waiter {
	if t.ban == nil {
		t.ban, t.purge = c.bans.Head(), c.purges.clock.Load()
	}
	if t.awaits != awaits {
		t.awaits, t.patience = awaits, t.patience-1
	}
	// The copy lets the query of a hit stay on its caller's stack.
	w := &waiter{waitState: t, query: new(*q), woken: make(chan struct{})}
	fl := s.flights[q.Key]
	fl.waiters = append(fl.waiters, w)
	c.counts.busySleeps.Add(1)
	return w
}

func (c *Cache) wake(w *waiter) {
	c.counts.busyWakeups.Add(1)
	close(w.woken)
}

// await reports whether the fetch handed its object over. If not, the lookup
// starts again.
func (c *Cache) await(ctx context.Context, s *shard, w *waiter, r *Result) (served bool, err error) {
	if observer := w.query.Observer; observer != nil {
		done := observer.WhileWaiting()
		defer done()
	}
	select {
	case <-w.woken:
		if w.result.Object == nil {
			return false, nil
		}
		r.Outcome, r.Object, r.Hits, r.Body = w.result.Outcome, w.result.Object, w.result.Hits, w.result.Body
		return true, nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-c.life.Done():
		err = ErrClosed
	}
	if !s.withdraw(w) {
		// A fetch has taken the waiter, and is reading its request.
		<-w.woken
		w.result.Body.Close()
	}
	return false, err
}

func (s *shard) withdraw(w *waiter) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	fl := s.flights[w.query.Key]
	if fl == nil {
		return false
	}
	i := slices.Index(fl.waiters, w)
	if i >= 0 {
		fl.waiters = slices.Delete(fl.waiters, i, i+1)
	}
	return i >= 0
}
