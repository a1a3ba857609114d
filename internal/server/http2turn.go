package server

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// turnInterval is how often the watch looks at each busy reader. It moves the reading after one to two of them.
const turnInterval = 2 * time.Millisecond

// A turn is a stretch in which the reader of a connection runs a request or writes. It ends
// once: either by the reader, which goes on reading, or by whoever starts a new reader.
type turn struct {
	number  atomic.Uint64 // odd during a turn
	watched atomic.Bool
	seen    uint64 // the number at the watch's last look
}

// beginTurn returns the turn's number. The reader must leave its own state alone until endTurn.
func (c *http2Conn) beginTurn(s *http2Stream) uint64 {
	c.inline.Store(s)
	number := c.turn.number.Add(1)
	if !c.turn.watched.Load() {
		c.server.turns.add(c)
	}
	return number
}

// endTurn reports whether the caller is still the reader.
func (c *http2Conn) endTurn(number uint64) (stayed bool) {
	return c.turn.number.CompareAndSwap(number, number+1)
}

// moveReading starts a new reader, unless that turn is over. It does not block.
func (c *http2Conn) moveReading(number uint64) {
	if c.turn.number.Load() != number {
		return
	}
	// The old reader may be the last goroutine, and end as soon as it has lost its place.
	c.turnMoves.Lock()
	defer c.turnMoves.Unlock()
	if moved := c.endTurn(number); moved {
		c.spawn(func() {
			c.chargeWaiter(c.inline.Load())
			c.read()
		})
	}
}

// chargeWaiter charges what the old reader waits with.
func (c *http2Conn) chargeWaiter(s *http2Stream) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s != nil && !s.released {
		s.charge()
	}
	if c.writing && c.outMemory.Size() == 0 {
		c.chargeOutput()
	}
}

// turnWatch finds the readers that wait without having said so: for a socket, a disk, or
// a module. One timer for all costs a hit less than a timer for each turn would.
type turnWatch struct {
	mu    sync.Mutex
	conns []*http2Conn
	timer *time.Timer // runs while there are any
}

func (w *turnWatch) add(c *http2Conn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if c.turn.watched.Load() {
		return
	}
	c.turn.watched.Store(true)
	w.conns = append(w.conns, c)
	switch {
	case w.timer == nil:
		w.timer = time.AfterFunc(turnInterval, w.look)
	case len(w.conns) == 1:
		w.timer.Reset(turnInterval)
	}
}

func (w *turnWatch) look() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conns = slices.DeleteFunc(w.conns, func(c *http2Conn) (resting bool) {
		t := &c.turn
		number := t.number.Load()
		switch {
		case number != t.seen:
			t.seen = number
		case number%2 == 1:
			c.moveReading(number)
		default:
			// A reader counts before it looks at watched, and we do the reverse, so one sees the other.
			t.watched.Store(false)
			resting = t.number.Load() == number
			t.watched.Store(!resting)
		}
		return resting
	})
	if len(w.conns) > 0 {
		w.timer.Reset(turnInterval)
	}
}
