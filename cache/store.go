package cache

import (
	"math"
	"unsafe"
)

const (
	// objectOverhead is what an object takes beyond its head, body and tags: the
	// struct, and its share of the hash table, the expiry queue and the tag slots.
	objectOverhead = int64(unsafe.Sizeof(Object{})) + 48
	bulkOverhead   = int64(unsafe.Sizeof(bulk{})) + 8
	// smallStore is the size up to which a body of unknown length may fill a store.
	smallStore = 16 << 20
)

// Store is a named account that objects are charged to.
type Store struct {
	name   string
	budget *budget
	stats  StoreStats // under the budget's lock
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

// AddStore returns a store that holds at most limit bytes, bookkeeping and
// bodies in transit included. A limit of zero or less is none.
//
// The first store also pays for the ban list. Bans that would take more than
// half of it are replaced by one ban of everything.
func (c *Cache) AddStore(name string, limit int64) *Store {
	if limit <= 0 {
		limit = math.MaxInt64
	}
	b := &budget{cache: c, limit: limit}
	c.banBill.payer.CompareAndSwap(nil, b)
	return b.addStore(name)
}

func (b *budget) addStore(name string) *Store {
	s := &Store{name: name, budget: b}
	b.cache.configuring.Lock()
	defer b.cache.configuring.Unlock()
	b.cache.stores = append(b.cache.stores, s)
	return s
}

// Share returns a store with its own name and figures that draws on s's limit.
func (s *Store) Share(name string) *Store { return s.budget.addStore(name) }

// Name returns the store's name.
func (s *Store) Name() string { return s.name }

// Used returns the bytes charged to the store.
func (s *Store) Used() int64 { return s.Stats().Used }

// Free returns the bytes left before eviction starts, or zero if there is no limit.
func (s *Store) Free() int64 { return s.Stats().Free }

// Stats returns the current figures.
func (s *Store) Stats() StoreStats {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	stats := s.stats
	stats.Used = stats.Allocated - stats.Freed
	if s.limited() {
		stats.Free = max(0, s.budget.limit-s.budget.used)
	}
	return stats
}

func (s *Store) limited() bool { return s.budget.limit != math.MaxInt64 }

// largest is the most that one object may take. An endless body shows itself
// only by evicting others, so it is stopped halfway.
func (s *Store) largest(lengthKnown bool) int64 {
	limit := s.budget.limit - s.budget.sheltered(spareRoom)
	if lengthKnown {
		return limit
	}
	return max(limit/2, min(limit, smallStore))
}

// reserve charges n bytes, evicting as needed; first marks a new allocation
// rather than the growth of one. It evicts nothing if that could not be enough.
func (s *Store) reserve(n int64, first bool, c claim) bool {
	b := s.budget
	var victims []*Object
	b.mu.Lock()
	s.stats.Requests++
	fits := n <= b.limit-(b.used-b.evictable())-b.sheltered(c)
	if fits {
		b.used += n
		victims = b.makeRoom(c)
		// A victim that is still being read frees nothing yet.
		if fits = b.used <= b.limit; !fits {
			b.used -= n
		}
	}
	if fits {
		s.stats.Allocated += n
		if first {
			s.stats.Allocations++
		}
	} else {
		s.stats.Failures++
		b.cache.counts.evictionFails.Add(1)
	}
	b.mu.Unlock()
	for _, victim := range victims {
		b.cache.evict(victim)
	}
	return fits
}

// release undoes reserve; last marks the end of the allocation.
func (s *Store) release(n int64, last bool) {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	s.refund(n, last)
}

func (s *Store) refund(n int64, last bool) {
	s.budget.used -= n
	s.stats.Freed += n
	if last {
		s.stats.Allocations--
	}
}

// adopt hands a reservation over to a complete object, which can then be evicted.
func (s *Store) adopt(o *Object, size int64) {
	b := s.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if o.is(dead) {
		s.retire(o.lease(), size) // disown may have come and gone
		return
	}
	switch o.size = size; {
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
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	if o.standing != unqueued {
		s.budget.remove(o)
	}
}
