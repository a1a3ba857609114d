package cache

import (
	"time"

	"cached/ban"
)

// StaleInvalidated reports whether [Result].Stale has been banned or purged
// since the lookup, in which case a 304 could not revive it. It is meant for the
// time before Begin.
func (f *Fill) StaleInvalidated() bool {
	if f.stale == nil || f.pin.Mark() == nil {
		return false
	}
	c := f.cache
	f.shard.mu.Lock()
	purged := f.purged
	f.shard.mu.Unlock()
	for p := range c.purgesSince(f.lastPurge, f.stale, f.id) {
		purged = purged || !p.soft
	}
	subject := f.asFetched(f.stale.storedSubject(c.config.Load()))
	return purged || c.bans.Check(subject, f.pin.Mark(), nil, func(*ban.Ban) {}).Match != nil
}

// StaleSuspect reports whether [Result].Stale is stale for more than its age:
// somebody has said that it changed, or may have without being heard.
func (f *Fill) StaleSuspect() bool { return f.stale != nil && (f.distrusted || f.stale.is(softened)) }

// FallBack ends a fetch that failed by serving [Result].Stale to q, the query of
// the lookup, and to the waiters. That takes an object which nothing has removed,
// and whose TTL ended less than allowance ago; under [Config].Distrust its grace
// counts too. Otherwise FallBack reports false, and the fill is as it was.
func (f *Fill) FallBack(q *Query, allowance time.Duration) (Result, bool) {
	var r Result
	if f.stale == nil || f.object != nil || f.ended.Load() || !f.serveStale(&r, q, allowance) {
		return r, false
	}
	for _, w := range f.abandon() {
		f.serveStale(&w.result, w.query, allowance)
		f.cache.wake(w)
	}
	return r, true
}

func (f *Fill) serveStale(r *Result, q *Query, allowance time.Duration) bool {
	c, o := f.cache, f.stale
	config := c.config.Load()
	// A soft ban moves the end of the TTL, so bans come first.
	if !o.selector().accepts(q, config) || !c.checkBans(f.shard, o, q, config) || o.is(superseded) {
		return false
	}
	now := time.Now().UnixNano()
	allowed := allowance > 0 && later(later(o.origin.Load(), o.ttl.Load()), int64(allowance)) > now || f.distrusted && o.servesAt(now)
	return allowed && r.serve(Grace, o, q) == nil
}
