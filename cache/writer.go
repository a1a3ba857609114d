package cache

import (
	"cmp"
	"errors"
	"io"
	"math"
	"slices"

	"cached/memory"
)

const (
	minChunk  = 2 << 10
	keptChunk = 256 << 10
)

// writer is the writing end of a stream. It charges the memory that the stream
// holds to a store.
type writer struct {
	stream   *stream // nil before the start and after the end
	store    *Store
	expected int64 // negative if unknown
	written  int64
	inline   bool // the first chunk is part of overhead

	overhead int64
	retained int64 // capacity of the chunks held
	charged  memory.Reservation
	lease    *lease    // nil without a store
	spool    *spooling // nil unless the body goes to the tier as it arrives
	pace
}

func newWriter(c *Cache, r *Response, overhead int64, inline []byte) writer {
	store := r.Store
	w := writer{stream: &stream{closed: c.life.Done()}, store: store, expected: r.Length, overhead: overhead, inline: cap(inline) > 0}
	w.window = cmp.Or(max(r.ReadAhead, 0), window)
	class := memory.Fills
	if r.Buffered {
		class = memory.Buffered
	}
	if store != nil {
		w.charged = store.reservation(class)
	}
	if store != nil && !w.inline {
		w.lease = newLease(store).take()
		w.stream.lease = w.lease
	}
	if w.inline {
		w.stream.chunks = [][]byte{inline}
	}
	return w
}

// start charges the head. It reports false if the body is to be kept whole and
// is known not to fit.
func (w *writer) start(whole bool) bool {
	if !whole {
		w.charge(w.overhead)
		return true
	}
	fits := w.inline || w.expected <= w.ceiling()-w.overhead
	return fits && w.charge(w.overhead)
}

// ceiling is the most that this body may take of its store.
func (w *writer) ceiling() int64 {
	if w.store == nil {
		return math.MaxInt64
	}
	return w.store.largest(w.charged.Class(), w.expected >= 0)
}

// charge sets what the writer owes its store, and fails if there is no room.
func (w *writer) charge(total int64) bool {
	switch held := w.charged.Size(); {
	case w.store == nil || total == held:
	case total < held:
		w.store.shrink(&w.charged, total)
	default:
		return total <= w.ceiling() && w.store.reserve(&w.charged, w.demand(total))
	}
	return true
}

func (w *writer) demand(total int64) demand {
	switch {
	case w.spool != nil:
		return demand{total: total}
	case w.charged.Class() == memory.Buffered:
		return demand{total, w.expected, anyRoom}
	}
	return demand{total, w.expected, claimFor(max(total, w.expected))}
}

// fit appends what fits in the last chunk.
func (w *writer) fit(p []byte) int {
	s := w.stream
	if len(s.chunks) == 0 {
		return 0
	}
	last := &s.chunks[len(s.chunks)-1]
	n := min(len(p), cap(*last)-len(*last))
	if n > 0 {
		grown := append(*last, p[:n]...)
		w.written += int64(n)
		s.mu.Lock()
		*last, s.written = grown, w.written
		signal(&s.grown)
		s.mu.Unlock()
	}
	return n
}

// nextChunk returns the size for the rest of a body of known length, and otherwise doubles.
func (w *writer) nextChunk(pending int, limit int64) int {
	size := w.expected - w.written
	if size < int64(pending) {
		size = max(int64(pending), w.written, minChunk)
	}
	return int(min(size, limit))
}

func (w *writer) push(chunk []byte) {
	w.retained += int64(cap(chunk))
	w.stream.mu.Lock()
	defer w.stream.mu.Unlock()
	w.stream.chunks = append(w.stream.chunks, chunk)
}

// keep appends p to a body that is held whole, as far as the store has room.
func (w *writer) keep(p []byte) int {
	n := w.fit(p)
	for n < len(p) {
		limit := min(keptChunk, max(w.ceiling()/16, minChunk))
		size := w.nextChunk(len(p)-n, limit)
		if !w.charge(w.overhead + w.retained + int64(rounded(size))) {
			break
		}
		w.push(allocate(size))
		n += w.fit(p[n:])
	}
	return n
}

// discard frees the body so far, and fails its readers.
func (w *writer) discard(err error) {
	s := w.stream
	s.mu.Lock()
	for len(s.cursors) > 0 {
		s.detach(s.cursors[0], err)
	}
	w.recycles = false
	w.dropBefore(s.dropped + len(s.chunks))
	s.mu.Unlock()
	w.charge(w.overhead)
}

// trimmed returns the chunks held, without much slack at the end, and whether
// they are the whole body.
func (w *writer) trimmed() (chunks [][]byte, whole bool) {
	s := w.stream
	n := len(s.chunks)
	if whole = s.dropped == 0 && s.spooled == 0; !whole || n == 0 || n == 1 && w.inline {
		return s.chunks, whole
	}
	chunks = slices.Clone(s.chunks)
	if last := chunks[n-1]; cap(last)-len(last) > len(last)/4 {
		chunks[n-1] = append(allocate(len(last)), last...)
		w.retained -= int64(cap(last) - cap(chunks[n-1]))
	}
	return chunks, true
}

// end gives the readers err once they have read everything, or io.EOF if it is nil.
func (w *writer) end(err error) {
	if err == nil {
		err = io.EOF
	} else if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // a failure must never pass for a clean end
	}
	w.stream.end(err)
	w.stream = nil
}

// close leaves whatever is still charged to the readers of the body.
func (w *writer) close() {
	switch {
	case w.relaying && w.lease != nil:
		w.lease.retired.Store(true)
		w.hold(true)
	case w.charged.Size() > 0:
		w.store.retire(w.lease, w.charged.Size())
		w.charged.Release()
	}
	w.lease.drop(nil)
	w.lease = nil
}
