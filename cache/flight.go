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

type waiter struct {
	query *Query
	// The newest invalidations at the time of arrival. The waiter must not get a
	// response that these cover; later ones do not concern it.
	ban   *ban.Ban
	purge uint64

	woken  chan struct{}
	result Result // has an object if one was handed over
}

// fetchesFor reports whether some fetch is worth waiting for.
func (fl *flight) fetchesFor(q *Query, config *Config) bool {
	return fl != nil && slices.ContainsFunc(fl.fills, func(f *Fill) bool {
		return !f.purged && f.predicted.accepts(q, config)
	})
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
	if fl.fills = slices.Delete(fl.fills, last, last+1); last == 0 {
		delete(s.flights, f.key)
	}
	s.fetches.Add(-1)
	f.landed.Store(true)
	waiters := fl.waiters
	fl.waiters = nil
	return waiters
}

// newWaiter needs s.mu.
func (c *Cache) newWaiter(s *shard, q *Query) *waiter {
	// The copy lets the query of a hit stay on its caller's stack.
	w := &waiter{query: new(*q), ban: c.bans.Head(), purge: c.purges.clock.Load(), woken: make(chan struct{})}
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
	if meanwhile := w.query.Meanwhile; meanwhile != nil {
		done := meanwhile()
		defer done()
	}
	select {
	case <-w.woken:
		if w.result.Object == nil {
			return false, nil
		}
		r.Outcome, r.Object, r.Hits, r.Body = Hit, w.result.Object, w.result.Hits, w.result.Body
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
