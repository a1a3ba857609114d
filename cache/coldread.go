package cache

import (
	"errors"
	"io"
	"sync/atomic"
	"time"

	"cached/memory"
)

// ReadPlan says what a request will probably do with a body that is only in the tier. A lookup
// makes sure of the first block that is needed, so that damage there is a miss and no broken response.
type ReadPlan struct {
	Nothing bool  // none of it is sent
	Partial bool  // only a range is
	Offset  int64 // where that starts
	ToFile  bool  // it goes to a [FileSink]
}

// A ReadPlanner is an [Observer] that knows what becomes of a body. Without one, all of it is read.
type ReadPlanner interface {
	PlanRead(o *Object, length int64) ReadPlan
}

// popularity tells which cold bodies are worth bringing back: those that would still be in
// memory if they had come back at their last hit. So a scan of more than memory holds
// displaces nothing. Its clock is the bytes that compete for memory, in rounds of half of that.
type popularity struct {
	bytes atomic.Int64
	// When this round and the one before it began, in Unix nanoseconds.
	current, previous atomic.Int64
}

func (p *popularity) start(now time.Time) {
	p.current.Store(now.UnixNano())
	p.previous.Store(now.UnixNano())
}

func (p *popularity) advance(bytes int64, b *evictor) {
	total := p.bytes.Add(bytes)
	if total < (b.budget.Size()-b.queues[cold].bytes.Load()-b.headless.bytes.Load())/2 {
		return
	}
	if ended := p.bytes.CompareAndSwap(total, 0); ended {
		p.previous.Store(p.current.Swap(time.Now().UnixNano()))
	}
}

func (t *tiering) isPopular(o *Object) bool { return o.lastHit.Load() >= t.popularity.previous.Load() }

// openCold returns a reader of a body that is only in the tier. It fails as [tiering.promote] does.
func (t *tiering) openCold(o *Object, length int64, observer Observer) (Reader, error) {
	var plan ReadPlan
	if planner, ok := observer.(ReadPlanner); ok {
		plan = planner.PlanRead(o, length)
	}
	if b := o.store.evictor; !plan.Nothing && !plan.Partial && length <= b.residentLimit() {
		popular := t.isPopular(o)
		t.popularity.advance(length, b)
		if popular {
			switch body, err := t.promote(o, observer); {
			case err == nil:
				return body.reader(), nil
			case !errors.Is(err, memory.ErrNoRoom):
				return failedReader(err), err
			}
		}
	}
	return t.readCold(o, length, plan, observer)
}

func failedReader(err error) Reader { return Reader{cursor: &cursor{stream: new(stream), err: err}} }

// coldRead is a stream that is complete and all in the tier, with its one reader.
type coldRead struct {
	stream  stream
	cursor  cursor
	cursors [1]*cursor
	disk    diskReader
}

func (t *tiering) readCold(o *Object, length int64, plan ReadPlan, observer Observer) (Reader, error) {
	body, location, err := t.openStored(o, length, observer)
	if err != nil {
		return failedReader(err), err
	}
	r := &coldRead{disk: diskReader{body: body, object: o, location: location, memory: o.store.reservation(memory.Buffers)}}
	if !plan.Nothing {
		err = patiently(observer, func(wait bool) error { return r.disk.prime(plan, length, wait) })
	}
	if err != nil {
		r.disk.close()
		err = t.verdict(o, err)
		return failedReader(err), err
	}
	r.cursor, r.cursors[0] = cursor{stream: &r.stream, disk: &r.disk}, &r.cursor
	r.stream.written, r.stream.spooled, r.stream.err, r.stream.cursors = length, length, io.EOF, r.cursors[:]
	return Reader{cursor: &r.cursor}, nil
}

// openStored fails as [tiering.promote] does.
func (t *tiering) openStored(o *Object, length int64, observer Observer) (body StoredBody, location uint64, err error) {
	location = o.location.Load()
	if location == 0 {
		return nil, 0, errLost
	}
	err = patiently(observer, func(wait bool) (err error) {
		body, err = t.tier().Open(location, length, wait)
		return err
	})
	return body, location, t.verdict(o, err)
}

// verdict turns an error of the tier about o's body into errLost or [memory.ErrNoRoom].
func (t *tiering) verdict(o *Object, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrShortage):
		return memory.ErrNoRoom
	case !o.is(dead):
		t.lost.Add(1)
	}
	return errLost
}

// patiently does I/O on the tier, and tells the observer if that has to wait.
func patiently(observer Observer, do func(wait bool) error) error {
	if err := do(false); !errors.Is(err, ErrWouldWait) {
		return err
	}
	defer whileWaiting(observer)()
	return do(true)
}

// whileWaiting takes an observer that may be nil.
func whileWaiting(observer Observer) (done func()) {
	if observer == nil {
		return func() {}
	}
	return observer.WhileWaiting()
}

// reserveBody keeps the body of a stale object at hand while the fill may need it.
func (f *Fill) reserveBody(stale *Object, observer Observer) (err error) {
	if !stale.is(tiered) {
		return nil
	}
	stale.set(wanted)
	b := stale.chunked.Load()
	if stale.stream.Load() != nil || !b.absent() {
		return nil
	}
	t := stale.tiering()
	if b.length <= stale.store.evictor.residentLimit() {
		if _, err = t.promote(stale, observer); !errors.Is(err, memory.ErrNoRoom) {
			return err
		}
	}
	f.staleBody, err = t.readCold(stale, b.length, ReadPlan{ToFile: true}, observer)
	return err
}

// StaleBody returns a reader of the body of [Result].Stale, even if that has left the cache since.
func (f *Fill) StaleBody() (body Reader) {
	if f.staleBody.cursor == nil {
		return f.stale.Body()
	}
	body, f.staleBody = f.staleBody, Reader{}
	return body
}
