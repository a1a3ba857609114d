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

// shard is a part of the hash table. Objects are chained through their next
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
	indexes  map[Key]*variantIndex // for the variants that are not chained
	removals removalLog            // nil until the first

	objects, keys, fetches atomic.Int64
	indexed                atomic.Int64 // the length of indexes
	_                      [64]byte     // keeps first hits from disturbing the line that all hits read
	checks                 checkCounters
}

type table []atomic.Pointer[Object]

func (t *table) bucket(hash uint64) *atomic.Pointer[Object] {
	return &(*t)[hash/shardCount&uint64(len(*t)-1)]
}

// shardOf hashes the key again, under a secret seed, so that nobody can choose
// URLs that share a bucket.
func (c *Cache) shardOf(key *Key) (*shard, uint64) {
	hash := maphash.Bytes(c.seed, key[:])
	return &c.shards[hash%shardCount], hash
}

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
func (s *shard) variants(key *Key, hash uint64, near selector) []*Object {
	return slices.DeleteFunc(s.linked(key, hash, near), func(o *Object) bool { return o.is(dead) })
}

// linked is variants, with the objects that are hidden but have yet to be reclaimed.
func (s *shard) linked(key *Key, hash uint64, near selector) []*Object {
	var objects []*Object
	for o := s.table.Load().bucket(hash).Load(); o != nil; o = o.next.Load() {
		if o.key == *key {
			objects = append(objects, o)
		}
	}
	return s.indexes[*key].appendNear(objects, near)
}

// chained counts the objects of a key in its chain, and those of them that are
// there to stay. The caller holds mu.
func (s *shard) chained(key *Key, hash uint64) (all, lasting int) {
	for o := s.table.Load().bucket(hash).Load(); o != nil; o = o.next.Load() {
		if o.key == *key {
			all++
			if !o.is(dead | superseded) {
				lasting++
			}
		}
	}
	return all, lasting
}

// link inserts o, and returns the objects that must be evicted to keep lookups
// quick. The caller holds mu.
func (s *shard) link(o *Object, hash uint64) (surplus []*Object) {
	t, index := s.table.Load(), s.indexes[o.key]
	all, lasting := s.chained(&o.key, hash)
	if all == 0 && index == nil {
		s.keys.Add(1)
	}
	if lasting < maxChained {
		bucket := t.bucket(hash)
		o.next.Store(bucket.Load())
		bucket.Store(o)
	} else {
		surplus = s.indexFor(&o.key).add(o)
	}
	if s.objects.Add(1) > int64(len(*t)) {
		s.resize(2 * len(*t))
	}
	s.version.Add(1)
	return surplus
}

func (s *shard) indexFor(key *Key) *variantIndex {
	if s.indexes[*key] == nil {
		if s.indexes == nil {
			s.indexes = make(map[Key]*variantIndex)
		}
		s.indexes[*key] = &variantIndex{seed: s.seed}
		s.indexed.Add(1)
	}
	return s.indexes[*key]
}

// unlink removes o if it is there. The caller holds mu.
func (s *shard) unlink(o *Object, hash uint64) {
	t, index := s.table.Load(), s.indexes[o.key]
	if !t.unchain(o, hash) && !index.remove(o) {
		return
	}
	if index != nil && index.size == 0 {
		index = nil
		delete(s.indexes, o.key)
		s.indexed.Add(-1)
	}
	if all, _ := s.chained(&o.key, hash); all == 0 && index == nil {
		s.keys.Add(-1)
	}
	if n := s.objects.Add(-1); len(*t) > minBuckets && n < int64(len(*t)/8) {
		s.resize(len(*t) / 2)
	}
	s.version.Add(1)
}

func (t *table) unchain(o *Object, hash uint64) (found bool) {
	for at := t.bucket(hash); at.Load() != nil; at = &at.Load().next {
		if at.Load() == o {
			at.Store(o.next.Load())
			// A slow client may hold o for long; it must not hold its neighbours too.
			o.next.Store(nil)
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
	var chain []*Object
	for i := range *old {
		chain = chain[:0]
		for o := (*old)[i].Load(); o != nil; o = o.next.Load() {
			chain = append(chain, o)
		}
		for j := len(chain) - 1; j >= 0; j-- {
			o := chain[j]
			bucket := t.bucket(maphash.Bytes(s.seed, o.key[:]))
			o.next.Store(bucket.Load())
			bucket.Store(o)
		}
	}
	s.table.Store(&t)
}

func (s *shard) appendAll(objects []*Object) []*Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := *s.table.Load()
	for i := range t {
		for o := t[i].Load(); o != nil; o = o.next.Load() {
			objects = append(objects, o)
		}
	}
	for _, index := range s.indexes {
		objects = index.appendNear(objects, "")
	}
	return objects
}
