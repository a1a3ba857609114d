package cache

import (
	"math"
	"slices"
	"sync/atomic"
	"unsafe"

	"cached/memory"
)

const (
	// objectOverhead is what an object takes beyond its head, body and tags: the
	// struct, and its share of the hash table, the expiry queue and the tag slots.
	objectOverhead = int64(unsafe.Sizeof(Object{})) + 48
	bulkOverhead   = int64(unsafe.Sizeof(bulk{})) + 8
	leaseOverhead  = int64(unsafe.Sizeof(lease{})) + 8
	// smallStore is the size up to which a body of unknown length may fill a store.
	smallStore = 16 << 20
)

// Store is a name that objects are stored under, and counted by.
type Store struct {
	name    string
	evictor *evictor

	requests, failures, allocated, freed, allocations atomic.Int64
}

// StoreStats holds a store's figures. The comments give Varnish's names.
type StoreStats struct {
	Requests    int64 // c_req
	Failures    int64 // c_fail
	Allocated   int64 // c_bytes
	Freed       int64 // c_freed
	Allocations int64 // g_alloc
	Used        int64 // g_bytes
	Free        int64 // g_space; zero if there is no limit
}

// AddStore returns a store that is charged to a budget, bookkeeping and bodies in
// transit included. Stores may share a budget. Stores are added before any other use.
//
// The first budget also pays for the ban list, and the largest for the tag index.
func (c *Cache) AddStore(name string, budget *memory.Budget) *Store {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	s := &Store{name: name, evictor: &evictor{cache: c, budget: budget}}
	if i := slices.IndexFunc(c.stores, func(other *Store) bool { return other.evictor.budget == budget }); i >= 0 {
		s.evictor = c.stores[i].evictor
	}
	c.stores = append(c.stores, s)
	budget.SetEvictor(s.evictor.balance)
	c.banBill.payer.CompareAndSwap(nil, s.evictor)
	if payer := c.tags.payer.Load(); payer == nil || budget.Size() > payer.budget.Size() {
		c.tags.payer.Store(s.evictor)
	}
	return s
}

// Name returns the store's name.
func (s *Store) Name() string { return s.name }

// Used returns the bytes charged to the store.
func (s *Store) Used() int64 { return s.Stats().Used }

// Free returns the bytes left before eviction starts, or zero if there is no limit.
func (s *Store) Free() int64 { return s.Stats().Free }

// Stats returns the current figures.
func (s *Store) Stats() StoreStats {
	// Freed is read first, so that Used is never negative.
	stats := StoreStats{
		Freed: s.freed.Load(), Allocated: s.allocated.Load(),
		Requests: s.requests.Load(), Failures: s.failures.Load(), Allocations: s.allocations.Load(),
	}
	stats.Used = stats.Allocated - stats.Freed
	if budget := s.evictor.budget; budget.Size() != math.MaxInt64 {
		stats.Free = max(0, budget.Free())
	}
	return stats
}

// largest is the most that one object may take. An endless body shows itself
// only by evicting others, so it is stopped halfway.
func (s *Store) largest(lengthKnown bool) int64 {
	limit := s.evictor.budget.Size() - s.evictor.sheltered(spareRoom)
	if lengthKnown {
		return limit
	}
	return max(limit/2, min(limit, smallStore))
}

// claimOn is a request for room for something that is on its way into the cache.
type claimOn struct {
	// more is what is asked for, and total what the allocation then takes.
	more, total int64
	// expected is what it will take in the end, if that is known.
	expected int64
	claim    claim
	// needed says that the body cannot be relayed instead.
	needed bool
}

// allows reports whether a claim leaves the objects enough of the budget. The
// larger a body, the more it must leave, so small pages are still stored while slow
// peers hold large ones. A body with next to no others in transit may take all.
func (b *evictor) allows(c claimOn) bool {
	size := b.budget.Size()
	if c.more > size-b.budget.Pinned()-b.sheltered(c.claim) {
		return false
	}
	others, own := b.budget.Bodies()-(c.total-c.more), max(c.total, c.expected)
	left := min(size/8+64*min(own, size/128), size-b.budget.Share(memory.Fills))
	if c.needed {
		left = size / 8
	}
	return own <= leanChunk || others <= size/16 || others+c.total <= size-left
}

// reserve charges a claim to the class Fills, and evicts objects to make room. It
// evicts nothing if that could not be enough.
func (s *Store) reserve(c claimOn) bool {
	b := s.evictor
	b.budget.CutStalled(memory.Readers, 0, memory.Patience)
	var victims []*Object
	b.mu.Lock()
	fits := b.allows(c)
	if fits {
		b.budget.Add(memory.Fills, c.more)
		victims = b.makeRoom(c.claim)
		// A victim that is still being read frees nothing yet.
		if fits = b.budget.Pinned()+b.sheltered(c.claim) <= b.budget.Size(); !fits {
			b.budget.Add(memory.Fills, -c.more)
		}
	}
	b.mu.Unlock()
	b.cache.evictAll(victims)

	s.requests.Add(1)
	if !fits {
		s.failures.Add(1)
		b.cache.counts.evictionFails.Add(1)
		return false
	}
	s.allocated.Add(c.more)
	if c.more == c.total {
		s.allocations.Add(1)
	}
	return true
}

// release undoes reserve; last marks the end of the allocation.
func (s *Store) release(n int64, last bool) {
	s.evictor.budget.Add(memory.Fills, -n)
	s.countFreed(n, last)
}

func (s *Store) countFreed(n int64, last bool) {
	s.freed.Add(n)
	if last {
		s.allocations.Add(-1)
	}
}

// adopt hands a reservation over to a complete object, which can then be evicted.
func (s *Store) adopt(o *Object, size int64) {
	b := s.evictor
	b.mu.Lock()
	defer b.mu.Unlock()
	b.budget.Add(memory.Fills, -size)
	if o.is(dead) {
		s.retire(o.lease(), size) // disown may have come and gone
		return
	}
	o.size = size
	switch {
	case !o.is(tiered):
		b.enqueue(o, warm)
	case o.place.Load() != 0:
		b.enqueue(o, cold)
	default:
		b.enqueue(o, unwritten)
		o.tiering().nudge()
	}
}

// disown frees what o was charged, unless eviction has done so.
func (s *Store) disown(o *Object) {
	s.evictor.mu.Lock()
	defer s.evictor.mu.Unlock()
	if o.standing != unqueued {
		s.evictor.remove(o)
	}
}

// refund takes a closed cache's objects, bans and tags off the budgets, which may outlast it.
func (c *Cache) refund() {
	for _, s := range c.stores {
		b := s.evictor
		b.budget.SetEvictor(func() {})
		b.mu.Lock()
		for i := range b.queues {
			for b.queues[i].oldest != nil {
				b.remove(b.queues[i].oldest)
			}
		}
		b.mu.Unlock()
	}
	c.banBill.charge(0)
	c.tags.charge(-c.tags.size.Load())
}
