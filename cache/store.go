package cache

import (
	"math"
	"slices"
	"sync/atomic"
	"unsafe"

	"cached/memory"
)

const (
	// coreOverhead is what a headless object takes beyond its tags: the core, and its share
	// of the hash table, the expiry queue, the tag slots and the tier's index.
	coreOverhead = int64(unsafe.Sizeof(core{})) + 40
	// objectOverhead is what any other takes beyond its head, body and tags.
	objectOverhead = coreOverhead + int64(unsafe.Sizeof(Object{}))
	// chunkedOverhead is for a body apart from its head, as every object in the tier has.
	chunkedOverhead = int64(unsafe.Sizeof(chunkedBody{})) + 8 + apartPadding
	leaseOverhead   = int64(unsafe.Sizeof(lease{})) + 8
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
	s := &Store{name: name, evictor: &evictor{cache: c, budget: budget, giants: make(map[*Object]struct{})}}
	if i := slices.IndexFunc(c.stores, func(other *Store) bool { return other.evictor.budget == budget }); i >= 0 {
		s.evictor = c.stores[i].evictor
	}
	c.stores = append(c.stores, s)
	budget.SetEvictor(s.evictor.balance)
	c.banAccounting.evictor.CompareAndSwap(nil, s.evictor)
	if evictor := c.tags.evictor.Load(); evictor == nil || budget.Size() > evictor.budget.Size() {
		c.tags.evictor.Store(s.evictor)
	}
	return s
}

// storeNamed returns the first store if an earlier run had one that this lacks.
func (c *Cache) storeNamed(name string) *Store {
	return c.stores[max(0, slices.IndexFunc(c.stores, func(s *Store) bool { return s.name == name }))]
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

func (s *Store) reservation(class memory.Class) memory.Reservation {
	return s.evictor.budget.Reservation(class)
}

// reserve grows r, and evicts objects to make room. It evicts nothing if that could not be enough.
func (s *Store) reserve(r *memory.Reservation, d demand) bool {
	b, held := s.evictor, r.Size()
	r.Resume()
	fits, evicted := b.admit(r, d)
	if !fits && evicted && r.Class() == memory.Buffered {
		fits, _ = b.admit(r, d) // Only now can the readers of the victims be cut off.
	}
	s.requests.Add(1)
	if !fits {
		s.failures.Add(1)
		b.cache.counts.evictionFails.Add(1)
		return false
	}
	s.allocated.Add(d.total - held)
	if held == 0 {
		s.allocations.Add(1)
	}
	return true
}

// shrink undoes some or all of reserve.
func (s *Store) shrink(r *memory.Reservation, total int64) {
	s.countFreed(r.Size()-total, total == 0)
	r.Set(total)
}

func (s *Store) countFreed(n int64, last bool) {
	s.freed.Add(n)
	if last {
		s.allocations.Add(-1)
	}
}

// adopt hands a reservation over to a complete object, which can then be evicted.
func (s *Store) adopt(o *Object, r *memory.Reservation) {
	b, size := s.evictor, r.Size()
	b.mu.Lock()
	defer b.mu.Unlock()
	r.Release()
	if o.is(dead) {
		s.retire(o.lease(), size) // disown may have come and gone
		return
	}
	o.size = size
	switch {
	case !o.is(tiered):
		b.enqueue(o, warm)
	case o.location.Load() == 0 && !o.chunked.Load().absent():
		b.enqueue(o, unwritten)
		o.tiering().nudge()
	case o.chunked.Load().first == nil:
		b.enqueue(o, cold)
	default:
		b.enqueue(o, warm)
	}
}

// charge finds room for an object that has no body in memory, or hides it.
func (s *Store) charge(o *Object, size int64) bool {
	r := s.reservation(memory.Buffered)
	if !s.reserve(&r, demand{total: size}) {
		o.hide()
		return false
	}
	s.adopt(o, &r)
	return true
}

// disown frees what an object was charged, unless eviction has done so.
func (b *evictor) disown(e *core) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if o := e.object.Load(); o.residency != unqueued {
		b.remove(o)
	} else if e.is(charged) {
		b.dischargeHeadless(e)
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
	for e := range c.tags.all {
		e.evictor().disown(e)
	}
	c.banAccounting.charge(0)
	c.tags.charge(-c.tags.size.Load())
}

// Budget returns the memory that the store and its other uses share.
func (s *Store) Budget() *memory.Budget { return s.evictor.budget }
