package ban

import "iter"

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
