package cache

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"cached/memory"
)

// A body that is not stored is relayed: it is held only until its readers have it.

const (
	// window is how far a fetch may run ahead of its fastest reader, unless it asks for another distance.
	window       = 128 << 10
	relayedChunk = 32 << 10
	// While memory is short a fetch does not run ahead, and holds one leanChunk. So
	// little is part of what every connection takes, and is not charged.
	leanChunk = 4 << 10
	// stalledFetch is what a fetch takes beyond that, as measured.
	stalledFetch = 8 << 10
	// maxLag bounds what is held for slow readers when the budget has no limit.
	maxLag = 64 << 20

	// When there is no more room for what a slow reader has yet to read, the others
	// wait for it. It must then read minProgress bytes for each maxHoldUp of their waiting.
	minProgress = 1 << 20
	maxHoldUp   = 5 * time.Second
)

// Without relayedChunks, a large pass spends a third of its time on its garbage.
var relayedChunks = sync.Pool{New: func() any { return new([relayedChunk]byte) }}

func newRelayedChunk(size int) []byte {
	if size == relayedChunk {
		return relayedChunks.Get().(*[relayedChunk]byte)[:0]
	}
	return allocate(size)
}

// pace is the state of a relay.
type pace struct {
	relaying bool
	window   int64
	// recycles says that nobody can hold a piece of a chunk that the cursors have passed.
	recycles bool
	// heldUp is how long the fastest reader has waited since the slowest was at heldAt.
	heldUp time.Duration
	heldAt int64
}

// startRelay moves the charge to the lease, less what has been read.
func (w *writer) startRelay() {
	if w.relaying {
		return
	}
	w.relaying, w.recycles = true, w.written == 0
	if w.lease == nil {
		return
	}
	w.charge(0)
	w.store.allocations.Add(1)
	s := w.stream
	s.mu.Lock()
	defer s.mu.Unlock()
	passed := s.dropped + len(s.chunks)
	for _, c := range s.cursors {
		if c.doneOffset < s.written {
			passed = min(passed, c.doneChunk)
		}
	}
	w.dropBefore(passed)
	for _, c := range s.cursors {
		if c.chunk < passed { // It was waiting at the end of a chunk with room left.
			c.chunk, c.doneChunk, c.within = passed, passed, 0
		}
	}
	w.hold(false)
}

// relay appends p, and waits for the readers as it must.
func (w *writer) relay(p []byte) (n int, err error) {
	w.startRelay()
	for n = w.fit(p); n < len(p); n += w.fit(p[n:]) {
		size, err := w.awaitRoom()
		if err != nil {
			return n, err
		}
		w.push(newRelayedChunk(w.nextChunk(len(p)-n, size)))
		if w.lease != nil {
			w.hold(false)
			w.store.evictor.balance()
		}
	}
	return n, nil
}

// hold charges the lease. A relay that is stalled by its readers pays for the state
// of its fetch too, so that their number has a limit.
func (w *writer) hold(stalled bool) {
	size := w.overhead + w.retained
	if stalled && w.stream != nil {
		size += stalledFetch
	} else {
		size -= 2 * leanChunk
	}
	w.lease.hold(max(size, 1), stalled) // Zero would end the allocation.
}

// canReadAhead reports whether there is memory to spare for running ahead of the readers.
func (w *writer) canReadAhead() bool {
	if w.retained >= maxLag || w.store == nil {
		return w.retained < maxLag
	}
	budget := w.store.evictor.budget
	return budget.Used(memory.Readers) < budget.Share(memory.Readers)/2
}

// awaitRoom returns the size of the next chunk, once it may be added.
func (w *writer) awaitRoom() (int64, error) {
	s := w.stream
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.cursors) > 0 {
		byOffset := func(a, b *cursor) int { return cmp.Compare(a.doneOffset, b.doneOffset) }
		slowest, fastest := slices.MinFunc(s.cursors, byOffset), slices.MaxFunc(s.cursors, byOffset)
		w.dropBefore(slowest.doneChunk)
		if slowest.doneOffset >= w.heldAt+minProgress {
			w.heldUp, w.heldAt = 0, slowest.doneOffset
		}
		switch {
		// The reader of a small body may be the caller, and start only when it is complete.
		case 0 <= w.expected && w.expected <= relayedChunk && w.written < w.expected:
			return relayedChunk, nil
		case s.written-fastest.doneOffset < w.window && w.canReadAhead():
			return min(relayedChunk, max(w.window, leanChunk)), nil
		case slowest.doneOffset == s.written:
			return leanChunk, nil
		case w.heldUp >= maxHoldUp:
			s.detach(slowest, ErrTooSlow)
			w.heldUp, w.recycles = 0, false
		default:
			if err := w.awaitReaders(fastest.doneOffset == s.written); err != nil {
				return 0, err
			}
		}
	}
	return 0, ErrNoReaders
}

// awaitReaders returns when some reader has moved on. It needs the stream's lock.
func (w *writer) awaitReaders(holdingUp bool) error {
	if w.lease != nil {
		// With others waiting, it is the slowest reader that is to be cut off, and not all.
		w.hold(!holdingUp)
	}
	if !holdingUp {
		return w.stream.wait(&w.stream.drained, nil)
	}
	began := time.Now()
	defer func() { w.heldUp += time.Since(began) }()
	return w.stream.wait(&w.stream.drained, time.After(maxHoldUp-w.heldUp))
}

// dropBefore lets go of the chunks that every reader has passed. It needs the stream's lock.
func (w *writer) dropBefore(chunk int) {
	for s := w.stream; s.dropped < chunk; s.dropped++ {
		if s.dropped > 0 || !w.inline {
			w.retained -= int64(cap(s.chunks[0]))
		}
		if chunk := s.chunks[0]; w.recycles && cap(chunk) == relayedChunk {
			relayedChunks.Put((*[relayedChunk]byte)(chunk[:relayedChunk]))
		}
		s.chunks[0] = nil
		s.chunks = s.chunks[1:]
	}
}
