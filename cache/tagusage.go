package cache

import "slices"

// TagUsage is what the tags of the stored objects take in the index, without its spare room.
type TagUsage struct {
	Tags int64 // distinct ones
	// The bytes for the tags, for the objects, and for each pair of an object and one of its tags.
	TagBytes, ObjectBytes, PairBytes int64
}

// TagUsage is exact for a small cache. In a larger one it still counts the tags of removed objects
// until the index is compacted, which is before those come to a third of the others.
func (c *Cache) TagUsage() TagUsage {
	const slotSize, postingSize = 8, 2
	x := &c.tags
	x.gate.RLock()
	defer x.gate.RUnlock()
	x.slots.mu.Lock()
	objects := len(x.slots.objects) - len(x.slots.retired) - len(x.slots.free)
	// Below this size, the removed objects can outnumber the others.
	small := x.slots.liveWeight < 3*minRetired && len(x.slots.objects) < 1<<14
	x.slots.mu.Unlock()

	var tags, pairs int
	for i := range x.shards {
		s := &x.shards[i]
		s.mu.Lock()
		t, p := s.single.length+len(s.shared), s.single.length+s.postings
		if small && t > 0 {
			t, p = x.countLive(s)
		}
		s.mu.Unlock()
		tags, pairs = tags+t, pairs+p
	}
	return TagUsage{
		Tags: int64(tags), TagBytes: int64(tags * singleSize), ObjectBytes: int64(objects) * slotSize, PairBytes: int64(pairs) * postingSize,
	}
}

// countLive needs s.mu.
func (x *tagIndex) countLive(s *tagShard) (tags, pairs int) {
	x.slots.mu.Lock()
	defer x.slots.mu.Unlock()
	count := func(postings ...uint32) {
		before := pairs
		for _, slot := range postings {
			if x.slots.objects[slot] != nil {
				pairs++
			}
		}
		tags += min(pairs-before, 1)
	}
	for slot := range s.single.slots {
		count(slot)
	}
	for _, p := range s.shared {
		count(slices.Collect(p.slots)...)
	}
	return tags, pairs
}
