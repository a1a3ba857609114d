package cache

import (
	"time"

	"cached/ban"
)

// maxVariants is how many objects one key may have. It bounds the cost of a
// lookup when Vary names a header with endless values.
const maxVariants = 1024

// takePosition makes the fill answerable for every invalidation from now on.
func (f *Fill) takePosition() {
	f.cache.bans.Pin(&f.pin)
	f.trail = f.cache.purges.last.Load()
}

func (f *Fill) leavePosition() {
	f.cache.bans.Unpin(&f.pin)
	f.trail = nil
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
	if f.pin.Mark() == nil {
		f.takePosition()
	}
	mark := f.pin.Mark()
	mark.Hold()
	o.mark.Store(mark)
	if o.kind != Cacheable {
		c.chargeMarker(o)
	}
	t := c.tiering.Load()
	displaces := f.displaces(o)
	if displaces && t != nil {
		t.makeWay(o)
	}
	c.tags.add(o)

	_, hash := c.shardOf(&o.key)
	s.mu.Lock()
	if v := c.settle(o, nil, config); v.killed {
		s.checks.killed.Add(1)
	}
	f.applyPurges(o)
	var siblings []*Object
	if !o.is(dead) {
		siblings = s.link(o, hash)
	}
	waiters := s.leave(f)
	s.mu.Unlock()
	if displaces && t != nil {
		// Other fetches may have ended since makeWay.
		if covered := t.supersede(o, siblings); o.servable() {
			f.covered = covered
		}
	}
	if displaces {
		o.cover(siblings, config)
	}

	for _, w := range waiters {
		if f.owes(o, w, config) {
			w.result.serve(Hit, o, w.query)
		}
		c.wake(w)
	}
	c.activate(o, c.config.Load().Events)
	f.leavePosition()
	c.prune(o, siblings)
	if o.kind != Cacheable {
		f.dropPredecessors() // a marker is complete already
	}
}

// displaces reports whether o takes the place of its key's earlier objects. An
// error page does not: they are needed most while the origin is down.
func (f *Fill) displaces(o *Object) bool {
	return f.replaces != nil || f.stale == nil && !o.is(unusable)
}

// cover notes which siblings some request would get o instead of. They stay, and
// as in Varnish are served again if o expires first.
func (o *Object) cover(siblings []*Object, config *Config) {
	for _, old := range siblings {
		if old.selector().overlaps(o.selector(), config) {
			old.set(superseded)
			o.set(covers)
		}
	}
}

// applyPurges brings the purges issued during the fetch to bear on o. It needs
// the shard's lock.
func (f *Fill) applyPurges(o *Object) {
	c := f.cache
	if f.purged {
		o.hide()
	} else if f.softening != nil {
		c.soften(o, *f.softening)
	}
	for p := range c.purgesSince(f.trail, o, f.id) {
		if f.purgedAt == 0 || p.number < f.purgedAt {
			f.purgedAt = p.number
		}
		if !p.soft {
			o.hide()
			return
		}
		c.soften(o, staleFrom(p.time))
	}
}

// owes reports whether a waiter is to get o, whatever has become of o since the
// waiter arrived.
func (f *Fill) owes(o *Object, w *waiter, config *Config) bool {
	q := w.query
	if !o.servable() || !o.selector().accepts(q, config) || f.purgedAt != 0 && f.purgedAt <= w.purge {
		return false
	}
	// A softened object has lost its TTL, and was fresh when it arrived.
	if !o.is(softened) && q.expiry(o) <= q.Now.UnixNano() {
		return false
	}
	if w.ban.Seq() <= f.pin.Mark().Seq() {
		return true
	}
	matched := false
	subject := o.subject(q.Request, ban.WholeRequest, config)
	v := f.cache.bans.Check(&subject, f.pin.Mark(), w.ban, func(*ban.Ban) { matched = true })
	return !matched && v.Match == nil
}

// StaleInvalidated reports whether [Result].Stale has been banned or purged
// since the lookup, in which case a 304 must not revive it. It is meant for the
// time before Begin.
func (f *Fill) StaleInvalidated() bool {
	if f.stale == nil || f.pin.Mark() == nil {
		return false
	}
	c := f.cache
	f.shard.mu.Lock()
	purged := f.purged
	f.shard.mu.Unlock()
	for p := range c.purgesSince(f.trail, f.stale, f.id) {
		purged = purged || !p.soft
	}
	subject := f.stale.storedSubject(c.config.Load())
	subject.ID = f.id
	return purged || c.bans.Check(&subject, f.pin.Mark(), nil, func(*ban.Ban) {}).Match != nil
}

// chargeMarker finds room for m, or hides it.
func (c *Cache) chargeMarker(m *Object) {
	size := objectOverhead + int64(len(m.head)) + c.tags.overhead(m)
	if m.end() > time.Now().UnixNano() && m.store.reserve(size, true, anyRoom) {
		m.store.adopt(m, size)
	} else {
		m.hide()
	}
}

// insertMarker stores a marker that has no fill. It faces no earlier
// invalidation, which is harmless: it can only cause fetches.
func (c *Cache) insertMarker(m *Object) {
	m.mark.Store(c.bans.HoldHead())
	c.chargeMarker(m)
	c.tags.add(m)
	s, hash := c.shardOf(&m.key)
	s.mu.Lock()
	siblings := s.link(m, hash)
	s.mu.Unlock()
	c.activate(m, c.config.Load().Events)
	c.prune(m, siblings)
}

// prune keeps a key's chain short once o has joined it. Requests do not coalesce
// on markers or on objects without a TTL, so each would leave one more behind.
func (c *Cache) prune(o *Object, siblings []*Object) {
	room := maxVariants - 1
	for _, other := range siblings {
		switch {
		case other.is(dead):
		case !o.servable() && !other.servable() && o.is(unusable) == other.is(unusable) && o.selector() == other.selector():
			c.kill(other)
		case room == 0:
			c.evict(other)
		default:
			room--
		}
	}
}

func (o *Object) servable() bool { return o.kind == Cacheable && !o.is(unusable) }
