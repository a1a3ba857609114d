package cache

import (
	"maps"
	"slices"
	"time"

	"cached/ban"
	"cached/internal/base/wake"
)

const (
	// The journal may take this fraction of the tier.
	journalDivisor = 8
	// A checkpoint is due each time that it has grown by this fraction of the tier.
	checkpointDivisor = 64
	// entryOverhead is roughly what a tier adds to an entry.
	entryOverhead = 32
	// maxSummaries is how many summaries may stand in the journal, before one ban of
	// everything takes their place.
	maxSummaries = 16
)

// journalRoom keeps the journal within its share of the tier, where it would
// otherwise crowd out the bodies. The journal's lock guards it.
//
// The lurker cannot be relied on for that: it waits for bans to be LurkerAge old and for
// slow fetches, and can be stopped. But an entry is needed only until the objects
// in the tier have been checked against its ban, and a checkpoint sees to that.
type journalRoom struct {
	size, limit  int64
	step         int64
	checkpointAt int64 // a size
	placeholders bool  // some ban has one for an entry
	crowded      chan struct{}

	// decidable is the parts of the request that are known of each object filed
	// since the latest checkpoint began.
	decidable ban.Parts
	// Checkpoints have erased bans up to erasedSeq, some of which may still be in
	// force, and read erasedReads of the request.
	erasedSeq   uint64
	erasedReads ban.Parts
}

func newJournalRoom(tierSize int64) journalRoom {
	step := tierSize / checkpointDivisor
	return journalRoom{limit: tierSize / journalDivisor, step: step, checkpointAt: step, crowded: make(chan struct{}, 1)}
}

func entrySize(entry []byte) int64 { return entryOverhead + int64(len(entry)) }

// needsErasedBans reports whether an object has yet to be checked against a ban that only a request can
// decide for it, and that has no entry any more. It needs mu.
func (j *journal) needsErasedBans(e *core, mark *ban.Ban, config *Config) bool {
	return mark.Seq() < j.erasedSeq && (config.BanCompat || j.erasedReads&^e.hashed != 0)
}

// replacePlaceholders keeps a restart from costing every object, after bans came
// faster than the checkpoints in the background.
func (t *tiering) replacePlaceholders() {
	t.mu.Lock()
	due := t.placeholders && t.backlog == nil
	t.mu.Unlock()
	if due {
		t.checkpoint()
	}
}

// checkpoint applies the bans so far to the objects in the tier, and erases their
// entries, if the journal is short of room.
func (t *tiering) checkpoint() {
	t.trimming.Lock()
	defer t.trimming.Unlock()
	t.mu.Lock()
	due := t.dropBacklogIfFull() && (t.placeholders || t.size > t.checkpointAt)
	known, head := len(t.bans), t.cache.bans.Head()
	t.decidable = ban.URL | ban.Host
	t.mu.Unlock()
	if !due {
		return
	}

	config := t.cache.config.Load()
	decidable, all := t.applyBans(config)
	if !all {
		return
	}
	pending := t.cache.pendingBans()

	t.mu.Lock()
	defer t.mu.Unlock()
	subject := ban.Subject{Known: decidable & t.decidable, Compat: config.BanCompat || t.cache.config.Load().BanCompat}
	newer := len(t.bans) - known
	t.erasedSeq = head.Seq()
	t.keepBans(known, func(b journalBan) bool {
		e := pending.exprOf(b)
		if e == nil {
			return false
		}
		if b.summary != nil || !e.Decidable(&subject) {
			return true
		}
		t.erasedReads |= e.Reads()
		return false
	})
	t.summarize(len(t.bans)-newer, pending)
	t.placeholders = slices.ContainsFunc(t.bans, func(b journalBan) bool { return b.placeholder })
	t.checkpointAt = t.size + t.step
}

// dropBacklogIfFull reports whether entries can go without regard to the records of
// earlier runs. It gives those up if their entries no longer fit. It needs mu.
func (t *tiering) dropBacklogIfFull() bool {
	l := t.backlog
	if l == nil || l.coveredBy != 0 {
		return true
	}
	if t.size <= l.journalLimit {
		return false
	}
	covered := l.entries
	l.entries = []journalEntry{t.write(BanEverything(Source{}).encode())}
	l.coverAll(t.last)
	t.noteRemovalOfAny()
	for _, e := range covered {
		t.erase(e)
	}
	return true
}

// applyBans checks every object against the bans that need no request, and returns the
// parts of the request that are known of all those in the tier. It may have to leave some out.
func (t *tiering) applyBans(config *Config) (decidable ban.Parts, all bool) {
	c, decidable := t.cache, ban.URL|ban.Host
	for e, v := range c.applyBansTo(c.cores, nil, noDeadline, config) {
		if v.unread || wake.Closed(t.life.Done()) {
			return 0, false
		}
		if e.location.Load() != 0 {
			decidable &= e.hashed
		}
	}
	return decidable, true
}

// summarize replaces the first n bans, which only requests can decide, by a few
// wider ones if they are short of room. That costs nothing in this run, and misses
// in the next. It needs trimming and mu.
func (t *tiering) summarize(n int, pending pendingBans) {
	var size int64
	var placeholders bool
	for _, b := range t.bans[:n] {
		size, placeholders = size+b.size, placeholders || b.placeholder
	}
	if size <= t.limit/2 && !placeholders {
		return
	}
	byField := make(map[string][]string)
	for _, b := range t.bans[:n] {
		if e := pending.exprOf(b); e != nil {
			words := summaryOf(e)
			byField[words[0]] = words
		}
	}
	summaries := slices.Collect(maps.Values(byField))
	if len(summaries) > maxSummaries {
		summaries = [][]string{everything()}
	}
	// They come first, so that every prefix of the changes covers the bans.
	for _, words := range summaries {
		e := mustParse(words)
		entry := t.write((&Invalidation{Scope: ByBan, Expr: e, Time: time.Now()}).encode())
		t.bans = append(t.bans, journalBan{journalEntry: entry, seq: t.cache.bans.Head().Seq(), summary: e})
	}
	t.keepBans(n, func(journalBan) bool { return false })
}
