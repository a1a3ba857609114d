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
	if len(l.batches) == 0 {
		if written := b.ring.tryAppend(batch); written {
			return
		}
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
		b.lanes[i].flushIfUsed(b.ring)
	}
}

func (l *lane) flushIfUsed(r *ring) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.batches) > 0 {
		l.flush(r)
	}
}

func (l *lane) flush(r *ring) {
	// The lane is emptied first, so that a batch which causes a panic is not written again.
	batches := l.batches
	l.data, l.batches = l.data[:0], l.batches[:0]
	r.appendLate(batches)
	clear(batches)
}
