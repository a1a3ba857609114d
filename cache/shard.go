package cache

import (
	"hash/maphash"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	shardCount = 256
	minBuckets = 8
)

// shard is a part of the hash table. The cores of objects are chained through their next
// field, newest first, so the few variants of most keys need no structure of
// their own.
//
// Writers hold mu. Readers of a chain hold nothing, and may see a chain cut short; they
// trust what they found, and trust what they did not find only if version has
// not changed.
type shard struct {
	table   atomic.Pointer[table] // nil during a resize
	version atomic.Uint64
	seed    maphash.Seed

	mu       sync.Mutex
	flights  map[Key]*flight
	indexes  map[uint64]*variantIndex // by the hash of the key, for the variants that are not chained
	removals removalLog               // nil until the first

	objects, keys, fetches atomic.Int64
	indexed                atomic.Int64 // the length of indexes
	_                      [64]byte     // keeps first hits from disturbing the line that all hits read
	checks                 checkCounters
}

type table []atomic.Pointer[core]

func (t *table) bucket(hash uint64) *atomic.Pointer[core] {
	return &(*t)[hash/shardCount&uint64(len(*t)-1)]
}

// shardOf hashes the key again, under a secret seed, so that nobody can choose
// URLs that share a bucket.
func (c *Cache) shardOf(key *Key) (*shard, uint64) {
	hash := c.hashOf(key)
	return c.shardAt(hash), hash
}

func (c *Cache) hashOf(key *Key) uint64 { return maphash.Bytes(c.seed, key[:]) }

func (c *Cache) shardAt(hash uint64) *shard { return &c.shards[hash%shardCount] }

func (s *shard) init(seed maphash.Seed) {
	t := make(table, minBuckets)
	s.table.Store(&t)
	s.seed = seed
}

// stableTable returns the table, waiting out a resize.
func (s *shard) stableTable() *table {
	if t := s.table.Load(); t != nil {
		return t
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.table.Load()
}

// variants returns the live objects of a key whose selectors overlap near, and
// perhaps others. The empty selector gives them all. The caller holds mu.
func (s *shard) variants(hash uint64, near selector) []*core {
	return slices.DeleteFunc(s.linked(hash, near), func(e *core) bool { return e.is(dead) })
}

// linked is variants, with the objects that are hidden but have yet to be reclaimed.
func (s *shard) linked(hash uint64, near selector) []*core {
	var objects []*core
	for e := s.table.Load().bucket(hash).Load(); e != nil; e = e.next.Load() {
		if e.hash == hash {
			objects = append(objects, e)
		}
	}
	return s.indexes[hash].appendNear(objects, near)
}

// chained counts the objects of a key in its chain, and those of them that are
// there to stay. The caller holds mu.
func (s *shard) chained(hash uint64) (all, lasting int) {
	for e := s.table.Load().bucket(hash).Load(); e != nil; e = e.next.Load() {
		if e.hash == hash {
			all++
			if !e.is(dead | superseded) {
				lasting++
			}
		}
	}
	return all, lasting
}

// link inserts e, and returns the objects that must be evicted to keep lookups
// quick. The caller holds mu.
func (s *shard) link(e *core) (surplus []*core) {
	t, index := s.table.Load(), s.indexes[e.hash]
	all, lasting := s.chained(e.hash)
	if all == 0 && index == nil {
		s.keys.Add(1)
	}
	if lasting < maxChained {
		bucket := t.bucket(e.hash)
		e.next.Store(bucket.Load())
		bucket.Store(e)
	} else {
		e.set(inIndex)
		surplus = s.indexFor(e.hash).add(e)
	}
	e.set(linked)
	if s.objects.Add(1) > int64(len(*t)) {
		s.resize(2 * len(*t))
	}
	s.version.Add(1)
	return surplus
}

func (s *shard) indexFor(hash uint64) *variantIndex {
	if s.indexes[hash] == nil {
		if s.indexes == nil {
			s.indexes = make(map[uint64]*variantIndex)
		}
		s.indexes[hash] = &variantIndex{seed: s.seed}
		s.indexed.Add(1)
	}
	return s.indexes[hash]
}

// unlink removes e if it is there. The caller holds mu.
func (s *shard) unlink(e *core) {
	t, index := s.table.Load(), s.indexes[e.hash]
	if !t.unchain(e) && !index.remove(e) {
		return
	}
	if index != nil && index.size == 0 {
		index = nil
		delete(s.indexes, e.hash)
		s.indexed.Add(-1)
	}
	if all, _ := s.chained(e.hash); all == 0 && index == nil {
		s.keys.Add(-1)
	}
	if n := s.objects.Add(-1); len(*t) > minBuckets && n < int64(len(*t)/8) {
		s.resize(len(*t) / 2)
	}
	s.version.Add(1)
}

func (t *table) unchain(e *core) (found bool) {
	for at := t.bucket(e.hash); at.Load() != nil; at = &at.Load().next {
		if at.Load() == e {
			at.Store(e.next.Load())
			// A slow client may hold e for long; it must not hold its neighbours too.
			e.next.Store(nil)
			return true
		}
	}
	return false
}

// expect makes room for so many objects at once. Growing step by step would visit
// each of them twice more, which was a tenth of the time of a restart.
func (s *shard) expect(objects int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if buckets := 1 << bits.Len64(uint64(objects)); buckets > len(*s.table.Load()) {
		s.resize(buckets)
		s.version.Add(1)
	}
}

// resize keeps the order of each key's variants.
func (s *shard) resize(buckets int) {
	old := s.table.Swap(nil)
	t := make(table, buckets)
	var chain []*core
	for i := range *old {
		chain = chain[:0]
		for e := (*old)[i].Load(); e != nil; e = e.next.Load() {
			chain = append(chain, e)
		}
		for j := len(chain) - 1; j >= 0; j-- {
			e := chain[j]
			bucket := t.bucket(e.hash)
			e.next.Store(bucket.Load())
			bucket.Store(e)
		}
	}
	s.table.Store(&t)
}
