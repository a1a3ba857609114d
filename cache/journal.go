package cache

import (
	"cmp"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/ban"
)

// journalRound is how often completed bans leave the journal.
const journalRound = time.Second

// journal orders the changes to a tier, so that every prefix of them is safe to
// start from.
//
// A change is queued under the same lock as the event that it reports. Whoever
// finds an object dead or a ban complete therefore knows that the deletions are
// ahead of anything it queues itself. So a purge needs no entry, unless records
// are yet to be restored, and a ban needs one only until it is complete.
type journal struct {
	mu      sync.Mutex
	last    uint64       // the number of the newest entry
	bans    []journalBan // oldest first
	backlog *backlog     // nil once every record has been restored
	buffer  []byte

	// A response must wait until the removal of its key's earlier objects is
	// durable. Removals are numbered, and keys share the slots for their latest.
	removals    uint64
	lastRemoval [1 << 14]uint64
	lastOfAll   uint64 // the latest removal that may concern any key
	durable     atomic.Uint64
}

// journalBan links an entry to a ban in the list.
type journalBan struct{ number, seq uint64 }

// record needs mu.
func (t *tiering) record(n *Notice) uint64 {
	t.last++
	entry, _ := n.AppendBinary(nil) // It never fails.
	t.tier.Record(t.last, entry)
	return t.last
}

// recordBan calls add, and journals the ban unless t is nil.
func (t *tiering) recordBan(n *Notice, add func() *ban.Ban) *ban.Ban {
	if t == nil {
		return add()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	b := add()
	t.bans = append(t.bans, journalBan{t.record(n), b.Seq()})
	if t.backlog != nil && !n.Soft && n.Expr.MatchesEverything() {
		t.backlog.doom(t.last)
		t.noteRemovalOfAny()
	}
	return b
}

// recordPurge lets a purge reach the records that are yet to be restored. It comes
// before the purge looks for objects, and these look for purges once they can be
// found, so one of the two sees the other.
func (t *tiering) recordPurge(n *Notice) {
	t.mu.Lock()
	l, overflow := t.backlog, false
	if l.needs(n) {
		if n.Scope == ByTags {
			n = withTagHeaders(*n, t.cache.config.Load().TagHeaders)
		}
		l.addPurge(t.record(n), n, t.cache.bans.Head())
		overflow = l.size > l.limit
		if n.Scope == ByKey {
			t.noteRemoval(&n.Key)
		}
	}
	t.mu.Unlock()
	if overflow {
		t.cache.addBan("ban.collapse", BanEverything(Source{Who: "cached"}))
	}
}

// file enters o in the catalogue, now that its body is at place.
func (t *tiering) file(o *Object, place uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o.is(dead | superseded) {
		t.tier.Delete(place)
		return
	}
	through := t.last
	next, _ := slices.BinarySearchFunc(t.bans, o.mark.Load().Seq()+1, func(b journalBan, seq uint64) int { return cmp.Compare(b.seq, seq) })
	if next < len(t.bans) {
		through = t.bans[next].number - 1
	}
	o.place.Store(place)
	t.buffer = appendRecord(t.buffer[:0], o, through)
	t.tier.Put(place, t.buffer)
}

// amend follows a change of o's lifetime.
func (t *tiering) amend(o *Object) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if place := o.place.Load(); place != 0 {
		t.buffer = appendLifetime(t.buffer[:0], o)
		t.tier.Patch(place, t.buffer)
		t.noteRemoval(&o.key) // It may now expire, which withdraw takes for harmless.
	}
}

// withdraw takes o out of the tier for good, sets the state that says why, and
// returns the previous one.
func (t *tiering) withdraw(o *Object, why state) state {
	t.mu.Lock()
	defer t.mu.Unlock()
	if place := o.place.Swap(0); place != 0 {
		t.tier.Delete(place)
		if o.end() > time.Now().UnixNano() {
			t.noteRemoval(&o.key)
		}
	}
	return o.set(why)
}

// removalOf needs mu.
func (t *tiering) removalOf(key *Key) *uint64 {
	return &t.lastRemoval[maphash.Bytes(t.cache.seed, key[:])%uint64(len(t.lastRemoval))]
}

func (t *tiering) noteRemoval(key *Key) {
	t.removals++
	*t.removalOf(key) = t.removals
}

func (t *tiering) noteRemovalOfAny() {
	t.removals++
	t.lastOfAll = t.removals
}

// makeWay comes before anyone sees o. A crash afterwards may lose o, but does not
// bring back what it replaces.
func (t *tiering) makeWay(o *Object) {
	t.recordPurge(&Notice{Scope: ByKey, Key: o.key, Time: time.Now()})
	t.supersede(o, t.cache.variants(&o.key))
}

// supersede durably withdraws, and returns, the siblings that some request would
// get o instead of.
func (t *tiering) supersede(o *Object, siblings []*Object) (covered []*Object) {
	config := t.cache.config.Load()
	for _, old := range siblings {
		if old.is(tiered) && old.selector().overlaps(o.selector(), config) {
			t.withdraw(old, superseded)
			t.keepInMemory(old, warm)
			covered = append(covered, old)
		}
	}
	t.mu.Lock()
	pending := max(*t.removalOf(&o.key), t.lastOfAll) > t.durable.Load()
	t.mu.Unlock()
	if pending {
		_ = t.sync() // The tier reports its failures, and the response is due anyway.
	}
	return covered
}

func (t *tiering) sync() error {
	t.mu.Lock()
	removals := t.removals
	t.mu.Unlock()
	err := t.tier.Sync()
	// A failure counts too, or every miss would wait for a disk that is gone.
	update(&t.durable, func(n uint64) uint64 { return max(n, removals) })
	return err
}

func (t *tiering) entries() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := len(t.bans)
	if t.backlog != nil {
		n += len(t.backlog.numbers)
	}
	return int64(n)
}

// tendJournal trims the journal, and syncs removals before a response has to
// wait for them, until Close.
func (t *tiering) tendJournal() {
	ticker := time.NewTicker(journalRound)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-t.cache.life.Done():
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
	t.mu.Lock()
	stats, known := t.cache.bans.Stats(), len(t.bans)
	t.mu.Unlock()
	if int64(known) == stats.Listed-stats.Completed {
		return
	}
	var pending []uint64
	for e := range t.cache.bans.Newest() {
		if e.Expr != nil {
			pending = append(pending, e.Seq())
		}
	}
	slices.Reverse(pending)

	t.mu.Lock()
	defer t.mu.Unlock()
	kept := make([]journalBan, 0, len(pending))
	for i, b := range t.bans {
		// The ban of a collapse can leave the list in spite of the backlog's pin.
		needed := i >= known || t.backlog != nil && t.backlog.doomedBy == b.number
		if _, found := slices.BinarySearch(pending, b.seq); found || needed {
			kept = append(kept, b)
		} else {
			t.tier.Trim(b.number)
		}
	}
	t.bans = kept
}
