package cache

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"cached/ban"
)

const (
	// inlineReclaim is the most objects that a purge reclaims before it returns.
	inlineReclaim = 64
	// purgePatience is for how long a purge reads heads, to leave out of its count what earlier bans match.
	purgePatience = 2 * time.Second
)

// Source says where an invalidation comes from.
type Source struct {
	// Who is an admin client's address or a VCL's name.
	Who string
	// Issuer is the fetch that issued the invalidation, or nil. It is exempt,
	// unless its response is already visible.
	Issuer *Fill
	// Target, if set, describes the key of a purge.
	Target string
	// Serial, unless zero, is the number under which the caller has the invalidation on
	// record. The cache gives it back to say what has removed an object.
	Serial uint32
}

// exempt returns the id of the exempt fetch, or zero.
func (s Source) exempt() uint64 {
	if s.Issuer == nil || s.Issuer.ended.Load() {
		return 0
	}
	return s.Issuer.id
}

// softening is a change of lifetime. It never makes an object fresh for longer.
type softening struct {
	expiry      int64
	stale       bool          // from now on, whatever a request's clock says
	grace, keep time.Duration // negative to leave as they are
	by          fate
}

func staleFrom(t time.Time, by fate) softening {
	return softening{expiry: t.UnixNano(), stale: true, grace: -1, keep: -1, by: by}
}

// soften reports whether it took an object's freshness away, or some of it.
func (c *Cache) soften(e *core, change softening) bool {
	if e.is(dead) {
		return false // waiters may yet be checked against it, as it was when it was banned
	}
	shortened := false
	for ttl := change.expiry - e.origin.Load(); !shortened; {
		old := e.ttl.Load()
		if old <= ttl {
			break
		}
		shortened = e.ttl.CompareAndSwap(old, ttl)
	}
	if change.grace >= 0 {
		e.grace.Store(int64(change.grace))
	}
	if change.keep >= 0 {
		e.keep.Store(int64(change.keep))
	}
	if change.stale && e.set(softened)&softened == 0 && c.config.Load().Refresh {
		c.refresh.add(e)
	}
	if e.is(tiered) {
		e.tiering().amend(e)
	}
	if shortened {
		e.seal(change.by)
		c.counts.softened.Add(1)
	}
	c.expiry.reschedule(e)
	return shortened
}

func (c *Cache) purge(n *Invalidation) int {
	if t := c.tiering.Load(); t != nil {
		t.recordPurge(n)
	}
	switch {
	case n.Scope == ByTags:
		return c.purgeTags(n)
	case n.Soft:
		return c.softenKey(n)
	}
	objects := c.purgeFetches(n, func(f *Fill) { f.purged, f.purgedBy = true, n.fate() })
	return c.removePurged(objects, n.fate())
}

func (c *Cache) softenKey(n *Invalidation) int {
	change := n.softening()
	objects := c.purgeFetches(n, func(f *Fill) { f.softening = change.after(f.softening) })
	count := 0
	for e := range c.toSoften(objects, n.fate()) {
		c.soften(e, change)
		count++
	}
	return count
}

// afterEarlierBans yields the objects of a purge once they have met the pending bans. What one of
// those matches is gone already, and counts for that ban. A slow tier gets purgePatience for the heads.
func (c *Cache) afterEarlierBans(objects []*core) iter.Seq2[*core, verdict] {
	return c.applyBansTo(slices.Values(objects), nil, time.Now().Add(purgePatience), c.config.Load())
}

// toSoften yields the live objects of a soft purge. Earlier bans are about the earlier
// lifetime, so it removes an object that could not meet them, if one of them reads that.
func (c *Cache) toSoften(objects []*core, by fate) iter.Seq[*core] {
	return func(yield func(*core) bool) {
		readLifetime := sync.OnceValue(func() bool { return slices.ContainsFunc(c.pendingBans(), readsLifetime) })
		for e, v := range c.afterEarlierBans(objects) {
			if v.unread && readLifetime() {
				c.killFor(e, by)
			}
			if !e.is(dead) && !yield(e) {
				return
			}
		}
	}
}

func readsLifetime(b ban.Entry) bool {
	return slices.ContainsFunc(b.Expr.Words(), func(word string) bool { return word == "obj.ttl" || word == "obj.grace" || word == "obj.keep" })
}

// softening returns the change that a soft invalidation asks for.
func (n *Invalidation) softening() softening {
	if n.Scope != ByKey {
		return staleFrom(n.Time, n.fate())
	}
	return softening{expiry: later(n.Time.UnixNano(), int64(n.TTL)), stale: n.TTL <= 0, grace: n.Grace, keep: n.Keep, by: n.fate()}
}

// after returns the effect of an earlier softening, which may be nil, followed by s.
func (s softening) after(earlier *softening) *softening {
	if earlier != nil {
		s.expiry, s.stale = min(s.expiry, earlier.expiry), s.stale || earlier.stale
		if s.grace < 0 {
			s.grace = earlier.grace
		}
		if s.keep < 0 {
			s.keep = earlier.keep
		}
	}
	return &s
}

// purgeFetches applies a purge to the key's fetches, and returns its objects.
func (c *Cache) purgeFetches(n *Invalidation, apply func(*Fill)) []*core {
	s, hash := c.shardOf(&n.Key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if fl := s.flights[n.Key]; fl != nil && !c.config.Load().BanCompat {
		number := c.purges.clock.Add(1)
		for _, f := range fl.fills {
			if f != n.Source.Issuer {
				f.purgedAt = cmp.Or(f.purgedAt, number)
				apply(f)
			}
		}
	}
	objects := s.variants(hash, "")
	n.condemn(objects)
	return objects
}

// condemn hides the objects of a hard purge from lookups. That must happen before a fetch
// can count as later than the purge, or a 304 would bring one of them back.
func (n *Invalidation) condemn(objects []*core) {
	if !n.Soft {
		for _, e := range objects {
			e.set(condemned)
		}
	}
}

// purgeAllFetches keeps the responses of the fetches under way from being stored.
func (c *Cache) purgeAllFetches() {
	number := c.purges.clock.Add(1)
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		for _, fl := range s.flights {
			for _, f := range fl.fills {
				f.purge(number)
			}
		}
		s.mu.Unlock()
	}
}

// purge keeps the fill's response from being stored. It needs the shard's lock.
func (f *Fill) purge(number uint64) { f.purged, f.purgedAt = true, cmp.Or(f.purgedAt, number) }

// removePurged returns how many of the objects it removed. It takes over the slice.
func (c *Cache) removePurged(objects []*core, by fate) (n int) {
	hidden := objects[:0]
	for e := range c.afterEarlierBans(objects) {
		e.seal(by)
		killed, mustReclaim := e.hide()
		if killed {
			n++
		}
		if mustReclaim {
			hidden = append(hidden, e)
		}
	}
	if len(hidden) > inlineReclaim {
		c.expiry.reclaimLater(hidden)
	} else {
		c.reclaimPurged(hidden)
	}
	return n
}

func (c *Cache) purgeTags(n *Invalidation) int {
	text, soft, by := strings.Join(n.Tags, " "), n.Soft, n.Source
	tags := slices.Compact(slices.Sorted(splitTags(text)))
	purge := &tagPurge{time: n.Time, soft: soft, fate: n.fate(), exempt: by.exempt(), tags: make([]tagID, len(tags))}
	for i, tag := range tags {
		purge.tags[i] = c.tags.id(tag)
	}
	var objects []*core
	c.purges.add(purge, func() {
		objects = c.tags.find(tags)
		n.condemn(objects)
	})
	c.counts.tagPurges.Add(1)
	if !soft {
		return c.removePurged(objects, purge.fate)
	}
	count := 0
	for e := range c.toSoften(objects, purge.fate) {
		if c.soften(e, staleFrom(purge.time, purge.fate)) {
			count++
		}
	}
	return count
}

// maxPurgeLog bounds the memory of the purgeLog. A fetch that is overtaken by more
// tag purges than fit is delivered but not stored, if its response has tags.
const maxPurgeLog = 1 << 20

// purgeLog lets a fetch learn of the tag purges issued while it ran. The links
// point forward in time, from the purge that was the last when the fetch began.
type purgeLog struct {
	clock atomic.Uint64 // numbers the purges, by key or by tag, that fetches may have to be checked against
	last  atomic.Pointer[tagPurge]

	mu    sync.Mutex
	first *tagPurge
	size  int
	// forgotten follows each purge that has left the log, and covers every tag.
	forgotten tagPurge
}

type tagPurge struct {
	number uint64
	time   time.Time
	tags   []tagID
	soft   bool
	fate   fate
	exempt uint64
	next   atomic.Pointer[tagPurge]
}

// add runs collect while p is on record for the fetches under way, and for those that begin meanwhile.
func (t *purgeLog) add(p *tagPurge, collect func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.number = t.clock.Add(1)
	t.last.Load().next.Store(p)
	collect()
	t.last.Store(p)
	for t.size += p.size(); t.size > maxPurgeLog && t.first != p; {
		t.first = t.first.next.Swap(&t.forgotten)
		t.size -= t.first.size()
	}
}

func (p *tagPurge) size() int { return int(unsafe.Sizeof(*p)) + 8*len(p.tags) }

// purgesSince yields, in order, the purges after start that cover o, but for
// those that the fetch with that id issued.
func (c *Cache) purgesSince(start *tagPurge, o *Object, id uint64) iter.Seq[*tagPurge] {
	return func(yield func(*tagPurge) bool) {
		p := start.next.Load()
		if p == nil {
			return
		}
		has := make(map[tagID]bool)
		for tag := range o.tags(c.config.Load().TagHeaders) {
			has[c.tags.id(tag)] = true
		}
		for ; p != nil && len(has) > 0; p = p.next.Load() {
			covers := p == &c.purges.forgotten || p.exempt != id && slices.ContainsFunc(p.tags, func(tag tagID) bool { return has[tag] })
			if covers && !yield(p) {
				return
			}
		}
	}
}
