package cache

import (
	"time"

	"cached/ban"
)

// pinInvalidations notes the newest ban and tag purge. The response is checked against all later ones.
func (f *Fill) pinInvalidations() {
	f.cache.bans.PinRevocably(&f.pin)
	f.lastPurge = f.cache.purges.last.Load()
}

func (f *Fill) unpinInvalidations() {
	f.cache.bans.Unpin(&f.pin)
	f.lastPurge = nil
}

// publishResponse publishes the object or, if it is not cacheable, its marker.
func (f *Fill) publishResponse() {
	switch {
	case f.shard == nil:
	case f.stored:
		f.publish(f.object)
	default:
		f.publish(f.object.marker(f.object.Lifetime()))
	}
}

// publish makes o visible unless it was invalidated during the fetch, and wakes
// the waiters.
//
// An invalidation cannot slip past. A ban or tag purge is recorded first and
// then looks for objects, in the shards or the tag index; o enters the index
// first and then looks at the record, under the lock that it enters its shard
// with. One of the two sees the other. A purge by key takes that lock itself.
func (f *Fill) publish(o *Object) {
	c, s := f.cache, f.shard
	config := c.config.Load()
	if f.forced && !o.is(failure) {
		c.shareRefresh(f.key)
	}
	if f.pin.Mark() == nil {
		f.pinInvalidations()
	}
	mark := f.pin.Mark()
	mark.Hold()
	o.mark.Store(mark)
	if o.kind != Cacheable {
		c.chargeMarker(o)
	}
	t := c.tiering.Load()
	if t != nil && !o.is(failure) {
		older, _ := f.overlapping(o, c.variants(o.hash, f.scope(o)), config)
		t.withdrawPredecessors(o, older)
	}
	c.tags.add(o)

	s.mu.Lock()
	f.applyBans(o, config)
	f.applyPurges(o)
	f.replaceOlder(o, config)
	var surplus []*core
	if !o.is(dead) {
		surplus = s.link(o.core)
		if f.owedTo != 0 && o.servable() && !o.is(failure) {
			s.noteArrival(o.hash)
		}
	}
	waiters := s.leave(f)
	s.mu.Unlock()
	if t != nil && !o.is(failure) {
		t.supersede(o, f.predecessors) // other fetches may have ended since withdrawPredecessors
	}

	for _, w := range waiters {
		f.handOver(o, w, config)
		c.wake(w)
	}
	c.activate(o.core, c.config.Load().Events)
	f.unpinInvalidations()
	c.evictAll(surplus)
	c.balanceTags()
	if !o.servable() {
		f.dropPredecessors() // there is no body to wait for
	}
}

// invalidatedWith returns the objects whose invalidation covers o.
func (f *Fill) invalidatedWith(o *Object) []*Object {
	if f.revalidated {
		return []*Object{o, f.stale}
	}
	return []*Object{o}
}

// asFetched has s checked against bans as this fetch's response, which the origin may have
// made at any time since the fetch began.
func (f *Fill) asFetched(s ban.Subject) *ban.Subject {
	s.ID, s.Lead = f.id, time.Since(f.began)
	return &s
}

// applyBans checks o against the bans issued during the fetch. It needs the
// shard's lock.
func (f *Fill) applyBans(o *Object, config *Config) {
	c, mark := f.cache, f.pin.Mark()
	if mark == c.bans.Head() {
		return
	}
	if c.applyBansAs(o, f.asFetched(o.storedSubject(config)), mark, nil, config).killed {
		f.shard.checks.killed.Add(1)
	}
	if f.revalidated {
		soften := func(b *ban.Ban) { c.soften(o.core, staleFrom(b.Added(), bannedBy(b))) }
		if c.bans.Check(f.asFetched(f.stale.storedSubject(config)), mark, nil, soften).Match != nil {
			o.hide()
		}
	}
	// Asked last: until the pin was revoked, the checks above saw every ban.
	if f.pin.Revoked() {
		o.hide()
	}
}

// applyPurges does the same for purges.
func (f *Fill) applyPurges(o *Object) {
	c := f.cache
	if f.purged {
		o.seal(f.purgedBy)
		o.hide()
	} else if f.softening != nil {
		c.soften(o.core, *f.softening)
	}
	for _, tagged := range f.invalidatedWith(o) {
		for p := range c.purgesSince(f.lastPurge, tagged, f.id) {
			if f.purgedAt == 0 || p.number < f.purgedAt {
				f.purgedAt = p.number
			}
			if !p.soft {
				o.seal(p.fate)
				o.hide()
				break
			}
			c.soften(o.core, staleFrom(p.time, p.fate))
		}
	}
}

// handOver tells a waiter what the fetch has brought it, if anything.
func (f *Fill) handOver(o *Object, w *waiter, config *Config) {
	switch {
	case !o.selector().accepts(w.query, config):
	case o.kind != Cacheable:
		w.awaits, w.patience = nil, 0 // an invalidation may take the marker before the waiter sees it
	case f.mayServe(o, w, config):
		_ = w.result.serve(Hit, o, w.query) // Without a result, the waiter looks again.
	}
}

// mayServe reports whether a waiter is to get o, whatever has become of o since the
// waiter arrived.
func (f *Fill) mayServe(o *Object, w *waiter, config *Config) bool {
	q := w.query
	if !o.servable() || f.purgedAt != 0 && f.purgedAt <= w.purge {
		return false
	}
	// A softened object has lost its TTL, and was fresh when it arrived.
	if !o.is(softened) && q.expiry(o) <= q.Now.UnixNano() {
		return false
	}
	if w.ban.Seq() <= f.pin.Mark().Seq() {
		return true
	}
	banned := false
	for _, subject := range f.invalidatedWith(o) {
		v := f.cache.bans.Check(f.asFetched(subject.subject(q.Request, ban.WholeRequest, config)), f.pin.Mark(), w.ban, func(*ban.Ban) { banned = true })
		banned = banned || v.Match != nil
	}
	return !banned && !f.pin.Revoked()
}

// chargeMarker finds room for m, or hides it.
func (c *Cache) chargeMarker(m *Object) {
	size := objectOverhead + int64(len(m.head)) + m.indexOverhead()
	if m.end() <= time.Now().UnixNano() {
		m.hide()
		return
	}
	m.store.charge(m, size)
}

// insertMarker stores a marker that has no fill. It is not checked against any earlier
// invalidation, which is harmless: it can only cause fetches.
func (c *Cache) insertMarker(m *Object) {
	m.mark.Store(c.bans.HoldHead())
	c.chargeMarker(m)
	c.tags.add(m)
	s := c.shardAt(m.hash)
	s.mu.Lock()
	surplus := s.link(m.core)
	s.mu.Unlock()
	c.activate(m.core, c.config.Load().Events)
	c.evictAll(surplus)
	c.balanceTags()
}
