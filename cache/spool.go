package cache

import (
	"io"
	"time"

	"cached/memory"
)

// A large body does not pass through memory. It is spooled: written to the tier as it arrives,
// and read from there by its clients, each at its own pace. If the tier fails midway, the rest
// goes the way of a body that is not stored, and those clients still get all of it.

const (
	// maxResident is the largest body that is kept in memory while the tier would take it.
	maxResident = 8 << 20
	// spoolBackoff is how long memory comes first again after a spool has failed. On a full
	// disk, each would otherwise fail midway, and its body be kept nowhere.
	spoolBackoff = 10 * time.Second
	// spoolRound is after how many bytes a spool has the cache catch up with it.
	spoolRound = 1 << 20
)

// spooling is a stream's part in the tier.
type spooling struct {
	Spool
	tiering *tiering
	tier    Tier
	object  *Object
}

func (s *spooling) newReader() *diskReader {
	return &diskReader{body: s.Open(), object: s.object, memory: s.object.store.reservation(memory.Buffers)}
}

// residentLimit returns the largest body that is worth its room in memory, if the tier has it.
func (b *evictor) residentLimit() int64 { return min(max(b.budget.Size()/16, keptChunk), maxResident) }

// startBody charges the head. It reports false if the body is to be kept whole and is known not to fit.
func (f *Fill) startBody() (fits bool) {
	w := &f.writer
	if f.prefersSpool(w.expected) {
		fits = f.startSpool(w.expected)
	}
	if !fits {
		fits = w.start(f.stored || f.buffered)
	}
	if !fits {
		fits = f.startSpool(w.expected)
	}
	return fits
}

// maySpool takes the size that the body is known to reach. A small one is not worth a file.
func (f *Fill) maySpool(size int64) bool {
	return size > smallFill && f.stored && !f.triedSpool && f.object.is(tiered)
}

func (f *Fill) prefersSpool(size int64) bool {
	return f.maySpool(size) && size > f.object.store.evictor.residentLimit() &&
		time.Since(time.Unix(0, f.object.tiering().spoolFailed.Load())) > spoolBackoff
}

// startSpool moves the body so far to the tier, which is to take the rest too.
func (f *Fill) startSpool(size int64) (spooling bool) {
	if !f.maySpool(size) {
		return false
	}
	f.triedSpool = true
	return f.writer.startSpool(f.object)
}

func (w *writer) startSpool(o *Object) (started bool) {
	t := o.tiering()
	tier := t.tier()
	spool, err := tier.Spool(w.expected)
	if err != nil {
		return false // The tier reports its failures.
	}
	defer t.nudge()
	for _, chunk := range w.stream.chunks {
		if _, err := spool.Write(chunk); err != nil {
			spool.Discard()
			return false
		}
	}
	w.spool = &spooling{spool, t, tier, o}
	if charged := w.charge(w.overhead); !charged {
		w.spool = nil
		spool.Discard()
		return false
	}
	w.retained = 0
	w.stream.moveTo(w.spool)
	return true
}

// moveTo drops the chunks, which a spool has taken, and has the cursors read from that.
func (s *stream) moveTo(spool *spooling) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.cursors {
		if c.doneOffset < c.offset {
			c.kept = spool.object.store.reservation(memory.Readers)
			c.kept.Set(int64(cap(s.chunks[c.doneChunk])))
		}
		c.chunk, c.doneChunk, c.within, c.disk = 0, 0, 0, spool.newReader()
	}
	s.chunks, s.spooled, s.spool = nil, s.written, spool
}

// writeSpool returns how much of p the tier has taken. After less than all, the spool has ended.
func (f *Fill) writeSpool(p []byte) int {
	w, s := &f.writer, f.writer.stream
	n, err := w.spool.Write(p)
	before := w.written
	w.written += int64(n)
	s.mu.Lock()
	s.written, s.spooled = w.written, w.written
	signal(&s.grown)
	s.mu.Unlock()
	if before/spoolRound != w.written/spoolRound {
		w.spool.tiering.nudge()                      // It may have displaced other bodies.
		w.charge(w.overhead + w.written/BlockSize*4) // The checksums so far are too few to stop for.
	}
	if err != nil {
		f.spoolFailed()
	}
	return n
}

// spoolFailed gives up storing a body, unless memory can still have all of it.
func (f *Fill) spoolFailed() {
	w := &f.writer
	w.spool.tiering.spoolFailed.Store(time.Now().UnixNano())
	w.leaveSpool()
	switch {
	case w.written == 0:
	case f.buffered:
		f.stored, f.tooLarge = false, true
	default:
		f.overflow()
	}
}

// spoolsForReaders reports whether a spool is of use even if its object has been removed. A relay
// would tie the clients to one pace, and cut off those that are far behind.
func (w *writer) spoolsForReaders() bool {
	if w.spool == nil {
		return false
	}
	w.stream.mu.Lock()
	defer w.stream.mu.Unlock()
	return len(w.stream.cursors) > 0
}

// leaveSpool leaves what has been spooled, if anything, to the readers that there are.
func (w *writer) leaveSpool() {
	if w.spool == nil {
		return
	}
	w.stream.mu.Lock()
	w.stream.spool = nil
	w.stream.mu.Unlock()
	w.spool.Discard()
	w.spool.tiering.nudge()
	w.spool = nil
}

// finishSpool is Finish for a body that is being spooled. The object is cold from the start.
func (f *Fill) finishSpool(extra []byte) (finished bool) {
	w, o, spool := &f.writer, f.object, f.writer.spool
	if spool == nil {
		return false
	}
	if charged := w.charge(w.overhead + int64(cap(extra))); !charged || w.written == 0 {
		f.spoolFailed()
		return false
	}
	location, err := spool.Finish()
	if err != nil {
		f.spoolFailed()
		return false
	}
	w.spool = nil
	o.chunked.Store(&chunkedBody{length: w.written, extra: extra})
	// Lookups read through the stream until the object has its location, which takes the mark that publishing gives it.
	if f.buffered {
		w.stream.end(io.EOF)
		f.publishResponse()
	}
	if filed := spool.tiering.file(o, spool.tier, location); filed {
		o.stream.Store(nil)
		spool.tiering.spooled.Add(1)
	} else {
		f.cache.kill(o.core)
	}
	o.store.adopt(o, &w.charged)
	spool.tiering.nudge()
	f.dropPredecessors()
	w.end(nil)
	return true
}
