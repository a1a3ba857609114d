package cache

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"cached/ban"
	"cached/internal/base/wake"
)

const (
	// The backlog may take this fraction of the first store, and at least
	// minBacklog. Past that, a ban of everything takes its place.
	backlogDivisor = 16
	minBacklog     = 4 << 20
	// postingSize is roughly what the backlog holds for one key or tag of a purge.
	postingSize = 160
)

// backlog is what the records of earlier runs have yet to be checked against: the journal that
// those runs left, and all that has happened since. The journal's lock guards it.
type backlog struct {
	inheritedBans
	inherited uint64 // the number of the last entry of earlier runs
	// imported is the locations of the records whose objects are in the cache already, in order.
	imported []uint64

	// journalLimit is the size of the journal at which the records are given up.
	journalLimit int64

	entries     []journalEntry // of the purges
	byKey       map[Key][]*pendingPurge
	byTag       map[string][]*pendingPurge
	tagHeaders  []string // all that held tags at the time of any of those
	size, limit int64
	// coveredBy is the number of an entry that covers every record, so that nothing
	// else need be kept, or zero.
	coveredBy uint64
}

// inheritedBans are the bans of an earlier run, by the numbers under which its objects know them.
type inheritedBans struct {
	// To the ban list, those objects are one long fetch that began before any ban.
	pin   ban.Pin
	marks []inheritedBan // held; set once
}

type inheritedBan struct {
	number uint64
	*ban.Ban
}

// begin comes before the first of the bans is added to the list.
func (b *inheritedBans) begin(list *ban.List) {
	list.Pin(&b.pin)
	b.marks = []inheritedBan{{0, list.HoldHead()}}
}

func (b *inheritedBans) add(number uint64, added *ban.Ban) {
	added.Hold()
	b.marks = append(b.marks, inheritedBan{number, added})
}

// mark returns the newest ban among those up to through.
func (b *inheritedBans) mark(through uint64) *ban.Ban {
	i, found := slices.BinarySearchFunc(b.marks, through, func(b inheritedBan, n uint64) int { return cmp.Compare(b.number, n) })
	if !found {
		i--
	}
	return b.marks[i].Ban
}

func (b *inheritedBans) release(list *ban.List) {
	for _, mark := range b.marks {
		list.Release(mark.Ban)
	}
	list.Unpin(&b.pin)
}

type pendingPurge struct {
	number uint64
	change *softening // nil for a hard purge
	after  *ban.Ban   // the newest ban at its time
}

// replay takes over the journal of earlier runs. It needs mu.
func (t *tiering) replay() {
	list := t.cache.bans
	entries, last := t.tier().Journal()
	l := &backlog{
		inherited: last, limit: max(t.evictors[0].budget.Size()/backlogDivisor, minBacklog),
		byKey: make(map[Key][]*pendingPurge), byTag: make(map[string][]*pendingPurge),
	}
	t.last, t.backlog = last, l
	l.begin(list)
	for number, entry := range entries {
		n := new(Invalidation)
		if n.UnmarshalBinary(entry) != nil {
			n = BanEverything(Source{})
		}
		e := journalEntry{number: number, size: entrySize(entry)}
		t.size += e.size
		if n.Scope != ByBan {
			l.addPurge(e, n, list.Head())
			continue
		}
		b := list.Add(withoutRecentHits(n.Expr), n.Time, ban.Options{Soft: n.Soft})
		l.add(number, b)
		t.bans = append(t.bans, journalBan{journalEntry: e, seq: b.Seq()})
	}
	l.journalLimit = max(t.size, t.limit) + t.limit
}

// needs reports whether a purge could change anything. The backlog may be nil.
func (l *backlog) needs(n *Invalidation) bool {
	if l == nil || l.coveredBy != 0 {
		return false
	}
	return n.Scope != ByKey || !slices.ContainsFunc(l.byKey[n.Key], func(p *pendingPurge) bool {
		return p.change == nil && p.number > l.inherited
	})
}

func (l *backlog) addPurge(e journalEntry, n *Invalidation, after *ban.Ban) {
	p := &pendingPurge{number: e.number, after: after}
	if n.Soft {
		p.change = new(n.softening())
	}
	l.entries = append(l.entries, e)
	l.size += postingSize
	if n.Scope == ByKey {
		l.byKey[n.Key] = append(l.byKey[n.Key], p)
		return
	}
	for name := range strings.FieldsSeq(n.Source.Target) {
		if !slices.Contains(l.tagHeaders, name) {
			l.tagHeaders = append(l.tagHeaders, strings.Clone(name))
		}
	}
	for _, text := range n.Tags {
		for tag := range splitTags(text) {
			tag = strings.Clone(tag)
			l.byTag[tag] = append(l.byTag[tag], p)
			l.size += postingSize + int64(len(tag))
		}
	}
}

// withTagHeaders returns a tag purge for the journal, whose target names the
// headers that held tags at the time. The setting may differ when the purge meets a record.
func withTagHeaders(n Invalidation, headers []string) *Invalidation {
	n.Source.Target = strings.Join(headers, " ")
	return &n
}

func (l *backlog) coverAll(number uint64) { l.coveredBy, l.byKey, l.byTag = number, nil, nil }

// purgesAfter returns the purges that cover o and are newer than through, in order.
func (t *tiering) purgesAfter(through uint64, o *Object, config *Config) []*pendingPurge {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.backlog
	if l.coveredBy != 0 {
		return []*pendingPurge{{}}
	}
	purges := slices.Clone(l.byKey[o.key])
	if len(l.byTag) > 0 {
		for _, headers := range [...][]string{l.tagHeaders, config.TagHeaders} {
			for tag := range o.tags(headers) {
				purges = append(purges, l.byTag[tag]...)
			}
		}
	}
	purges = slices.DeleteFunc(purges, func(p *pendingPurge) bool { return p.number <= through })
	slices.SortFunc(purges, func(a, b *pendingPurge) int { return cmp.Compare(a.number, b.number) })
	return slices.Compact(purges)
}

func (t *tiering) restore(ctx context.Context) error {
	t.mu.Lock()
	l := t.backlog
	t.mu.Unlock()
	if l == nil {
		return nil
	}
	expected := min(t.tier().Inherited(), t.evictors[0].budget.Size()/coreOverhead)
	for i := range t.cache.shards {
		t.cache.shards[i].expect(expected / shardCount)
	}
	horizon := t.tier().Horizon()
	// Objects that came and went would leave gaps between the cores, which are of their size.
	scratch := new(Object)
	err := t.tier().Records(ctx, func(location uint64, record []byte) {
		if _, imported := slices.BinarySearch(l.imported, location); imported || t.restoreRecord(l, scratch, location, record, horizon) {
			t.restored.Add(1)
		} else {
			t.discarded.Add(1)
		}
	})
	if ctx.Err() != nil {
		return ctx.Err() // The backlog stays, for the records that remain.
	}

	t.mu.Lock()
	t.backlog = nil
	t.noteRemovalOfAny() // of the records that were discarded, here or by the tier
	for _, e := range l.entries {
		t.erase(e)
	}
	t.mu.Unlock()
	wake.Nudge(t.crowded)
	l.release(t.cache.bans)
	return err
}

// restoreRecord enters the object of a record as a headless one. It overwrites o.
func (t *tiering) restoreRecord(l *backlog, o *Object, location uint64, record []byte, horizon time.Time) bool {
	c := t.cache
	*o = Object{core: new(core)}
	through, store, ok := t.parseInto(o, record)
	if !ok || o.agedBy(horizon) {
		t.tier().Delete(location)
		return false
	}
	o.id, o.store = c.lastID.Add(1), c.storeNamed(store)
	o.location.Store(location)
	return c.enterHeadless(o, l.mark(through), func(_ *shard, config *Config) {
		t.applyBacklog(o, through, config)
		if o.agedBy(horizon) { // Soft invalidations may have ended its life.
			o.hide()
		}
	})
}

// enterInherited enters an object of an earlier run as [Fill.publish] does, and is safe against
// invalidations for the same reasons. vet runs under the shard's lock, and may hide the object.
func (c *Cache) enterInherited(o *Object, mark *ban.Ban, vet func(*shard, *Config)) (alive bool) {
	mark.Hold()
	o.mark.Store(mark)
	c.tags.add(o)

	s := c.shardAt(o.hash)
	var surplus []*core
	s.mu.Lock()
	vet(s, c.config.Load())
	if alive = !o.is(dead); alive {
		surplus = s.link(o.core)
	}
	s.mu.Unlock()
	c.activate(o.core, nil) // A million events would flood the log.
	c.evictAll(surplus)
	c.balanceTags()
	return alive
}

// applyBacklog applies to o what has been journaled after through. It needs the shard's lock.
func (t *tiering) applyBacklog(o *Object, through uint64, config *Config) {
	c := t.cache
	for _, p := range t.purgesAfter(through, o, config) {
		if p.change == nil {
			o.hide()
			break
		}
		c.applyBans(o, p.after, config) // Earlier bans are about the earlier lifetime.
		c.soften(o.core, *p.change)
	}
	c.applyBans(o, nil, config)
}

// agedBy reports whether o's life is over, or an earlier run may have seen it
// older than it looks now, as after a step back of the clock.
func (o *Object) agedBy(horizon time.Time) bool {
	now := time.Now()
	expiry := later(o.origin.Load(), o.ttl.Load())
	for _, change := range [...]int64{expiry, later(expiry, o.grace.Load()), o.end()} {
		if at := time.Unix(0, change); at.After(now) && !at.After(horizon) {
			return true
		}
	}
	return o.end() <= now.UnixNano()
}
