package cache

import (
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"
)

const (
	shardCount = 256
	minBuckets = 8
)

// shard is a part of the hash table. Objects are chained through their next
// field, newest first, so the variants of a key need no structure of their own.
//
// Writers hold mu. Readers hold nothing, and may see a chain cut short; they
// trust what they found, and trust what they did not find only if version has
// not changed.
type shard struct {
	table   atomic.Pointer[table] // nil during a resize
	version atomic.Uint64
	seed    maphash.Seed

	mu      sync.Mutex
	flights map[Key]*flight

	objects, keys, fetches atomic.Int64
	_                      [64]byte // keeps first hits from disturbing the line that all hits read
	checks                 checkCounters
	_                      [40]byte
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

// variants returns the live objects of a key, newest first. The caller holds mu.
func (s *shard) variants(key *Key, hash uint64) []*Object {
	var objects []*Object
	for o := s.table.Load().bucket(hash).Load(); o != nil; o = o.next.Load() {
		if o.key == *key && !o.is(dead) {
			objects = append(objects, o)
		}
	}
	return objects
}

// link inserts o, and returns the other objects of its key, newest first. The
// caller holds mu.
func (s *shard) link(o *Object, hash uint64) (siblings []*Object) {
	t := s.table.Load()
	bucket := t.bucket(hash)
	for other := bucket.Load(); other != nil; other = other.next.Load() {
		if other.key == o.key {
			siblings = append(siblings, other)
		}
	}
	if len(siblings) == 0 {
		s.keys.Add(1)
	}
	o.next.Store(bucket.Load())
	bucket.Store(o)
	if s.objects.Add(1) > int64(len(*t)) {
		s.resize(2 * len(*t))
	}
	s.version.Add(1)
	return siblings
}

// unlink removes o if it is there. The caller holds mu.
func (s *shard) unlink(o *Object, hash uint64) {
	t := s.table.Load()
	var link *atomic.Pointer[Object]
	siblings := false
	for at := t.bucket(hash); at.Load() != nil && (link == nil || !siblings); at = &at.Load().next {
		if other := at.Load(); other == o {
			link = at
		} else if other.key == o.key {
			siblings = true
		}
	}
	if link == nil {
		return
	}
	if !siblings {
		s.keys.Add(-1)
	}
	link.Store(o.next.Load())
	// A slow client may hold o for long; it must not hold its neighbours too.
	o.next.Store(nil)
	if n := s.objects.Add(-1); len(*t) > minBuckets && n < int64(len(*t)/8) {
		s.resize(len(*t) / 2)
	}
	s.version.Add(1)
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
	return objects
}
