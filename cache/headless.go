package cache

import (
	"cmp"
	"sync/atomic"
	"unsafe"

	"cached/ban"
	"cached/memory"
)

// A cold object loses its head too when memory is short, and comes back without one after a
// restart. Its core stays where it is in every structure, so purges, expiry and replacement reach it as
// they do any other. A lookup puts the head back. Whoever else needs it reads a copy: see heads.go.

const (
	// standInOverhead is what a stand-in takes beyond its selector, with its place in the map.
	standInOverhead = int64(unsafe.Sizeof(Object{})) + 80
	// victimSample is how many headless objects are compared to find one to evict.
	victimSample = 8
)

// headlessObjects is an evictor's account of them. Its lock guards what is not atomic.
type headlessObjects struct {
	length, bytes atomic.Int64
	// Objects of one store that have the same selector share a stand-in, as most do.
	standIns map[standInKey]standIn
	hand     int // the slot at which the search for a victim goes on
}

type standInKey struct {
	store    *Store
	selector selector
}

type standIn struct {
	*Object
	users int
}

// replaceByStandIn points o's core at a stand-in. It needs mu, and chargeHeadless follows it.
func (b *evictor) replaceByStandIn(o *Object) {
	h := &b.headless
	s, found := h.standIns[standInKey{o.store, o.selector()}]
	if !found {
		if h.standIns == nil {
			h.standIns = make(map[standInKey]standIn)
		}
		s.Object = &Object{store: o.store, head: packed(appendItem(nil, string(o.selector())))}
		b.addHeadless(o.store, s.standInSize())
	}
	s.users++
	h.standIns[standInKey{s.store, s.selector()}] = s
	o.object.Store(s.Object)
}

func (o *Object) standInSize() int64 { return standInOverhead + int64(rounded(len(o.head))) }

func (e *core) headlessSize() int64 {
	if e.is(inIndex) {
		return coreOverhead + variantOverhead
	}
	return coreOverhead
}

func (b *evictor) addHeadless(s *Store, growth int64) {
	b.headless.bytes.Add(growth)
	b.budget.Add(memory.Objects, growth)
	if growth > 0 {
		s.allocated.Add(growth)
	} else {
		s.freed.Add(-growth)
	}
}

// chargeHeadless needs mu.
func (b *evictor) chargeHeadless(e *core) {
	store := e.object.Load().store
	e.set(charged)
	b.headless.length.Add(1)
	b.addHeadless(store, e.headlessSize())
	store.allocations.Add(1)
}

// dischargeHeadless undoes replaceByStandIn and chargeHeadless, though the core still has the stand-in. It needs mu.
func (b *evictor) dischargeHeadless(e *core) {
	h, o := &b.headless, e.object.Load()
	e.unset(charged)
	h.length.Add(-1)
	b.addHeadless(o.store, -e.headlessSize())
	o.store.allocations.Add(-1)

	key := standInKey{o.store, o.selector()}
	if s := h.standIns[key]; s.users > 1 {
		h.standIns[key] = standIn{o, s.users - 1}
		return
	}
	delete(h.standIns, key)
	b.addHeadless(o.store, -o.standInSize())
	if len(h.standIns) == 0 {
		h.standIns = nil // A map never shrinks.
	}
}

// dropHead makes a cold object headless. It needs mu.
func (b *evictor) dropHead(o *Object) {
	b.remove(o)
	b.replaceByStandIn(o)
	b.chargeHeadless(o.core)
}

// enterHeadless is enterInherited for an object of which only the core is to stay. Nothing keeps o itself.
func (c *Cache) enterHeadless(o *Object, mark *ban.Ban, vet func(*shard, *Config)) (alive bool) {
	b := o.store.evictor
	b.mu.Lock()
	b.replaceByStandIn(o)
	b.mu.Unlock()
	alive = c.enterInherited(o, mark, vet)

	b.mu.Lock()
	b.chargeHeadless(o.core)
	if o.is(dead) { // disown may have come and gone
		b.dischargeHeadless(o.core)
	}
	victims := b.makeRoom(anyRoom, always)
	b.mu.Unlock()
	c.evictAll(victims)
	return alive
}

// recoverHead is objectOf for a lookup: it keeps the head in memory. The observer may be nil.
func (c *Cache) recoverHead(e *core, observer Observer) *Object {
	if o := e.resident(); o != nil {
		return o
	}
	defer whileWaiting(observer)()
	o := c.objectOf(e)
	if o == nil {
		return nil
	}
	b := o.store.evictor
	b.mu.Lock()
	if !e.is(charged) { // Another lookup was quicker, or the object is on its way in or out.
		b.mu.Unlock()
		return cmp.Or(e.resident(), o)
	}
	b.dischargeHeadless(e)
	e.object.Store(o)
	e.set(visited) // so that the room is not taken from o itself
	o.size = objectOverhead + chunkedOverhead + int64(rounded(len(o.head))+cap(o.Extra())) + o.indexOverhead()
	o.store.allocated.Add(o.size)
	o.store.allocations.Add(1)
	b.enqueue(o, cold)
	victims := b.makeRoom(anyRoom, always)
	b.mu.Unlock()
	c.evictAll(victims)
	return o
}

// headlessVictim returns the one that was hit longest ago of the next few headless objects, or
// nil if it finds none. A queue would cost each of them 16 bytes. It needs mu.
func (b *evictor) headlessVictim() (victim *core) {
	slots, h := &b.cache.tags.slots, &b.headless
	slots.mu.Lock()
	defer slots.mu.Unlock()
	wanted := min(victimSample, h.length.Load())
	for left := len(slots.objects); left > 0 && wanted > 0; left-- {
		h.hand = (h.hand + 1) % len(slots.objects)
		if e := slots.objects[h.hand]; e != nil && e.is(charged) && e.evictor() == b {
			if e.is(dead) {
				return e
			}
			if victim == nil || e.lastHit.Load() < victim.lastHit.Load() {
				victim = e
			}
			wanted--
		}
	}
	return victim
}

func always() bool { return true }
