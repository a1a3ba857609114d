package cache

import (
	"sync"
	"sync/atomic"
)

// standing names one of a budget's queues.
type standing uint8

const (
	unqueued  standing = iota
	warm               // whole in memory
	unwritten          // whole in memory, and waiting for the tier
	cold               // only its head is in memory
	standings
)

// budget is a limit, and the complete objects that can be evicted to keep it.
type budget struct {
	cache *Cache
	limit int64

	mu     sync.Mutex
	used   int64
	bans   int64 // the part of used that is the ban list
	queues [standings]sieve
}

func (b *budget) evictable() int64 {
	return b.queues[warm].bytes.Load() + b.queues[unwritten].bytes.Load() + b.queues[cold].bytes.Load()
}

// claim says how far a reservation may go to find room.
type claim bool

const (
	anyRoom claim = false
	// spareRoom leaves cold heads their share. They stand for far more than the room
	// that they take, and a few large bodies in transit would push them all out.
	spareRoom claim = true
)

// claimFor returns the claim of a body of that size which need not be kept.
func claimFor(size int64) claim { return size > keptChunk }

// coldShare is the most that cold heads keep when room is short.
func (b *budget) coldShare() int64 { return b.limit / 4 * 3 }

// sheltered returns the bytes of cold heads that a claim must leave.
func (b *budget) sheltered(c claim) int64 {
	if c == anyRoom {
		return 0
	}
	return min(b.queues[cold].bytes.Load(), b.coldShare())
}

// setBans changes the charge for the ban list. A ban is never refused, so this
// can exceed the limit while bodies in transit hold the rest of it.
func (b *budget) setBans(n int64) {
	b.mu.Lock()
	b.used += n - b.bans
	b.bans = n
	victims := b.makeRoom(anyRoom)
	b.mu.Unlock()
	for _, victim := range victims {
		b.cache.evict(victim)
	}
}

// makeRoom takes bodies and objects off the budget until it is within its limit.
// The caller holds mu, and evicts the objects once it has released it.
func (b *budget) makeRoom(c claim) (victims []*Object) {
	for b.used > b.limit {
		from := b.donor()
		if from == unqueued || from == cold && b.queues[cold].bytes.Load() == b.sheltered(c) {
			break
		}
		if o := b.queues[from].victim(); from == warm && o.place.Load() != 0 {
			b.demote(o)
		} else {
			b.remove(o)
			victims = append(victims, o)
		}
	}
	return victims
}

// donor returns the queue that is to give up room. Taking from the warm one loses
// nothing when there is a tier, but the others must leave it enough to be of use.
func (b *budget) donor() standing {
	switch {
	case b.queues[cold].bytes.Load() > b.coldShare():
		return cold
	case b.queues[unwritten].bytes.Load() > (b.limit-b.queues[cold].bytes.Load())/4*3:
		return unwritten
	}
	for s := warm; s < standings; s++ {
		if b.queues[s].oldest != nil {
			return s
		}
	}
	return unqueued
}

// demote lets go of a body that the tier has.
func (b *budget) demote(o *Object) {
	old := o.bulk.Swap(o.bulk.Load().withoutBody())
	b.move(o, cold, -old.held())
	o.store.stats.Allocations++ // the body is one of its own until its readers are done
	o.store.retire(old.lease, old.held())
	o.tiering().demoted.Add(1)
}

func (b *budget) enqueue(o *Object, s standing) {
	o.standing = s
	b.queues[s].push(o)
}

// move puts o at the young end of a queue, and changes its size.
func (b *budget) move(o *Object, s standing, growth int64) {
	b.queues[o.standing].remove(o)
	o.size += growth
	b.enqueue(o, s)
}

func (b *budget) remove(o *Object) {
	b.queues[o.standing].remove(o)
	o.store.retire(o.lease(), o.size)
	o.standing, o.size = unqueued, 0
}

func (c *Cache) evict(o *Object) {
	if c.kill(o) {
		c.counts.evicted.Add(1)
		c.report(Event{Kind: Evicted, XID: o.xid})
	}
}

// sieve is a queue that evicts by SIEVE: objects line up in order of arrival, and
// a hand moves from old to new, sparing once each object that was hit since it
// last passed. A hit only sets a bit, and a scan of URLs that nobody else wants
// evicts its own objects first.
type sieve struct {
	oldest, newest, hand *Object
	length, bytes        atomic.Int64 // can be read without the budget's lock
}

func (q *sieve) push(o *Object) {
	if o.older = q.newest; q.newest != nil {
		q.newest.newer = o
	} else {
		q.oldest = o
	}
	q.newest = o
	q.length.Add(1)
	q.bytes.Add(o.size)
}

func (q *sieve) remove(o *Object) {
	if q.hand == o {
		q.hand = o.newer
	}
	if o.older != nil {
		o.older.newer = o.newer
	} else {
		q.oldest = o.newer
	}
	if o.newer != nil {
		o.newer.older = o.older
	} else {
		q.newest = o.older
	}
	o.older, o.newer = nil, nil
	q.length.Add(-1)
	q.bytes.Add(-o.size)
}

// victim needs a queue that is not empty.
func (q *sieve) victim() *Object {
	// Hits can set bits as fast as the hand clears them, so it wraps only twice.
	for wraps := 0; ; q.hand = q.hand.newer {
		if q.hand == nil {
			q.hand = q.oldest
			wraps++
		}
		if !q.hand.is(visited) && !q.hand.inUse() || q.hand.is(dead) || wraps > 1 {
			return q.hand
		}
		q.hand.unset(visited)
	}
}
