package cache

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/panics"
	"cached/internal/base/wake"
	"cached/memory"
)

const (
	// Each read from the tier can take a thread, so a disk that hangs must not collect them.
	maxReads = 64
	// readPatience is how long a lookup waits for a body before it counts as lost.
	readPatience = 5 * time.Second
)

// errLost means that the start of a body is gone, and its object of no more use.
var errLost = errors.New("the body is lost")

// pager moves bodies between memory and the tier.
type pager struct {
	wake    chan struct{}
	flushes chan chan<- struct{}
	turns   chan struct{}

	// credit keeps a tier that is smaller than memory from being rewritten without
	// end: bodies are written again no faster than new ones arrive. It is the writer's.
	credit int64

	// overdue counts the reads that have outlasted readPatience.
	overdue atomic.Int32

	reading sync.Mutex
	reads   map[*Object]*sharedRead
}

type sharedRead struct {
	done chan struct{}
	body *chunkedBody
	err  error
}

func newPager() pager {
	return pager{
		wake: make(chan struct{}, 1), flushes: make(chan chan<- struct{}),
		turns: make(chan struct{}, maxReads), reads: make(map[*Object]*sharedRead),
	}
}

func (s *pager) nudge() { wake.Nudge(s.wake) }

// writeBehind copies complete objects to the tier, oldest first, for the life of t.
func (t *tiering) writeBehind() {
	for {
		select {
		case <-t.wake:
			t.writeWaiting()
		case done := <-t.flushes:
			t.writeWaiting()
			close(done)
		case <-t.life.Done():
			return
		}
	}
}

func (t *tiering) flush(ctx context.Context) error {
	done := make(chan struct{})
	for flushes := t.flushes; ; flushes = nil {
		select {
		case flushes <- done:
		case <-done:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-t.life.Done():
			return ErrClosed
		}
	}
}

// writeWaiting leaves the objects that arrive meanwhile to the next call.
func (t *tiering) writeWaiting() {
	var body [][]byte
	for _, b := range t.evictors {
		queue := &b.queues[unwritten]
		for n := queue.length.Load(); n > 0 && t.life.Err() == nil; n-- {
			b.mu.Lock()
			o := queue.oldest
			b.mu.Unlock()
			if o == nil {
				break
			}
			if chunked := o.chunked.Load(); !o.is(dead | withdrawn) {
				body = append(append(body[:0], chunked.first), chunked.rest...)
				// The tier reports a failure, and the object then lives in memory alone.
				if location, err := t.tier().Append(body, t.noteLost); err == nil {
					t.file(o, location)
					t.credit += o.tierWeight()
				}
			}
			b.mu.Lock()
			if o.residency == unwritten {
				b.move(o, warm, 0)
			}
			b.mu.Unlock()
		}
	}
}

// noteLost hears of a body that the tier gave up. One that is still in memory is
// in demand, and is written again.
func (t *tiering) noteLost(location uint64, record []byte) {
	described, _, _ := t.parse(record)
	if described == nil {
		return
	}
	for _, o := range t.cache.variants(described.hash, described.selector()) {
		t.mu.Lock()
		found := o.location.CompareAndSwap(location, 0)
		if found {
			t.noteRemoval(o.hash)
		}
		t.mu.Unlock()
		if !found {
			continue
		}
		weight := o.resident().tierWeight()
		switch to := t.nextResidency(weight); {
		case !t.keepInMemory(o, to):
			t.lost.Add(1)
		case to == unwritten:
			t.credit -= 2 * weight // The write earns half of it back.
		}
	}
}

func (t *tiering) nextResidency(weight int64) residency {
	if t.credit < 2*weight {
		return warm
	}
	return unwritten
}

// tierWeight is about what a tiered object takes in the tier, or zero if o is nil.
func (o *Object) tierWeight() int64 {
	if o == nil {
		return 0
	}
	return int64(len(o.head)) + o.chunked.Load().length
}

// keepInMemory follows the loss of an object's location. It moves it to a queue if its body
// is in memory, and otherwise removes it and reports false.
func (t *tiering) keepInMemory(e *core, to residency) bool {
	b := e.evictor()
	b.mu.Lock()
	o := e.object.Load()
	from := o.residency
	absent := o.core == nil || from == cold && o.chunked.Load().absent()
	if from != unqueued && from != to && !absent {
		b.move(o, to, 0)
		t.nudge()
	}
	b.mu.Unlock()
	if absent {
		t.cache.kill(e)
	}
	return !absent
}

func (b *chunkedBody) withoutBody() *chunkedBody {
	return &chunkedBody{length: b.length, extra: b.extra}
}

// reserveBody has o's body in memory while a fetch may need it.
func (o *Object) reserveBody() (err error) {
	if !o.is(tiered) {
		return nil
	}
	o.set(wanted)
	if o.stream.Load() == nil && o.chunked.Load().absent() {
		_, err = o.tiering().promote(o)
	}
	return err
}

// promote brings o's body back to memory. Calls for one object share one read.
// The error is errLost, or [memory.ErrNoRoom] if a later call may succeed.
func (t *tiering) promote(o *Object) (*chunkedBody, error) {
	if t.overdue.Load() > 0 {
		t.lost.Add(1)
		return nil, errLost // The disk has stopped answering.
	}
	t.reading.Lock()
	read, underWay := t.reads[o]
	if !underWay {
		read = &sharedRead{done: make(chan struct{}), err: errLost}
		t.reads[o] = read
		go t.runRead(o, read) // A read that hangs must not take its lookup with it.
	}
	t.reading.Unlock()
	timeout := time.NewTimer(readPatience)
	defer timeout.Stop()
	select {
	case <-read.done:
		return read.body, read.err
	case <-timeout.C:
		t.lost.Add(1)
		return nil, errLost
	}
}

func (t *tiering) runRead(o *Object, read *sharedRead) {
	defer panics.Reporter(t.cache.config.Load().OnPanic).Contain("reading from disk")
	defer func() {
		t.reading.Lock()
		defer t.reading.Unlock()
		delete(t.reads, o)
		close(read.done)
	}()
	select {
	case t.turns <- struct{}{}:
		defer func() { <-t.turns }()
	case <-t.cache.life.Done():
		return
	}
	late := time.AfterFunc(readPatience, func() { t.overdue.Add(1) })
	read.body, read.err = t.readBack(o)
	if !late.Stop() {
		t.overdue.Add(-1)
	}
}

func (t *tiering) readBack(o *Object) (*chunkedBody, error) {
	if b := o.chunked.Load(); !b.absent() {
		return b, nil
	}
	location, b := o.location.Load(), o.chunked.Load().withoutBody()
	if location == 0 || b.length > o.store.largest(memory.Buffered, true) {
		return nil, errLost
	}
	room := o.store.reservation(memory.Buffered)
	chunks := o.store.allocateBody(&room, b.length)
	if chunks == nil {
		return nil, memory.ErrNoRoom
	}
	b.setChunks(chunks)
	if t.tier().Read(location, chunks) != nil {
		o.store.shrink(&room, 0)
		if !o.is(dead) {
			t.lost.Add(1)
		}
		return nil, errLost
	}
	if b.length > maxInline {
		b.lease = newLease(o.store)
	}
	o.store.readmit(o, b, &room)
	t.promoted.Add(1)
	return b, nil
}

// allocateBody returns room for a body that is not empty, or nil. It is charged all
// at once, so that a body which cannot fit evicts nothing.
func (s *Store) allocateBody(r *memory.Reservation, length int64) [][]byte {
	if !s.reserve(r, demand{total: bodySize(length), claim: claimFor(length)}) {
		return nil
	}
	return newBody(length)
}

// readmit hands o its body, and the reservation for it.
func (s *Store) readmit(o *Object, body *chunkedBody, r *memory.Reservation) {
	b := s.evictor
	b.mu.Lock()
	defer b.mu.Unlock()
	o.chunked.Store(body)
	if o.residency != cold {
		s.shrink(r, 0) // o was removed during the read
		return
	}
	r.Release()
	s.allocations.Add(-1)
	o.unset(visited)
	b.move(o, warm, body.held())
}
