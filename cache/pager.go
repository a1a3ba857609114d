package cache

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"
	"cached/memory"
)

// retryInterval is how long bodies wait after the tier had no room or no descriptor for one.
const retryInterval = time.Second

// errLost means that the start of a body is gone, and its object of no more use.
var errLost = errors.New("the body is lost")

// pager moves bodies between memory and the tier.
type pager struct {
	wake    chan struct{}
	flushes chan chan<- struct{}

	// credit keeps a tier that is smaller than memory from being rewritten without
	// end: bodies are written again no faster than new ones arrive. It is the writer's.
	credit int64

	popularity popularity
	// spoolFailed is when a body last failed on its way to the tier, in Unix nanoseconds.
	spoolFailed atomic.Int64

	reading sync.Mutex
	reads   map[*Object]*sharedRead
}

type sharedRead struct {
	done chan struct{}
	body *chunkedBody
	err  error
}

func newPager() pager {
	return pager{wake: make(chan struct{}, 1), flushes: make(chan chan<- struct{}), reads: make(map[*Object]*sharedRead)}
}

func (s *pager) nudge() { wake.Nudge(s.wake) }

// writeBehind copies complete objects to the tier, oldest first, for the life of t.
func (t *tiering) writeBehind() {
	var retry <-chan time.Time
	for {
		var flushed chan<- struct{}
		select {
		case <-t.wake:
		case <-retry:
		case flushed = <-t.flushes:
		case <-t.life.Done():
			return
		}
		retry = nil
		if done := t.writeWaiting(); !done {
			retry = time.After(retryInterval)
		}
		if flushed != nil {
			close(flushed)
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

// writeWaiting leaves the objects that arrive meanwhile to the next call. It stops short
// at a shortage, which the others would meet too.
func (t *tiering) writeWaiting() (done bool) {
	t.tier().ReportLost(t.noteLost)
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
			next := warm // After a failure, which the tier reports, the object lives in memory alone.
			if chunked := o.chunked.Load(); !o.is(dead | withdrawn) {
				body = append(append(body[:0], chunked.first), chunked.rest...)
				if errors.Is(t.writeBody(o, body), ErrShortage) {
					next = unwritten
				}
			}
			b.mu.Lock()
			if o.residency == unwritten {
				b.move(o, next, 0)
			}
			b.mu.Unlock()
			if next == unwritten {
				return false
			}
		}
	}
	return true
}

func (t *tiering) writeBody(o *Object, body [][]byte) error {
	tier := t.tier()
	location, err := tier.Append(body, t.noteLost)
	if err == nil {
		t.file(o, tier, location)
		t.credit += o.tierWeight()
		t.popularity.advance(o.tierWeight(), o.store.evictor)
	}
	return err
}

// noteLost hears of a body that the tier gave up. One that is still in memory is
// in demand, and is written again.
func (t *tiering) noteLost(location uint64, record []byte) {
	described := t.parse(record)
	if described == nil {
		return
	}
	for _, e := range t.cache.variants(described.hash, described.selector()) {
		t.mu.Lock()
		found := e.location.CompareAndSwap(location, 0)
		if found {
			t.noteRemoval(e.hash)
		}
		t.mu.Unlock()
		if !found {
			continue
		}
		weight := e.resident().tierWeight()
		switch to := t.nextResidency(weight); {
		case !t.keepInMemory(e, to):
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

// promote brings o's body back to memory. Calls for one object share one read.
// The error is errLost, or [memory.ErrNoRoom] if a later call may succeed.
func (t *tiering) promote(o *Object, observer Observer) (*chunkedBody, error) {
	t.reading.Lock()
	read, underWay := t.reads[o]
	if !underWay {
		read = &sharedRead{done: make(chan struct{}), err: memory.ErrNoRoom}
		t.reads[o] = read
	}
	t.reading.Unlock()
	if underWay {
		defer whileWaiting(observer)()
		<-read.done
		return read.body, read.err
	}
	defer func() {
		t.reading.Lock()
		defer t.reading.Unlock()
		delete(t.reads, o)
		close(read.done)
	}()
	read.body, read.err = t.readBack(o, observer)
	return read.body, read.err
}

func (t *tiering) readBack(o *Object, observer Observer) (*chunkedBody, error) {
	if b := o.chunked.Load(); !b.absent() {
		return b, nil
	}
	b := o.chunked.Load().withoutBody()
	stored, _, err := t.openStored(o, b.length, observer)
	if err != nil {
		return nil, err
	}
	defer stored.Close()
	room := o.store.reservation(memory.Buffered)
	chunks := o.store.allocateBody(&room, b.length)
	if chunks == nil {
		return nil, memory.ErrNoRoom
	}
	b.setChunks(chunks)
	if err := readWhole(stored, chunks, observer); err != nil {
		o.store.shrink(&room, 0)
		return nil, t.verdict(o, err)
	}
	if b.length > maxInline {
		b.lease = newLease(o.store)
	}
	o.store.readmit(o, b, &room)
	t.promoted.Add(1)
	return b, nil
}

func readWhole(stored StoredBody, chunks [][]byte, observer Observer) error {
	var offset int64
	for _, rest := range chunks {
		for len(rest) > 0 {
			err := patiently(observer, func(wait bool) error {
				n, err := stored.Read(rest, offset, wait)
				rest, offset = rest[n:], offset+int64(n)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// allocateBody returns room for a body that is not empty, or nil. It is charged all
// at once, so that a body which cannot fit evicts nothing. It is not worth the head of another.
func (s *Store) allocateBody(r *memory.Reservation, length int64) [][]byte {
	if !s.reserve(r, demand{total: bodySize(length), claim: spareRoom}) {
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
