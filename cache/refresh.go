package cache

import (
	"cmp"
	"slices"
	"strings"
	"sync"
)

// maxRefresh is how many objects can await [Cache.NextReplay]. Past that, the
// less popular half is left for visitors to refresh.
const maxRefresh = 1 << 17

// refreshQueue names objects rather than pointing at them, so that it keeps no
// removed body alive.
type refreshQueue struct {
	mu      sync.Mutex
	entries []refreshEntry
	sorted  int // so many at the start are in order, least popular first
}

type refreshEntry struct {
	hash     uint64
	selector selector
	id       uint64
	hits     int64
}

func byHits(a, b refreshEntry) int { return cmp.Compare(a.hits, b.hits) }

func (q *refreshQueue) add(e *core) {
	if !e.servable() || e.is(personal) {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.entries) == maxRefresh {
		q.sort()
		q.entries = slices.Delete(q.entries, 0, maxRefresh/2)
		q.sorted = len(q.entries)
	}
	q.entries = append(q.entries, refreshEntry{e.hash, selector(strings.Clone(string(e.selector()))), e.id, e.hits.Load()})
}

// sort merges the new entries into the sorted ones, from the popular end.
func (q *refreshQueue) sort() {
	added := slices.SortedFunc(slices.Values(q.entries[q.sorted:]), byHits)
	for to, old := len(q.entries)-1, q.sorted-1; len(added) > 0; to-- {
		if last := len(added) - 1; old < 0 || added[last].hits > q.entries[old].hits {
			q.entries[to], added = added[last], added[:last]
		} else {
			q.entries[to] = q.entries[old]
			old--
		}
	}
	q.sorted = len(q.entries)
}

func (q *refreshQueue) pop() (e refreshEntry, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.entries) == 0 {
		q.entries = nil
		return e, false
	}
	q.sort()
	q.sorted--
	e, q.entries = q.entries[q.sorted], q.entries[:q.sorted]
	return e, true
}

func (q *refreshQueue) clear() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.entries, q.sorted = nil, 0
}

// NextReplay takes the most popular of the softly invalidated objects that are
// still stale, and returns a request for it. Objects fetched with Cookie or
// Authorization are never returned. It needs [Config].Refresh.
func (c *Cache) NextReplay() (Replay, bool) {
	for {
		e, ok := c.refresh.pop()
		if !ok {
			return Replay{}, false
		}
		if o := c.objectWithID(e.hash, e.selector, e.id); o != nil && o.kind == Cacheable {
			return o.Replay(), true
		}
	}
}
