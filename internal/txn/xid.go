package txn

import "sync/atomic"

const (
	// maxXID is the largest id that the shared-memory log can carry.
	maxXID = 1<<30 - 1
	// xidBatch ids are taken at once, so that cores rarely meet at the counter.
	xidBatch = 256
)

// XIDs numbers sessions, requests and fetches. The zero value starts at 1.
type XIDs struct {
	issued     atomic.Uint64
	sequential atomic.Bool
}

// SetNext makes n the next id, and those after it follow strictly in order.
func (x *XIDs) SetNext(n uint32) {
	x.sequential.Store(true)
	x.issued.Store(uint64(n) + maxXID - 1)
}

func (x *XIDs) one() uint32 {
	return xidOf(x.issued.Add(1) - 1)
}

// xidOf wraps a count into 1..maxXID; zero means no transaction.
func xidOf(count uint64) uint32 {
	return uint32(count%maxXID) + 1
}

// xidReserve is a batch of ids that one pooled transaction draws from.
type xidReserve struct {
	next, end uint64
}

func (r *xidReserve) take(x *XIDs) uint32 {
	if x.sequential.Load() {
		return x.one()
	}
	if r.next == r.end {
		r.end = x.issued.Add(xidBatch)
		r.next = r.end - xidBatch
	}
	r.next++
	return xidOf(r.next - 1)
}
