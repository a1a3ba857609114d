package ban

import (
	"hash/maphash"
	"iter"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"cached/internal/base/wake"
)

// List is the bans in force. It is never empty: it starts with a completed ban,
// and its head always stays.
type List struct {
	head, tail atomic.Pointer[Ban]
	nudges     chan struct{}
	searches   sync.Pool
	seed       maphash.Seed // of the fingerprints
	lock       stripedLock
	pins       pins

	collapsed *Ban // the latest ban made by Collapse, or nil
	index     index
	latest    map[uint64]*Ban         // pending bans by fingerprint, to find duplicates
	byRequest [WholeRequest + 1]queue // pending bans with a req field, by the parts they read
	stats     Stats
	// completedFloor is how many completed bans the last walk of the list had to keep.
	completedFloor int64
}

// Stats describes a list.
type Stats struct {
	// Gauges. Listed bans are pending or completed; a ban counts under Object
	// and Request for the fields it names, even once completed.
	Listed, Completed, Object, Request int64
	// Unindexed is the pending bans that are evaluated against every object.
	Unindexed int64
	// Bytes is the length of the pending expressions.
	Bytes int64
	// Memory estimates the bytes that the list and its index take, beyond those of a new list.
	Memory int64
	// Totals. Added counts the initial ban.
	Added, Deleted, Duplicates, Collapses int64
}

// NewList returns a list whose initial ban dates from now.
func NewList(now time.Time) *List {
	l := &List{
		nudges:   make(chan struct{}, 1),
		searches: sync.Pool{New: func() any { return new(search) }},
		seed:     maphash.MakeSeed(),
		index:    index{seed: maphash.MakeSeed(), byOperand: make(map[operand]*fieldIndex)},
		latest:   make(map[uint64]*Ban),
		stats:    Stats{Listed: 1, Completed: 1, Added: 1},
	}
	initial := &Ban{seq: 1, added: now.UnixNano()}
	l.head.Store(initial)
	l.tail.Store(initial)
	return l
}

// Options qualify a new ban.
type Options struct {
	Soft bool
	// Exempt is the [Subject].ID of an object that the ban spares, or zero.
	Exempt uint64
	// Supersede completes the previous ban with the same expression.
	Supersede bool
	// Serial is the number by which the owner of the list knows the ban.
	Serial uint32
}

// Add puts a ban in force. Its cost does not depend on the length of the list.
func (l *List) Add(e *Expr, now time.Time, o Options) *Ban {
	b := &Ban{
		added: now.UnixNano(), exempt: o.Exempt, serial: o.Serial, soft: o.Soft, expr: e,
		reads: e.Reads(), testsRequest: e.TestsRequest(), testsObject: e.testsObject(),
	}
	// A later ban cannot stand in for one whose meaning depends on its time.
	repeatable := !o.Soft && !e.any(func(c condition) bool { return c.field.movesWithTime() })
	if repeatable {
		b.fingerprint = maphash.String(l.seed, e.String())
	}
	b.footprint = e.footprint()
	choices := e.choices()

	l.lock.lock()
	defer l.lock.unlock()
	head := l.Head()
	b.seq, b.older, head.newer = head.seq+1, head, b
	if repeatable {
		// A fetch under way must meet the twin itself: it may be exempt from b,
		// or have waiters that arrived between the two.
		twin := l.latest[b.fingerprint]
		if o.Supersede && twin != nil && twin.expr.equal(e) && twin.seq <= l.Unpinned() {
			l.complete(twin)
			l.stats.Duplicates++
		}
		l.latest[b.fingerprint] = b
	}
	l.index.add(b, choices)
	if b.testsRequest {
		l.byRequest[b.reads].add(b)
	}
	b.footprint += int64(len(b.slots)) * keyFootprint
	l.stats.Memory += b.footprint
	l.stats.Added++
	l.stats.Bytes += int64(e.size())
	l.count(b, 1)
	l.head.Store(b)
	return b
}

func (l *List) count(b *Ban, n int64) {
	l.stats.Listed += n
	if b.testsObject {
		l.stats.Object += n
	}
	if b.testsRequest {
		l.stats.Request += n
	}
}

func (l *List) complete(b *Ban) {
	e := b.expr
	if e == nil {
		return
	}
	b.expr = nil
	l.index.remove(b, e)
	if b.testsRequest {
		l.byRequest[b.reads].dropOne()
	}
	if l.latest[b.fingerprint] == b {
		delete(l.latest, b.fingerprint)
	}
	l.stats.Completed++
	l.stats.Bytes -= int64(e.size())
	l.stats.Memory -= b.footprint
}

// Head returns the newest ban.
func (l *List) Head() *Ban { return l.head.Load() }

// HoldHead returns the newest ban with a reference taken.
func (l *List) HoldHead() *Ban {
	for {
		if b := l.Head(); b.Hold() {
			return b
		}
	}
}

// Release gives back a reference.
func (l *List) Release(b *Ban) {
	if b.refs.Add(-1) == 0 && b == l.tail.Load() && b != l.Head() {
		l.Nudge()
	}
}

// Nudges signals that there may be bans to complete or trim.
func (l *List) Nudges() <-chan struct{} { return l.nudges }

// Nudge sends on [List.Nudges] unless a signal is already waiting.
func (l *List) Nudge() { wake.Nudge(l.nudges) }

// Stats returns the current figures.
func (l *List) Stats() Stats {
	defer l.lock.readLock(0).RUnlock()
	stats := l.stats
	stats.Unindexed = int64(l.index.unindexed.len())
	stats.Memory += (stats.Listed-1)*entryFootprint + int64(len(l.index.fields))*fieldFootprint
	return stats
}

// stripedLock is a readers-writer lock whose readers spread over several cache
// lines. A writer takes them all.
type stripedLock [8]struct {
	_ [104]byte
	sync.RWMutex
}

func (s *stripedLock) readLock(hint uint64) *sync.RWMutex {
	stripe := &s[hint%uint64(len(s))].RWMutex
	stripe.RLock()
	return stripe
}

func (s *stripedLock) lock() {
	for i := range s {
		s[i].Lock()
	}
}

func (s *stripedLock) unlock() {
	for i := range s {
		s[i].Unlock()
	}
}

// Estimates, in bytes, behind [Stats].Memory. A test compares them with the heap.
const (
	entryFootprint     = int64(unsafe.Sizeof(Ban{}))
	exprFootprint      = 80  // with its entry among the fingerprints
	conditionFootprint = 96  // with the headers of its pattern
	keyFootprint       = 128 // a bucket, and its entries in the maps
	fieldFootprint     = 1400
)

// footprint includes the engines that the patterns get when they are first run.
func (e *Expr) footprint() int64 {
	n := exprFootprint + e.size()
	for _, c := range e.conditions {
		n += conditionFootprint
		if c.pattern != nil {
			n += c.pattern.Footprint()
		}
	}
	return int64(n)
}

// Collapse replaces the whole list by one ban of everything, and returns it.
//
// Bans leave even though marks and pins refer to them. Nothing escapes by that:
// from now on [List.Check] reports the new ban as the match of every older mark,
// whether or not that ban is still listed.
func (l *List) Collapse(now time.Time) *Ban {
	everything := &Expr{conditions: []condition{{operand: operand{field: objStatus}, operator: notEqual, written: notEqual, argument: "0", always: true}}}
	b := &Ban{added: now.UnixNano(), expr: everything, testsObject: true, footprint: everything.footprint()}

	l.lock.lock()
	defer l.lock.unlock()
	old := l.Head()
	b.seq = old.seq + 1
	l.collapsed = b
	l.head.Store(b)
	l.tail.Store(b)
	for old != nil {
		older := old.older
		old.refs.Add(unlisted)
		old.expr, old.older, old.newer, old.location = nil, nil, nil, location{}
		old = older
	}

	// Maps never shrink, so they are made anew.
	l.index = index{seed: l.index.seed, byOperand: make(map[operand]*fieldIndex)}
	l.index.add(b, nil)
	l.latest = make(map[uint64]*Ban)
	clear(l.byRequest[:])
	l.stats = Stats{
		Listed: 1, Object: 1, Bytes: int64(everything.size()), Memory: b.footprint,
		Added: l.stats.Added + 1, Deleted: l.stats.Deleted + l.stats.Listed, Duplicates: l.stats.Duplicates, Collapses: l.stats.Collapses + 1,
	}
	return b
}

const (
	// batch is how many bans are visited each time the lock is taken.
	batch = 256
	// keptCompleted is how many completed bans may sit in the middle of the list.
	// Scripts look for them there, so they are dropped only in bulk.
	keptCompleted = 1000
)

// Entry is the state of one ban at some moment.
type Entry struct {
	*Ban
	// Expr is nil for a completed ban.
	Expr *Expr
	// Refs counts the objects and fetches whose mark is this ban.
	Refs                      int64
	TestsRequest, TestsObject bool
}

// Newest yields the bans from the head down. No lock is held while it yields.
func (l *List) Newest() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		l.walk(l.HoldHead(), func(b *Ban) *Ban { return b.older }, yield)
	}
}

// Since yields the bans newer than mark, oldest first. The mark may have left
// the list. No lock is held while it yields.
func (l *List) Since(mark *Ban) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		stripe := l.lock.readLock(0)
		first := l.tail.Load()
		if mark.refs.Load() >= 0 {
			first = mark.newer
		}
		if first != nil {
			first.Hold()
		}
		stripe.RUnlock()
		l.walk(first, func(b *Ban) *Ban { return b.newer }, func(e Entry) bool {
			if e.seq <= mark.seq {
				return true
			}
			return yield(e)
		})
	}
}

// walk takes over a reference to next. Holding the first ban of each batch
// keeps its place in the list while the lock is released.
func (l *List) walk(next *Ban, step func(*Ban) *Ban, yield func(Entry) bool) {
	defer func() {
		if next != nil {
			next.refs.Add(-1)
		}
	}()
	var entries []Entry
	for size := 4; next != nil; size = min(4*size, batch) {
		stripe := l.lock.readLock(0)
		next.refs.Add(-1)
		for entries = entries[:0]; next != nil && len(entries) < size; next = step(next) {
			entries = append(entries, Entry{next, next.expr, max(0, next.refs.Load()), next.testsRequest, next.testsObject})
		}
		if next != nil {
			next.Hold()
		}
		stripe.RUnlock()
		for _, e := range entries {
			if !yield(e) {
				return
			}
		}
	}
}

// Complete takes bans out of force. The caller has applied them to every
// object, and none is newer than [List.Unpinned].
func (l *List) Complete(bans []*Ban) {
	for len(bans) > 0 {
		n := min(len(bans), batch)
		l.lock.lock()
		for _, b := range bans[:n] {
			l.complete(b)
		}
		l.lock.unlock()
		bans = bans[n:]
	}
}

// Trim drops the bans that no object has left to face: those at the old end
// that nothing refers to and, once they pile up, completed ones anywhere. Calls
// must not overlap.
func (l *List) Trim() {
	for more := true; more; {
		l.lock.lock()
		for n := 0; more && n < batch; n++ {
			more = l.drop(l.tail.Load())
		}
		l.lock.unlock()
	}

	completed := l.Stats().Completed
	l.completedFloor = min(l.completedFloor, completed)
	// The walk covers the whole list, so it waits until it will pay.
	if completed-l.completedFloor < max(keptCompleted, l.Stats().Listed/4) {
		return
	}
	for b := l.tail.Load(); b != nil; {
		l.lock.lock()
		for n := 0; b != nil && n < batch; n++ {
			newer := b.newer
			if b.expr == nil {
				l.drop(b)
			}
			b = newer
		}
		l.completedFloor = l.stats.Completed
		l.lock.unlock()
	}
}

// drop unlinks b unless it is the head or is held.
func (l *List) drop(b *Ban) bool {
	if b.newer == nil {
		return false
	}
	if !b.refs.CompareAndSwap(0, unlisted) {
		return false
	}
	l.complete(b)
	b.newer.older = b.older
	if b.older != nil {
		b.older.newer = b.newer
	} else {
		l.tail.Store(b.newer)
	}
	b.older, b.newer = nil, nil
	l.count(b, -1)
	l.stats.Completed--
	l.stats.Deleted++
	return true
}
