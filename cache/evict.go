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
	cold                // its head is in memory, and its body only in the tier
	residencies
	headless = residencies // only its core is in memory, and it is in no queue
)

// evictor keeps the complete objects of one budget in the order in which they are to go.
type evictor struct {
	cache  *Cache
	budget *memory.Budget

	mu       sync.Mutex
	queues   [residencies]sieve
	headless headlessObjects
	// crowdedUntil is when larger bodies may be stored again.
	crowdedUntil time.Time
	giants       map[*Object]struct{} // the few queued objects that take much of the budget
}

// claim says whether a reservation may evict the objects that are only in the tier.
type claim bool

const (
	anyRoom claim = false
	// spareRoom leaves their cores their share. Each stands for a whole object on disk,
	// and a few large bodies in transit would push them all out.
	spareRoom claim = true
)

// claimFor returns the claim of a body of that size which need not be kept.
func claimFor(size int64) claim { return size > keptChunk }

// coldShare is the most that the cores of cold objects keep when room is short. With
// the tags, they leave an eighth for heads and bodies.
func (b *evictor) coldShare() int64 {
	size := b.budget.Size()
	return max(0, min(size/4*3, size/8*7-b.budget.Used(memory.Tags)))
}

// reservedForCold returns the bytes of cores that a claim must leave.
func (b *evictor) reservedForCold(c claim) int64 {
	cores := b.headless.bytes.Load() + b.queues[cold].length.Load()*coreOverhead
	if c == anyRoom || cores == 0 {
		return 0
	}
	return min(cores, b.coldShare())
}

// balance evicts objects after another class of the budget has grown.
func (b *evictor) balance() {
	b.cutOffReaders()
	if b.budget.Free() >= 0 {
		return
	}
	b.mu.Lock()
	victims := b.makeRoom(anyRoom, always)
	b.mu.Unlock()
	b.cache.evictAll(victims)
}

// makeRoom takes bodies, heads and objects off the budget until it is within its size, or the
// room is no longer wanted. The caller holds mu, and evicts the objects once it has released it.
func (b *evictor) makeRoom(c claim, wanted func() bool) (victims []*core) {
	for b.budget.Free() < 0 && wanted() {
		from := b.victimQueue()
		if from == unqueued || from == headless && b.headless.bytes.Load() <= b.reservedForCold(c) {
			break
		}
		if from == headless {
			e := b.headlessVictim()
			if e == nil {
				break
			}
			b.dischargeHeadless(e)
			victims = append(victims, e)
			continue
		}
		switch o := b.queues[from].victim(); {
		case from == unwritten || o.location.Load() == 0:
			b.remove(o)
			victims = append(victims, o.core)
		case from == warm:
			b.demote(o)
		default:
			b.dropHead(o)
		}
	}
	return victims
}

// victimQueue returns the queue that is to give up room. Taking from the warm or the cold one
// loses nothing when there is a tier, but the others must leave them enough to be of use.
func (b *evictor) victimQueue() residency {
	cores, heads := b.headless.bytes.Load(), b.queues[cold].bytes.Load()
	rest := b.budget.Size() - cores
	switch {
	case cores > 0 && cores > b.coldShare():
		return headless
	// A head saves a read as a body does, and is smaller.
	case heads > 0 && heads > (rest-b.budget.Used(memory.Tags))/2:
		return cold
	case b.queues[unwritten].bytes.Load() > max(rest-heads, 0)/4*3:
		return unwritten
	}
	for _, s := range [...]residency{warm, cold, unwritten} {
		if b.queues[s].oldest != nil {
			return s
		}
	}
	if cores > 0 {
		return headless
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

func (c *Cache) evictAll(victims []*core) {
	for _, e := range victims {
		if c.killFor(e, byEviction) {
			c.counts.evicted.Add(1)
			c.report(e.removal(MadeRoom))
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
