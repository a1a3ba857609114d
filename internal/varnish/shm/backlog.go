package shm

import (
	"encoding/binary"
	"sync"

	"golang.org/x/sys/cpu"

	"cached/internal/observe/txlog"
)

const (
	laneCount = 64
	// laneSize is how much a lane collects before its writer waits for the ring.
	laneSize = 16 << 10
)

// A backlog keeps requests from queueing for the ring. A batch that finds the
// ring busy is set aside in a lane, which goes out in one piece when it is full
// or at the next publication. On a quiet daemon nothing is ever set aside.
//
// A transaction always uses the same lane, and a lane that holds anything is not
// overtaken, so each transaction's records stay in order. Readers need no more.
type backlog struct {
	ring  *ring
	lanes [laneCount]lane
}

type lane struct {
	mu      sync.Mutex
	data    []byte
	batches []txlog.Batch
	_       cpu.CacheLinePad
}

func (b *backlog) append(batch txlog.Batch) {
	l := &b.lanes[binary.NativeEndian.Uint32(batch.Data[wordSize:])%laneCount]
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.batches) == 0 && b.ring.tryAppend(batch) {
		return
	}
	if len(l.data)+len(batch.Data) > laneSize {
		l.batches = append(l.batches, batch)
		l.flush(b.ring)
		return
	}
	if l.data == nil {
		l.data = make([]byte, 0, laneSize)
	}
	start := len(l.data)
	l.data = append(l.data, batch.Data...)
	batch.Data = l.data[start:]
	l.batches = append(l.batches, batch)
}

func (b *backlog) flush() {
	for i := range b.lanes {
		l := &b.lanes[i]
		l.mu.Lock()
		if len(l.batches) > 0 {
			l.flush(b.ring)
		}
		l.mu.Unlock()
	}
}

func (l *lane) flush(r *ring) {
	r.appendLate(l.batches)
	clear(l.batches)
	l.data, l.batches = l.data[:0], l.batches[:0]
}
