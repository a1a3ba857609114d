package server

import (
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"cached/internal/base/wake"
	"cached/internal/txn"
	"cached/internal/wire/direct"
	"cached/memory"
)

const (
	// batchSize is how much is gathered for one write. It fills four TLS records.
	batchSize = 64 << 10
	// headRoom is how far heads may go past that, so that they need not queue behind bodies.
	headRoom = 4 << 10
	// batchBuffer also has room for the last head, or for what TLS adds.
	batchBuffer = batchSize + 2*headRoom
)

// output is the sending side of an HTTP/2 connection. Streams copy their frames into one
// buffer, and whoever needs them sent writes those of all.
type output struct {
	out   []byte // nil while empty, so that an idle connection holds none
	batch uint64 // counts the buffers that have been taken for writing
	// due says that more is to be written after the write under way. broken drops all output,
	// and hurried keeps the write deadline where it is.
	writing, due, broken, hurried bool
	written                       sync.Cond
	writeDeadline                 direct.Deadline
	outMemory                     memory.Reservation

	// queue has the streams that wait for room or for the connection's window. Each sends
	// one frame and goes to the back. Those that wait for their own window are not in it.
	queue        []*http2Stream
	headsWaiting bool

	sendWindow, initialWindow int64
	lastCredit                time.Time // when the connection's window last opened
	dropTable                 bool      // the next head must tell the client that we use no table
}

// The methods in this file need c.mu, except for flushAsReader and send.

// buffer returns c.out, to append to.
func (c *http2Conn) buffer() []byte {
	if c.out == nil {
		return c.server.newBatch()
	}
	return c.out
}

func (srv *Server) newBatch() []byte { return srv.batches.Get().(*[batchBuffer]byte)[:0] }

func (srv *Server) recycleBatch(b []byte) {
	if cap(b) == batchBuffer {
		srv.batches.Put((*[batchBuffer]byte)(b[:batchBuffer]))
	}
}

// flushAsReader reports whether the caller is still the reader.
func (c *http2Conn) flushAsReader() (stayed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.canWrite() {
		c.flush(false)
		return true
	}
	number := c.beginTurn(nil)
	c.write(false)
	return c.endTurn(number)
}

func (c *http2Conn) canWrite() bool { return len(c.out) > 0 && !c.writing }

// flush sees to it that the output leaves. It may release c.mu meanwhile.
func (c *http2Conn) flush(charged bool) {
	if c.canWrite() {
		c.write(charged)
	} else if len(c.out) > 0 {
		c.due = true
	}
}

// write sends one batch, without c.mu. The reader's are charged only once they turn out to wait.
func (c *http2Conn) write(charged bool) {
	c.writeBatch(charged)
	if c.due && len(c.out) > 0 {
		// The caller has a stream to get on with, and other streams could keep it here for ever.
		c.writing = true
		c.spawn(c.drain)
	}
}

func (c *http2Conn) drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.writing = false; c.due && len(c.out) > 0; {
		c.writeBatch(true)
	}
}

func (c *http2Conn) writeBatch(charged bool) {
	frames := c.out
	c.out, c.due = nil, false
	c.batch++
	c.wakeSenders()
	defer c.written.Broadcast()
	if c.broken {
		c.server.recycleBatch(frames)
		return
	}
	c.writing = true
	if charged {
		c.chargeOutput()
	}
	c.limitWrite()
	err := c.sendUnlocked(frames)
	c.outMemory.Release()
	c.wakeSenders()
	if err == nil {
		return
	}
	c.broken = true
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		c.end(txn.CloseRemote)
	} else {
		c.end(txn.CloseSendFailed)
	}
}

func (c *http2Conn) sendUnlocked(frames []byte) error {
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		c.writing = false
	}()
	c.activity.awaitClient()
	defer c.activity.resume()
	if c.CanSeal() {
		records, err := c.Seal(c.server.newBatch(), frames)
		c.server.recycleBatch(frames)
		if err != nil {
			return err
		}
		frames = records
	}
	defer c.server.recycleBatch(frames)
	return c.send(frames)
}

// send gives up on a client that takes nothing for idle_send_timeout.
func (c *http2Conn) send(b []byte) error {
	for {
		n, err := c.wire.Write(b)
		if !txn.IsTimeout(err) {
			return err
		}
		b = b[n:]
		c.mu.Lock()
		retry := !c.hurried && (n > 0 || c.isTaking(c.server.env.Params.Values().IdleSendTimeout))
		c.limitWrite()
		c.mu.Unlock()
		if !retry {
			return err
		}
	}
}

func (c *http2Conn) limitWrite() {
	if c.hurried {
		return
	}
	if deadline, changed := c.writeDeadline.Renew(time.Now(), c.server.env.Params.Values().IdleSendTimeout); changed {
		_ = c.raw.SetWriteDeadline(deadline) // A dead connection fails the write too.
	}
}

// chargeOutput charges the batch that is being written, and the one that fills meanwhile.
func (c *http2Conn) chargeOutput() {
	makeRoomForStreams(c.server.env.Memory, 2*batchBuffer)
	c.outMemory.Set(2 * batchBuffer)
	c.outMemory.Stall(c.abort)
}

// makeRoomForStreams cuts off the streams and writes that have waited longest for their
// clients: at the share those that have had their patience, and at twice the share any.
func makeRoomForStreams(budget *memory.Budget, n int64) {
	if budget != nil && n > 0 {
		budget.CutStalled(memory.Streams, n, memory.Patience)
		budget.CutStalled(memory.Streams, n-budget.Share(memory.Streams), 0)
	}
}

// wakeSenders tells those whose turn it is that there may be room or window.
func (c *http2Conn) wakeSenders() {
	if c.headsWaiting {
		c.headsWaiting = false
		c.wakeAll()
	} else if len(c.queue) > 0 {
		wake.Nudge(c.queue[0].wake)
	}
}

func (c *http2Conn) wakeAll() {
	for _, s := range c.streams {
		wake.Nudge(s.wake)
	}
}

func (c *http2Conn) enqueue(s *http2Stream) {
	if !s.queued {
		s.queued, c.queue = true, append(c.queue, s)
	}
}

func (c *http2Conn) dequeue(s *http2Stream) {
	if s.queued {
		i := slices.Index(c.queue, s)
		s.queued, c.queue = false, slices.Delete(c.queue, i, i+1)
		c.wakeSenders()
	}
}
