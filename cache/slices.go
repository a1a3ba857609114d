package cache

// SliceField is a name for [Response].Vary that no header can have. It makes the parts of one
// body variants of one key, so that whatever invalidates the key takes them all, and a whole
// body replaces them. It keeps them apart even under IgnoreVary.
const SliceField = ":slice"

// AnySlice returns a stored object that would suit q but for its value of [SliceField], or nil.
// It is good only for its head, and may be stale, or banned without the cache knowing yet.
func (c *Cache) AnySlice(q *Query) *Object {
	config := c.config.Load()
	suits := func(o *Object) bool {
		if o.key != q.Key || o.is(dead|superseded|failure) || !o.servable() {
			return false
		}
		part, _ := o.selector().lines(SliceField)
		return part != "" && o.selector().without(SliceField).accepts(q, config)
	}

	s, hash := c.shardOf(&q.Key)
	s.mu.Lock()
	defer s.mu.Unlock()
	for o := s.table.Load().bucket(hash).Load(); o != nil; o = o.next.Load() {
		if suits(o) {
			return o
		}
	}
	return s.indexes[q.Key].sampleWhere(suits)
}

// maxSampled bounds the time that a search of many variants holds its shard's lock.
const maxSampled = 1024

// sampleWhere returns some variant that suits, or nil if it finds none among maxSampled.
func (x *variantIndex) sampleWhere(suits func(*Object) bool) *Object {
	if x == nil {
		return nil
	}
	sampled := 0
	for _, g := range x.groups {
		for _, alike := range g.buckets {
			if newest := alike[len(alike)-1]; suits(newest) {
				return newest
			}
			if sampled++; sampled == maxSampled {
				return nil
			}
		}
	}
	return nil
}
