package cache

// SliceField is a name for [Response].Vary that no header can have. It makes the parts of one
// body variants of one key, so that whatever invalidates the key takes them all, and a whole
// body replaces them. It keeps them apart even under IgnoreVary.
const SliceField = ":slice"

// AnySlice returns a stored object that would suit q but for its value of [SliceField], or nil.
// It is good only for its head, and may be stale, or banned without the cache knowing yet.
func (c *Cache) AnySlice(q *Query) *Object {
	config := c.config.Load()
	suits := func(e *core) bool {
		if e.is(dead|superseded|failure) || !e.servable() {
			return false
		}
		part, _ := e.selector().lines(SliceField)
		return part != "" && e.selector().without(SliceField).accepts(q, config)
	}
	s, hash := c.shardOf(&q.Key)
	e := s.sampleWhere(hash, suits)
	if e == nil {
		return nil
	}
	if o := c.recoverHead(e, q.Observer); o != nil && o.key == q.Key {
		return o
	}
	return nil
}

// sampleWhere returns some variant of a key that suits, or nil.
func (s *shard) sampleWhere(hash uint64, suits func(*core) bool) *core {
	s.mu.Lock()
	defer s.mu.Unlock()
	for e := s.table.Load().bucket(hash).Load(); e != nil; e = e.next.Load() {
		if e.hash == hash && suits(e) {
			return e
		}
	}
	return s.indexes[hash].sampleWhere(suits)
}

// maxSampled bounds the time that a search of many variants holds its shard's lock.
const maxSampled = 1024

// sampleWhere returns some variant that suits, or nil if it finds none among maxSampled.
func (x *variantIndex) sampleWhere(suits func(*core) bool) *core {
	if x == nil {
		return nil
	}
	sampled := 0
	for _, g := range x.groups {
		for _, alike := range g.buckets {
			if newest := alike[len(alike)-1]; suits(newest) {
				return newest
			}
			sampled++
			if sampled == maxSampled {
				return nil
			}
		}
	}
	return nil
}
