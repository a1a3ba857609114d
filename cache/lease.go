package cache

import "sync/atomic"

// lease keeps a large body charged to its store for as long as anyone reads it.
// Otherwise slow clients could hold any number of evicted bodies in memory.
// Bodies of up to one chunk have none, and cost a hit nothing.
//
// Whichever comes last, the object's removal or its last reader, sees the other's
// write and takes what is owed.
type lease struct {
	store   *Store
	readers atomic.Int32
	owed    atomic.Int64
}

// take and drop do nothing on a nil lease.
func (l *lease) take() *lease {
	if l != nil {
		l.readers.Add(1)
	}
	return l
}

func (l *lease) drop() {
	if l != nil && l.readers.Add(-1) == 0 {
		if owed := l.owed.Swap(0); owed != 0 {
			l.store.release(owed, true)
		}
	}
}

func (o *Object) lease() *lease {
	if b := o.bulk.Load(); b != nil {
		return b.lease
	}
	return nil
}

func (o *Object) inUse() bool {
	l := o.lease()
	return l != nil && l.readers.Load() > 0 || o.is(wanted)
}

// retire ends an allocation, now or when the last reader of l, which may be nil,
// is done. It needs the budget's lock.
func (s *Store) retire(l *lease, size int64) {
	if l != nil {
		if l.owed.Store(size); l.readers.Load() > 0 || l.owed.Swap(0) == 0 {
			return
		}
	}
	s.refund(size, true)
}
