package cache

import (
	"sync"
	"sync/atomic"
	"time"

	"cached/memory"
)

// lease keeps a body charged for as long as anyone reads it. Otherwise slow clients
// could hold any number of evicted bodies in memory. Bodies of up to maxInline bytes
// have none, and cost a hit nothing.
type lease struct {
	store *Store
	// retired says that the body is charged here, and no longer as an object or a fill.
	retired atomic.Bool

	mu      sync.Mutex
	users   int     // the readers, and the writer while there is one
	watched *Reader // the first of a list
	held    memory.Reservation
}

func newLease(s *Store) *lease {
	return &lease{store: s, held: s.evictor.budget.Reservation(memory.Readers)}
}

// take and drop do nothing on a nil lease.
func (l *lease) take() *lease {
	if l != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.users++
	}
	return l
}

func (l *lease) inUse() bool {
	if l == nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.users > 0
}

// drop ends the use by r, or by the writer if r is nil.
func (l *lease) drop(r *Reader) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if r != nil && r.cutOff != nil {
		l.unwatch(r)
	}
	l.users--
	if size := l.held.Size(); l.users == 0 && size > 0 {
		l.held.Release()
		l.store.countFreed(size, true)
	}
}

// Watch names a function for when the reader stalls on a body that has left the cache,
// while memory is short. It ends the client if that has taken nothing for as long as
// patience, and reports whether it did. It must not block. The reader may no longer be copied.
func (r *Reader) Watch(cutOff func(patience time.Duration) bool) {
	l := r.lease
	if l == nil || cutOff == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	r.cutOff, r.next = cutOff, l.watched
	if r.next != nil {
		r.next.previous = r
	}
	l.watched = r
}

func (l *lease) unwatch(r *Reader) {
	if r.next != nil {
		r.next.previous = r.previous
	}
	if r.previous != nil {
		r.previous.next = r.next
	} else {
		l.watched = r.next
	}
}

func (l *lease) cutOffReaders() {
	l.mu.Lock()
	size := l.held.Size()
	l.mu.Unlock()
	l.cutOffAfter(l.store.evictor.readerPatience(size))
}

func (l *lease) cutOffAfter(patience time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := l.watched != nil // Readers that nobody watches cannot be cut off.
	for r := l.watched; r != nil; r = r.next {
		if !r.cutOff(patience) {
			all = false
		}
	}
	if !all && l.users > 0 {
		l.held.Stall(l.cutOffReaders) // It is still held, and has its turn again later.
	}
}

// hold changes what a retired body is charged. If stalled, it waits for nothing but its readers.
func (l *lease) hold(size int64, stalled bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if growth := size - l.held.Size(); growth > 0 {
		l.store.allocated.Add(growth)
	} else {
		l.store.freed.Add(-growth)
	}
	l.held.Set(size)
	if stalled {
		l.held.Stall(l.cutOffReaders)
	}
}

// noteProgress puts off the moment from which the readers count as stalled.
func (l *lease) noteProgress() {
	if l != nil && l.retired.Load() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.held.Stall(l.cutOffReaders)
	}
}

func (o *Object) lease() *lease {
	if b := o.chunked.Load(); b != nil {
		return b.lease
	}
	return nil
}

// retire ends an allocation that is in no class of the budget any more, now or when
// the last user of l is done. The lease may be nil.
func (s *Store) retire(l *lease, size int64) {
	if l == nil {
		s.countFreed(size, true)
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.users == 0 {
		s.countFreed(size, true)
		return
	}
	l.retired.Store(true)
	l.held.Set(size)
	l.held.Stall(l.cutOffReaders)
}
