package cache

import (
	"iter"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"cached/ban"
	"cached/internal/base/wake"
	"cached/memory"
)

const (
	// idleRound is how long the lurker waits when nothing wakes it.
	idleRound = 50 * time.Second
	// sweepAgain is how long it waits for a tier that did not answer.
	sweepAgain = 5 * time.Second
	// fullBatch is the work that earns the whole of Config.LurkerSleep.
	fullBatch = 40 * time.Millisecond

	// Under a steady flow of bans, sweeps would run back to back. They spend a
	// credit that grows by one part in creditRatio of the time that passes, up to
	// maxCredit, so a burst is drained at once and a flow takes a tenth of a core.
	creditRatio = 10
	maxCredit   = 5 * time.Second
	// A sweep needs no credit once there is a new ban for every objectsPerBan objects.
	// It then costs each ban about as much as adding it did.
	objectsPerBan = 128

	// Sweeps are also a fraction of Config.LurkerAge apart, which adds little to
	// a wait that was asked for, and lets one sweep serve many bans.
	sweepsPerAge = 6
	// smallCache is the number of objects up to which a sweep is always worth it.
	smallCache = 4096
	// manyObjects is how many must go at once for an Emptied event.
	manyObjects = 1000
)

// lurker applies bans to the objects that nobody asks for, so that the bans can
// be completed and the memory of their matches freed.
type lurker struct {
	cache *Cache

	urgent   atomic.Uint64 // bans up to this number need not be LurkerAge old
	dueSince atomic.Int64  // when the oldest unexamined ban became LurkerAge old, or zero
	// collapsed is a ban that has replaced the list, and whose matches are yet to be freed.
	collapsed atomic.Pointer[ban.Ban]
	// The oldest marks of objects that lack the URL or the host that some ban
	// needs. Newer bans on that part cannot be completed. Each sweep works them
	// out afresh, and objects that arrive later add to them.
	stuckOnURL, stuckOnHost atomic.Uint64

	// The rest belongs to the lurker's goroutine.
	examined   *ban.Ban  // the newest ban that it has dealt with
	applied    []applied // bans that only fetches under way have yet to be checked against
	unswept    int64     // bans applied since the last sweep, which left the marks behind
	unfinished bool      // the last sweep left out objects whose heads could not be read
	credit     time.Duration
	creditedAt time.Time
	backlogAt  time.Time // when enough bans had come for a sweep without credit, or zero
	sweptAt    time.Time
	batch      int
	batchStart time.Time
	paused     time.Duration // during this sweep
}

type applied struct {
	ban   *ban.Ban
	reads ban.Parts
}

func (l *lurker) run() {
	c := l.cache
	l.creditedAt = time.Now()
	timer := time.NewTimer(idleRound)
	defer timer.Stop()
	for wait := idleRound; ; {
		idle := false
		select {
		case <-c.bans.Nudges():
		case <-timer.C:
			idle = wait == idleRound
		case <-c.life.Done():
			return
		}
		config := c.config.Load()
		l.finishCollapse(config)
		wait = l.round(config, idle)
		c.chargeBans()
		timer.Reset(wait)
		wake.Sleep(c.life, config.LurkerHoldoff)
	}
}

// finishCollapse frees the objects that a collapse of the list banned. It runs even if
// the lurker is stopped, because those objects hold bans that nothing is charged for.
func (l *lurker) finishCollapse(config *Config) {
	c, b := l.cache, l.collapsed.Swap(nil)
	if b == nil {
		return
	}
	l.applied = slices.DeleteFunc(l.applied, func(a applied) bool { return a.ban.Seq() < b.Seq() })
	before := c.objectCount()
	for range c.applyBansTo(c.cores, b, noDeadline, config) { // A collapse needs no head.
		if c.life.Err() != nil {
			break
		}
	}
	if c.life.Err() == nil {
		c.bans.Release(b)
	}
	c.noteEmptied(before)
}

// round does the work that is due, and returns the time until there is more.
func (l *lurker) round(config *Config, idle bool) time.Duration {
	c := l.cache
	c.bans.Trim()
	now := time.Now()
	l.credit = min(maxCredit, l.credit+now.Sub(l.creditedAt)/creditRatio)
	l.creditedAt, l.batch, l.batchStart = now, 0, now
	l.noteLag(config)
	if config.LurkerSleep == 0 {
		return idleRound
	}
	if wait := l.untilAffordable(config, now); wait > 0 {
		l.complete()
		return wait
	}

	if rest := config.LurkerAge/sweepsPerAge - now.Sub(l.sweptAt); rest > 0 && !l.hurried() {
		l.complete()
		return min(rest, idleRound-1)
	}
	due, horizon, wait := l.gather(config, now)
	objects := c.objectCount()
	floor := l.cutoffFloor(config, horizon)
	l.unswept += int64(len(due))
	// Draining by tag moves only the marks of matches. A sweep moves them all,
	// which lets completed bans go and keeps objects clear of the cutoff.
	sweep := floor > 0 || l.unfinished || l.unswept > 0 &&
		(idle || objects <= smallCache || config.BanCutoff > 0 || l.unswept > max(smallCache, objects/8))
	if sweep || !l.drainByTag(due, horizon, config) {
		cost := l.sweep(horizon, floor, config)
		if !l.isBacklog(len(due)) {
			l.credit -= cost
		}
	}
	if c.life.Err() != nil {
		return wait // the work was cut short, so nothing may be completed
	}
	c.noteEmptied(objects)

	l.examined, l.backlogAt = horizon, time.Time{}
	for _, e := range due {
		l.applied = append(l.applied, applied{e.Ban, e.Expr.Reads()})
	}
	l.complete()
	c.bans.Trim()
	l.noteLag(config)
	if l.unfinished {
		return min(wait, sweepAgain)
	}
	if wait == idleRound {
		return wait
	}
	return max(0, wait-time.Since(now))
}

// untilAffordable returns the time until the credit is back, or enough bans are due to do without.
func (l *lurker) untilAffordable(config *Config, now time.Time) time.Duration {
	if l.credit >= 0 {
		return 0
	}
	wait := -l.credit*creditRatio + time.Millisecond
	if l.backlogAt.IsZero() {
		if !l.isBacklog(int(l.cache.bans.Head().Seq() - l.examined.Seq())) {
			return wait
		}
		l.backlogAt = now
	}
	return min(wait, config.LurkerAge-now.Sub(l.backlogAt))
}

func (l *lurker) isBacklog(bans int) bool {
	return int64(bans) > max(smallCache, l.cache.objectCount()/objectsPerBan)
}

// gather returns the new bans that are old enough and need no request, the newest
// ban that is old enough, and the time until the next one is.
func (l *lurker) gather(config *Config, now time.Time) (due []ban.Entry, horizon *ban.Ban, wait time.Duration) {
	horizon = l.examined
	last := l.cache.bans.Head()
	for e := range l.cache.bans.Since(l.examined) {
		if left := config.LurkerAge - now.Sub(e.Added()); left > 0 && e.Seq() > l.urgent.Load() {
			return due, horizon, min(left, idleRound)
		}
		if e.Expr != nil && e.Expr.Reads()&ban.OtherHeaders == 0 && (!config.BanCompat || !e.TestsRequest) {
			due = append(due, e)
		}
		horizon = e.Ban
		if horizon.Seq() > last.Seq() {
			return due, horizon, 0 // bans are arriving as fast as they are read
		}
	}
	return due, horizon, idleRound
}

// cutoffFloor returns the number of the ban below which marks are too far
// behind, or zero if there are no such marks.
func (l *lurker) cutoffFloor(config *Config, horizon *ban.Ban) uint64 {
	bans := l.cache.bans
	if config.BanCutoff <= 0 || bans.Stats().Listed <= int64(config.BanCutoff)+1 {
		return 0
	}
	// Only an object that is behind a pending ban of at least LurkerAge is cut off. A fetch
	// would keep the tail in the list anyway, so nothing above its pin is.
	var floor uint64
	position, pending, unpinned := 0, false, bans.Unpinned()
	for e := range bans.Newest() {
		if floor != 0 {
			return floor
		}
		pending = pending || e.Expr != nil && e.Seq() <= horizon.Seq()
		position++
		if pending && position > config.BanCutoff && e.Seq() <= unpinned {
			floor = e.Seq()
		}
	}
	return 0
}

// drainByTag applies bans through the tag index. It gives up at the first that
// is not made of whole tags, and at a head that cannot be read.
func (l *lurker) drainByTag(due []ban.Entry, horizon *ban.Ban, config *Config) bool {
	c := l.cache
	for _, e := range due {
		objects, ok := c.tags.candidates(e.Expr)
		if !ok {
			return false
		}
		for _, v := range c.applyBansTo(slices.Values(objects), horizon, noDeadline, config) {
			if v.unread {
				return false
			}
			if !l.pace(config) {
				return true
			}
		}
	}
	return true
}

// sweep applies the bans up to horizon to every object, and returns how long it has worked.
func (l *lurker) sweep(horizon *ban.Ban, floor uint64, config *Config) time.Duration {
	c := l.cache
	start := time.Now()
	l.paused = 0
	l.resetStuck()
	l.unfinished = false
	for e, v := range c.applyBansTo(l.behind(horizon, floor), horizon, noDeadline, config) {
		if v.unread {
			l.leaveOut(e)
		}
		if !l.pace(config) {
			return 0
		}
	}
	l.unswept, l.sweptAt = 0, start
	return time.Since(start) - l.paused
}

// leaveOut is for an object whose head cannot be read. It may hold the bans up until they are short
// of room, since a collapse would then cost the objects in memory too.
func (l *lurker) leaveOut(e *core) {
	c := l.cache
	if a := &c.banAccounting; a.charged.Load() > a.evictor.Load().budget.Share(memory.Bans)/hurryDivisor {
		c.evictAll([]*core{e})
	} else {
		l.unfinished = true
	}
}

// behind yields the objects that have yet to face horizon, and evicts those whose marks are below floor.
func (l *lurker) behind(horizon *ban.Ban, floor uint64) iter.Seq[*core] {
	return func(yield func(*core) bool) {
		c := l.cache
		for e := range c.cores {
			switch mark := e.mark.Load(); {
			case mark == nil || mark.Seq() >= horizon.Seq():
			case mark.Seq() >= floor:
				if !yield(e) {
					return
				}
			case c.killFor(e, byEviction):
				c.counts.cutOff.Add(1)
				c.report(Event{Kind: CutOff, XID: e.xid})
			}
		}
	}
}

// pace counts an object and pauses after a batch. It reports false if the cache was closed.
func (l *lurker) pace(config *Config) bool {
	l.batch++
	if l.batch < config.LurkerBatch {
		return l.cache.life.Err() == nil // a slow pattern can make one batch last minutes
	}
	share := min(1, float64(time.Since(l.batchStart))/float64(fullBatch))
	pause := time.Duration(share * float64(config.LurkerSleep))
	if pause < time.Millisecond {
		l.batch = 0 // too short to time; the work counts towards the next pause
		return l.cache.life.Err() == nil
	}
	open := wake.Sleep(l.cache.life, pause)
	l.batch, l.batchStart, l.paused = 0, time.Now(), l.paused+pause
	return open
}

func (c *Cache) countLurked(e *core, v verdict) {
	if v.Mark == nil {
		return
	}
	// Ruling every ban out through the index counts as one test.
	c.counts.lurker.tested.Add(int64(max(v.Bans, 1)))
	c.counts.lurker.tests.Add(int64(max(v.Conditions, 1)))
	if v.killed {
		c.counts.lurker.killed.Add(1)
		c.report(Event{Kind: BannedByLurker, XID: e.xid})
	}
}

func (c *Cache) noteEmptied(before int64) {
	if before >= manyObjects && c.objectCount() < before/2 {
		c.report(Event{Kind: Emptied})
	}
}

// complete completes the applied bans that no fetch has yet to be checked against. One that
// some object could not decide stays until it is trimmed from the tail.
func (l *lurker) complete() {
	if l.unfinished {
		return
	}
	// The pins are read first: a fetch notes that it is stuck before it unpins.
	unpinned := l.cache.bans.Unpinned()
	url, host := l.stuckOnURL.Load(), l.stuckOnHost.Load()
	var done []*ban.Ban
	for len(l.applied) > 0 && l.applied[0].ban.Seq() <= unpinned {
		a := l.applied[0]
		l.applied[0], l.applied = applied{}, l.applied[1:]
		if seq := a.ban.Seq(); (a.reads&ban.URL == 0 || seq <= url) && (a.reads&ban.Host == 0 || seq <= host) {
			done = append(done, a.ban)
		}
	}
	l.cache.bans.Complete(done)
}

func (l *lurker) resetStuck() {
	l.stuckOnURL.Store(math.MaxUint64)
	l.stuckOnHost.Store(math.MaxUint64)
}

// noteStuck records an object that could not get past mark for want of some parts.
func (l *lurker) noteStuck(mark *ban.Ban, missed ban.Parts, config *Config) {
	if missed&ban.URL != 0 || config.BanCompat {
		update(&l.stuckOnURL, func(seq uint64) uint64 { return min(seq, mark.Seq()) })
	}
	if missed&ban.Host != 0 || config.BanCompat {
		update(&l.stuckOnHost, func(seq uint64) uint64 { return min(seq, mark.Seq()) })
	}
}

// hurry waives Config.LurkerAge for b and the bans before it.
func (l *lurker) hurry(b *ban.Ban) {
	update(&l.urgent, func(seq uint64) uint64 { return max(seq, b.Seq()) })
}

func (l *lurker) hurried() bool { return l.urgent.Load() > l.examined.Seq() }

func update(v *atomic.Uint64, change func(uint64) uint64) {
	for {
		old := v.Load()
		if changed := change(old); changed == old || v.CompareAndSwap(old, changed) {
			return
		}
	}
}

func (l *lurker) noteLag(config *Config) {
	var since int64
	for e := range l.cache.bans.Since(l.examined) {
		since = later(e.Added().UnixNano(), int64(config.LurkerAge))
		break
	}
	l.dueSince.Store(since)
}

func (l *lurker) lag() time.Duration {
	if since := l.dueSince.Load(); since != 0 {
		return max(0, time.Since(time.Unix(0, since)))
	}
	return 0
}
