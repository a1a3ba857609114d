package cache

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/ban"
	"cached/internal/base/wake"
)

// journalRound is how often completed bans leave the journal.
const journalRound = time.Second

// journal orders the changes to a tier, so that every prefix of them is safe to
// start from.
//
// A change is queued under the same lock as the event that it reports. Whoever
// finds an object dead or a ban complete therefore knows that the deletions are
// ahead of anything it queues itself. So a purge needs no entry, unless records
// are yet to be restored, and a ban needs one only until it is complete, or a
// checkpoint has applied it.
type journal struct {
	// trimming is held, before mu, by whoever takes entries out of bans.
	trimming  sync.Mutex
	completed int64 // how many bans had been completed at the last trim

	mu      sync.Mutex
	last    uint64       // the number of the newest entry
	bans    []journalBan // oldest first
	backlog *backlog     // nil once every record has been restored
	buffer  []byte
	// detached says that another cache is to have the tier, so that nothing may be filed.
	detached bool
	journalRoom

	// A response must wait until the removal of its key's earlier objects is
	// durable. Removals are numbered, and keys share the slots for their latest.
	removals    uint64
	lastRemoval [1 << 14]uint64
	lastOfAll   uint64 // the latest removal that may concern any key
	durable     atomic.Uint64
}

// journalEntry is what the cache remembers of an entry.
type journalEntry struct {
	number uint64
	size   int64
	// placeholder says that there was no room, so the tier got a ban of everything.
	placeholder bool
}

// journalBan links an entry to a ban in the list.
type journalBan struct {
	journalEntry
	seq uint64
	// summary is set if the entry stands for some of the bans up to seq.
	summary *ban.Expr
}

// record journals n, or a placeholder if there is no room for it. It needs mu.
func (t *tiering) record(n *Invalidation) journalEntry {
	data := n.encode()
	placeholder := t.size+entrySize(data) > t.limit
	if placeholder {
		data = BanEverything(Source{}).encode()
	}
	e := t.write(data)
	e.placeholder = placeholder
	if placeholder || t.size > t.checkpointAt {
		wake.Nudge(t.crowded)
	}
	return e
}

// write needs mu.
func (t *tiering) write(data []byte) journalEntry {
	t.last++
	t.tier().Record(t.last, data)
	t.size += entrySize(data)
	return journalEntry{number: t.last, size: entrySize(data)}
}

// erase needs mu.
func (t *tiering) erase(e journalEntry) {
	t.tier().Trim(e.number)
	t.size -= e.size
}

// recordBan calls add, and journals the ban unless t is nil.
func (t *tiering) recordBan(n *Invalidation, add func() *ban.Ban) *ban.Ban {
	if t == nil {
		return add()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	b := add()
	entry := t.record(n)
	t.bans = append(t.bans, journalBan{journalEntry: entry, seq: b.Seq()})
	t.placeholders = t.placeholders || entry.placeholder
	if t.backlog != nil && !n.Soft && n.Expr.MatchesEverything() {
		t.backlog.coverAll(t.last)
		t.noteRemovalOfAny()
	}
	return b
}

// recordPurge lets a purge reach the records that are yet to be restored. It comes
// before the purge looks for objects, and these look for purges once they can be
// found, so one of the two sees the other.
func (t *tiering) recordPurge(n *Invalidation) {
	t.mu.Lock()
	l, overflow := t.backlog, false
	if l.needs(n) {
		if n.Scope == ByTags {
			n = withTagHeaders(*n, t.cache.config.Load().TagHeaders)
		}
		l.addPurge(t.record(n), n, t.cache.bans.Head())
		overflow = l.size > l.limit
		if n.Scope == ByKey {
			t.noteRemoval(t.cache.hashOf(&n.Key))
		}
	}
	t.mu.Unlock()
	if overflow {
		t.cache.report(Event{Kind: BansCollapsed, Receipt: t.cache.Apply(BanEverything(Source{Who: "cached"}))})
	}
}

// file enters o in the catalogue, now that its body is at a location of tier, or else gives that up.
func (t *tiering) file(o *Object, tier Tier, location uint64) (filed bool) {
	config := t.cache.config.Load()
	t.cache.applyBans(o, nil, config) // A checkpoint may have missed o.
	t.mu.Lock()
	defer t.mu.Unlock()
	mark := o.mark.Load()
	if t.detached || tier != t.tier() || o.is(dead|withdrawn) || t.needsErasedBans(o.core, mark, config) {
		tier.Delete(location)
		return false
	}
	t.decidable &= o.hashed
	o.location.Store(location)
	t.buffer = appendRecord(t.buffer[:0], o, t.through(mark))
	tier.Put(location, t.buffer)
	return true
}

// through returns the number of the last entry that an object with that mark has been
// checked against. It needs mu.
func (j *journal) through(mark *ban.Ban) uint64 {
	next, _ := slices.BinarySearchFunc(j.bans, mark.Seq()+1, func(b journalBan, seq uint64) int { return cmp.Compare(b.seq, seq) })
	if next < len(j.bans) {
		return j.bans[next].number - 1
	}
	return j.last
}

// amend follows a change of an object's lifetime.
func (t *tiering) amend(e *core) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if location := e.location.Load(); location != 0 {
		t.buffer = appendLifetime(t.buffer[:0], e)
		t.tier().Patch(location, t.buffer)
		t.noteRemoval(e.hash) // It may now expire, which withdraw takes for harmless.
	}
}

// amendIfSoftened is for an object that may have met a soft invalidation while the tier was detached.
func (t *tiering) amendIfSoftened(e *core) {
	if e.is(softened) || e.sealed().invalidated() {
		t.amend(e)
	}
}

// withdraw takes an object out of the tier for good, sets the state that says why, and
// returns the previous one.
func (t *tiering) withdraw(e *core, why state) state {
	t.mu.Lock()
	defer t.mu.Unlock()
	if location := e.location.Swap(0); location != 0 {
		t.tier().Delete(location)
		if e.end() > time.Now().UnixNano() {
			t.noteRemoval(e.hash)
		}
	}
	return e.set(why)
}

// removalOf needs mu.
func (t *tiering) removalOf(hash uint64) *uint64 {
	return &t.lastRemoval[hash%uint64(len(t.lastRemoval))]
}

func (t *tiering) noteRemoval(hash uint64) {
	t.removals++
	*t.removalOf(hash) = t.removals
}

func (t *tiering) noteRemovalOfAny() {
	t.removals++
	t.lastOfAll = t.removals
}

// withdrawPredecessors comes before anyone sees o. A crash afterwards may lose o, but does not
// bring back what it replaces.
func (t *tiering) withdrawPredecessors(o *Object, predecessors []*core) {
	t.recordPurge(&Invalidation{Scope: ByKey, Key: o.key, Time: time.Now()})
	t.supersede(o, predecessors)
}

// supersede durably withdraws the objects that o replaces.
func (t *tiering) supersede(o *Object, predecessors []*core) {
	for _, old := range predecessors {
		if old.is(tiered) {
			t.withdraw(old, withdrawn)
			t.keepInMemory(old, warm)
		}
	}
	t.mu.Lock()
	pending := max(*t.removalOf(o.hash), t.lastOfAll) > t.durable.Load()
	t.mu.Unlock()
	if pending {
		_ = t.sync() // The tier reports its failures, and the response is due anyway.
	}
}

func (t *tiering) sync() error {
	t.mu.Lock()
	removals := t.removals
	t.mu.Unlock()
	err := t.tier().Sync()
	// A failure counts too, or every miss would wait for a disk that is gone.
	update(&t.durable, func(n uint64) uint64 { return max(n, removals) })
	return err
}

func (t *tiering) entries() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := len(t.bans)
	if t.backlog != nil {
		n += len(t.backlog.entries)
	}
	return int64(n)
}

// maintainJournal keeps the journal short, and syncs removals before a response has to
// wait for them, for the life of t.
func (t *tiering) maintainJournal() {
	ticker := time.NewTicker(journalRound)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-t.crowded:
			t.checkpoint()
			continue
		case <-t.life.Done():
			t.trim()
			return
		}
		t.trim()
		t.mu.Lock()
		pending := t.removals > t.durable.Load()
		t.mu.Unlock()
		if pending {
			_ = t.sync() // The tier reports its failures.
		}
	}
}

// trim takes the completed bans out of the journal.
func (t *tiering) trim() {
	t.trimming.Lock()
	defer t.trimming.Unlock()
	t.mu.Lock()
	stats, known, restored := t.cache.bans.Stats(), len(t.bans), t.backlog == nil
	t.mu.Unlock()
	completed := stats.Added - (stats.Listed - stats.Completed)
	if known == 0 || completed == t.completed {
		return
	}
	pending := t.cache.pendingBans()

	t.mu.Lock()
	defer t.mu.Unlock()
	t.keepBans(known, pending.need)
	if restored { // Otherwise the backlog may have kept the entry of a completed ban.
		t.completed = completed
	}
}

// keepBans erases those of the first n bans that keep turns down. It needs
// trimming and mu.
func (t *tiering) keepBans(n int, keep func(journalBan) bool) {
	var kept []journalBan
	for _, b := range t.bans[:n] {
		// The ban of a collapse can leave the list in spite of the backlog's pin.
		if keep(b) || t.backlog != nil && t.backlog.coveredBy == b.number {
			kept = append(kept, b)
		} else {
			t.erase(b.journalEntry)
		}
	}
	t.bans = append(kept, t.bans[n:]...)
	t.checkpointAt = min(t.checkpointAt, t.size+t.step)
}

// pendingBans is the bans in force at some moment, oldest first.
type pendingBans []ban.Entry

func (c *Cache) pendingBans() (pending pendingBans) {
	for e := range c.bans.Newest() {
		if e.Expr != nil {
			pending = append(pending, e)
		}
	}
	slices.Reverse(pending)
	return pending
}

// exprOf returns what an entry bans, or nil if that is no longer in force.
func (p pendingBans) exprOf(b journalBan) *ban.Expr {
	i, found := slices.BinarySearchFunc(p, b.seq, func(e ban.Entry, seq uint64) int { return cmp.Compare(e.Seq(), seq) })
	switch {
	case b.summary != nil && (found || i > 0):
		return b.summary
	case found:
		return p[i].Expr
	}
	return nil
}

func (p pendingBans) need(b journalBan) bool { return p.exprOf(b) != nil }
