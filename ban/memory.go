package ban

import (
	"time"
	"unsafe"
)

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
		old.expr, old.older, old.newer, old.filing = nil, nil, nil, filing{}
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
