package cache

import (
	"sync"
	"sync/atomic"
	"time"

	"cached/memory"
)

// residency names one of an evictor's queues.
type residency uint8

const (
	unqueued  residency = iota
	warm                // whole in memory
	unwritten           // whole in memory, and waiting for the tier
	cold                // only its head is in memory
	residencies
)

// evictor keeps the complete objects of one budget in the order in which they are to go.
type evictor struct {
	cache  *Cache
	budget *memory.Budget

	mu     sync.Mutex
	queues [residencies]sieve
	// crowdedUntil is when larger bodies may be stored again.
	crowdedUntil time.Time
	giants       map[*Object]struct{} // the few queued objects that take much of the budget
}

// claim says whether a reservation may evict the heads of cold objects.
type claim bool

const (
	anyRoom claim = false
	// spareRoom leaves cold heads their share. Each stands for a whole object on disk,
	// and a few large bodies in transit would push them all out.
	spareRoom claim = true
)

// claimFor returns the claim of a body of that size which need not be kept.
func claimFor(size int64) claim { return size > keptChunk }

// coldShare is the most that cold heads keep when room is short.
func (b *evictor) coldShare() int64 { return b.budget.Size() / 4 * 3 }

// reservedForCold returns the bytes of cold heads that a claim must leave.
func (b *evictor) reservedForCold(c claim) int64 {
	if c == anyRoom {
		return 0
	}
	return min(b.queues[cold].bytes.Load(), b.coldShare())
}

// balance evicts objects after another class of the budget has grown.
func (b *evictor) balance() {
	b.cutOffReaders()
	if b.budget.Free() >= 0 {
		return
	}
	b.mu.Lock()
	victims := b.makeRoom(anyRoom, func() bool { return true })
	b.mu.Unlock()
	b.cache.evictAll(victims)
}

// makeRoom takes bodies and objects off the budget until it is within its size, or the
// room is no longer wanted. The caller holds mu, and evicts the objects once it has released it.
func (b *evictor) makeRoom(c claim, wanted func() bool) (victims []*Object) {
	for b.budget.Free() < 0 && wanted() {
		from := b.victimQueue()
		if from == unqueued || from == cold && b.queues[cold].bytes.Load() == b.reservedForCold(c) {
			break
		}
		if o := b.queues[from].victim(); from == warm && o.location.Load() != 0 {
			b.demote(o)
		} else {
			b.remove(o)
			victims = append(victims, o)
		}
	}
	return victims
}

// victimQueue returns the queue that is to give up room. Taking from the warm one loses
// nothing when there is a tier, but the others must leave it enough to be of use.
func (b *evictor) victimQueue() residency {
	switch {
	case b.queues[cold].bytes.Load() > b.coldShare():
		return cold
	case b.queues[unwritten].bytes.Load() > (b.budget.Size()-b.queues[cold].bytes.Load())/4*3:
		return unwritten
	}
	for s := warm; s < residencies; s++ {
		if b.queues[s].oldest != nil {
			return s
		}
	}
	return unqueued
}

// demote lets go of a body that the tier has.
func (b *evictor) demote(o *Object) {
	old := o.chunked.Swap(o.chunked.Load().withoutBody())
	b.move(o, cold, -old.held())
	o.store.allocations.Add(1) // the body is one of its own until its readers are done
	o.store.retire(old.lease, old.held())
	o.tiering().demoted.Add(1)
}

func (b *evictor) enqueue(o *Object, s residency) {
	o.residency = s
	b.budget.Add(memory.Objects, o.size)
	b.queues[s].push(o)
	if b.isGiant(o.size) {
		b.giants[o] = struct{}{}
	}
}

func (b *evictor) dequeue(o *Object) {
	b.queues[o.residency].remove(o)
	b.budget.Add(memory.Objects, -o.size)
	if b.isGiant(o.size) {
		delete(b.giants, o)
	}
}

// move puts o at the young end of a queue, and changes its size.
func (b *evictor) move(o *Object, s residency, growth int64) {
	b.dequeue(o)
	o.size += growth
	b.enqueue(o, s)
}

func (b *evictor) remove(o *Object) {
	b.dequeue(o)
	o.store.retire(o.lease(), o.size)
	o.residency, o.size = unqueued, 0
}

func (c *Cache) evictAll(victims []*Object) {
	for _, o := range victims {
		if c.killFor(o, byEviction) {
			c.counts.evicted.Add(1)
			c.report(o.removal(MadeRoom))
		}
	}
}

// sieve is a queue that evicts by SIEVE: objects line up in order of arrival, and
// a hand moves from old to new, sparing once each object that was hit since it
// last passed. A hit only sets a bit, and a scan of URLs that nobody else wants
// evicts its own objects first.
type sieve struct {
	oldest, newest, hand *Object
	length, bytes        atomic.Int64 // can be read without the evictor's lock
}

func (q *sieve) push(o *Object) {
	o.older = q.newest
	if q.newest != nil {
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
		if !q.hand.is(visited|wanted) || q.hand.is(dead) || wraps > 1 {
			return q.hand
		}
		q.hand.unset(visited)
	}
}
