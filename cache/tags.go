package cache

import (
	"hash/maphash"
	"iter"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"cached/ban"
	"cached/internal/wire/header"
	"cached/memory"
)

const (
	tagShardCount = 256
	// sharedEntrySize is what an entry takes in a shard's map, just after that has grown.
	sharedEntrySize = 88
	// minRetired keeps a small index from being compacted all the time.
	minRetired = 256 << 10
)

// tagID is a tag's hash under a secret seed. A collision, which would purge an
// object needlessly, takes billions of distinct tags. As two halves it packs
// into 12 bytes with a slot.
type tagID [2]uint32

// tagIndex finds the objects that have a tag.
//
// Every object gets a numbered slot, and a tag's postings are slot numbers: about two
// bytes each, and no pointers for the collector to follow. Removing an object
// only retires its slot. Once many are retired, compact drops them from all the
// postings, and only then are they used again.
//
// Lock order: gate, a shard's mu, slots.mu.
type tagIndex struct {
	seed    maphash.Seed
	evictor atomic.Pointer[evictor]
	size    atomic.Int64 // of the shards

	gate    sync.RWMutex // written only to change headers
	headers []string
	shards  [tagShardCount]tagShard

	slots struct {
		mu            sync.Mutex
		objects       []*core
		retired, free []uint32 // free is in descending order, and taken from its end
		// The sizes of the objects' heads stand for the number of their tags.
		liveWeight, retiredWeight int
	}
}

type tagShard struct {
	mu     sync.Mutex
	single singles // often the majority
	shared map[tagID]postings
	// A map never shrinks, so it takes the room of the most entries that it has had.
	mostShared             int
	postings, postingBytes int // in shared; the bytes include spare room
}

func (x *tagIndex) id(tag string) tagID {
	hash := maphash.String(x.seed, tag)
	return tagID{uint32(hash), uint32(hash >> 32)}
}

func (x *tagIndex) shard(id tagID) *tagShard { return &x.shards[id[0]%tagShardCount] }

// splitTags yields the parts of s between commas and white space.
func splitTags(s string) iter.Seq[string] {
	return func(yield func(string) bool) {
		start := 0
		for i := 0; i <= len(s); i++ {
			if i < len(s) && !header.EndsTag(s[i]) {
				continue
			}
			if i > start && !yield(s[start:i]) {
				return
			}
			start = i + 1
		}
	}
}

func (o *Object) tags(headers []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for value, rest := nextValue(o.head[o.fieldsAt:], headers); value != ""; value, rest = nextValue(rest, headers) {
			for tag := range splitTags(value) {
				if !yield(tag) {
					return
				}
			}
		}
	}
}

// nextValue skips to a field that has one of the names and is not empty. As a range over
// Fields, this allocated and took a quarter of the time of a restart.
func nextValue(fields packed, names []string) (value string, rest packed) {
	for fields != "" {
		var name string
		name, fields = fields.cut()
		value, fields = fields.cut()
		for _, wanted := range names {
			if len(wanted) == len(name) && value != "" && header.EqualFold(wanted, name) {
				return value, fields
			}
		}
	}
	return "", ""
}

func (s *tagShard) size() int64 {
	return int64(len(s.single.entries)*singleSize + s.mostShared*sharedEntrySize + s.postingBytes)
}

// charge notes growth. It evicts nothing, because eviction takes the index's locks.
//
// What the index takes beyond half of the budget counts twice. It shrinks only some time
// after its objects are evicted, so a burst of other demands needs that room to spare.
func (x *tagIndex) charge(growth int64) {
	if evictor := x.evictor.Load(); evictor != nil && growth != 0 {
		size, half := x.size.Add(growth), evictor.budget.Size()/2
		evictor.budget.Add(memory.Tags, growth+max(size, half)-max(size-growth, half))
	}
}

// balanceTags makes room for what the tag index has gained.
func (c *Cache) balanceTags() { c.tags.evictor.Load().balance() }

func (x *tagIndex) add(o *Object) {
	x.gate.RLock()
	defer x.gate.RUnlock()
	slots := &x.slots
	slots.mu.Lock()
	if n := len(slots.free); n > 0 {
		o.slot, slots.free = slots.free[n-1], slots.free[:n-1]
		slots.objects[o.slot] = o.core
	} else {
		o.slot = uint32(len(slots.objects))
		slots.objects = append(slots.objects, o.core)
	}
	o.weight = uint16(min(len(o.head)+int(objectOverhead), math.MaxUint16))
	slots.liveWeight += int(o.weight)
	slots.mu.Unlock()
	x.post(o)
}

func (x *tagIndex) post(o *Object) {
	var growth int64
	for tag := range o.tags(x.headers) {
		id := x.id(tag)
		growth += x.shard(id).post(id, o.slot)
	}
	x.charge(growth)
}

func (s *tagShard) post(id tagID, slot uint32) (growth int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.shared == nil {
		s.shared = make(map[tagID]postings)
	}
	before := s.size()
	if p, ok := s.shared[id]; ok {
		s.share(id, p, slot)
	} else if other, ok := s.single.get(id); ok {
		s.single.remove(id)
		s.share(id, nil, other, slot)
	} else {
		s.single.add(id, slot)
	}
	s.mostShared = max(s.mostShared, len(s.shared))
	return s.size() - before
}

// share adds slots to the postings of a tag.
func (s *tagShard) share(id tagID, p postings, slots ...uint32) {
	room := cap(p)
	for _, slot := range slots {
		p.add(slot)
	}
	s.shared[id] = p
	s.postings, s.postingBytes = s.postings+len(slots), s.postingBytes+cap(p)-room
}

// remove reports whether it is time to compact.
func (x *tagIndex) remove(e *core) bool {
	slots := &x.slots
	slots.mu.Lock()
	defer slots.mu.Unlock()
	slots.objects[e.slot] = nil
	slots.retired = append(slots.retired, e.slot)
	slots.liveWeight -= int(e.weight)
	slots.retiredWeight += int(e.weight)
	return x.wasteful()
}

// wasteful needs slots.mu.
func (x *tagIndex) wasteful() bool {
	return x.slots.retiredWeight >= max(minRetired, x.slots.liveWeight/3)
}

// find returns the objects with any of the tags. Some may be dead or repeated.
func (x *tagIndex) find(tags []string) []*core {
	x.gate.RLock()
	defer x.gate.RUnlock()
	return x.collect(tags)
}

// candidates returns a superset of the objects that e matches, if e is made of
// whole tags.
func (x *tagIndex) candidates(e *ban.Expr) (objects []*core, ok bool) {
	x.gate.RLock()
	defer x.gate.RUnlock()
	tags := e.Tags(x.headers)
	return x.collect(slices.Compact(slices.Sorted(slices.Values(tags)))), tags != nil
}

func (x *tagIndex) collect(tags []string) (objects []*core) {
	for _, tag := range tags {
		id := x.id(tag)
		s := x.shard(id)
		// The shard stays locked, or compaction could free these slots for reuse.
		s.mu.Lock()
		p := s.shared[id]
		if slot, ok := s.single.get(id); ok {
			p.add(slot)
		}
		objects = slices.Grow(objects, p.count())
		x.slots.mu.Lock()
		for slot := range p.slots {
			if e := x.slots.objects[slot]; e != nil {
				objects = append(objects, e)
			}
		}
		x.slots.mu.Unlock()
		s.mu.Unlock()
	}
	return objects
}

// compact does nothing until enough slots are retired to pay for it.
func (x *tagIndex) compact() {
	x.gate.RLock()
	defer x.gate.RUnlock()
	slots := &x.slots
	slots.mu.Lock()
	if !x.wasteful() {
		slots.mu.Unlock()
		return
	}
	retired, total := slots.retired, len(slots.objects)
	slots.retired, slots.retiredWeight = nil, 0
	slots.mu.Unlock()

	slices.Sort(retired)
	set := make([]uint64, total/64+1)
	for _, slot := range retired {
		set[slot/64] |= 1 << (slot % 64)
	}
	for i := range x.shards {
		x.charge(x.shards[i].drop(func(slot uint32) bool { return int(slot) < total && set[slot/64]&(1<<(slot%64)) != 0 }))
	}

	slots.mu.Lock()
	defer slots.mu.Unlock()
	slots.free = mergeDescending(slots.free, retired)
	if len(slots.free) == len(slots.objects) {
		slots.objects, slots.free = nil, nil
	}
}

// mergeDescending merges an ascending list into a descending one.
func mergeDescending(descending, ascending []uint32) []uint32 {
	merged := make([]uint32, 0, len(descending)+len(ascending))
	for _, slot := range slices.Backward(ascending) {
		for ; len(descending) > 0 && descending[0] > slot; descending = descending[1:] {
			merged = append(merged, descending[0])
		}
		merged = append(merged, slot)
	}
	return append(merged, descending...)
}

func (s *tagShard) drop(retired func(slot uint32) bool) (growth int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.size()
	s.single.keepOnly(func(slot uint32) bool { return !retired(slot) })
	s.postings, s.postingBytes = 0, 0
	var left []uint32
	for id, p := range s.shared {
		left = left[:0]
		for slot := range p.slots {
			if !retired(slot) {
				left = append(left, slot)
			}
		}
		if len(left) == 0 {
			delete(s.shared, id)
			continue
		}
		if len(left) < p.count() {
			p.rewrite(left)
			s.shared[id] = p
		}
		s.postings, s.postingBytes = s.postings+len(left), s.postingBytes+cap(p)
	}
	// A clone would keep the size of the original.
	if len(s.shared) < s.mostShared*2/3 {
		s.shared, s.mostShared = maps.Collect(maps.All(s.shared)), len(s.shared)
	}
	return s.size() - before
}

// all yields the objects that have a slot by now, with no lock held. Some may be dead, or not yet visible.
func (x *tagIndex) all(yield func(*core) bool) {
	slots := &x.slots
	batch := make([]*core, 1024)
	for at, end := 0, math.MaxInt; at < end; at += len(batch) {
		slots.mu.Lock()
		end = min(end, len(slots.objects))
		n := copy(batch, slots.objects[min(at, end):end])
		slots.mu.Unlock()
		for _, e := range batch[:n] {
			if e != nil && !yield(e) {
				return
			}
		}
	}
}

// setTagHeaders indexes every object again if the headers have changed. Calls do
// not overlap.
func (c *Cache) setTagHeaders(headers []string) {
	x := &c.tags
	if slices.Equal(headers, x.headers) {
		return
	}
	x.gate.Lock()
	defer x.gate.Unlock()
	x.headers = headers
	clear(x.shards[:])
	x.charge(-x.size.Load())
	for e, o := range c.objects(x.all) {
		if o != nil {
			x.post(o)
		} else {
			c.killFor(e, byEviction) // No purge of its tags would find it.
		}
	}
}
