package server

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/listen"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/wire/direct"
	"cached/internal/wire/http2"
	"cached/memory"
)

// goAwayNotice is how long streams that were on their way at a first GOAWAY have to arrive.
const goAwayNotice = 500 * time.Millisecond

// http2Conn is an HTTP/2 connection. One goroutine at a time is its reader, which runs each
// request itself, and writes the responses when it has run out of frames. If a request or a
// write has to wait, its goroutine stays with it and a new one becomes the reader.
type http2Conn struct {
	*session
	source *http1Conn // has what was read while the connection was taken for HTTP/1
	wire   io.Writer  // below TLS
	// params are those of the moment when the connection began, since SETTINGS has told the client of them.
	params *param.Values
	tenure *tenure
	tasks  sync.WaitGroup
	turn   turn
	// turnMoves is held while the reading moves, until the new reader counts in tasks.
	turnMoves sync.Mutex
	// inline is the stream that the reader runs or ran last, or nil for a write.
	inline atomic.Pointer[http2Stream]

	// These are the reader's.
	parser                    http2.Parser
	decoder                   *http2.Decoder
	upgraded                  *upgradedRequest
	spare                     *http2Stream
	receiveWindow             int64
	lastBeforeRead, slowBlock uint32
	tableLimited              bool

	// mu guards the rest, and the state of the streams. It is not held during a read, a write or VCL.
	mu         sync.Mutex
	streams    map[uint32]*http2Stream // the open ones, which count against h2_max_concurrent_streams
	running    int                     // requests, which may outlast their streams
	lastStream uint32
	dropped    []uint32 // the latest streams that we have reset, whose frames may still be on their way
	lastActive time.Time
	uploaded   int64 // bytes of all bodies
	allowance  allowance
	output
	// leaving is when the end of the tenure was noticed, and warned when the first GOAWAY was sent.
	leaving, warned time.Time
	// goneAway says that no stream after lastAdmitted is answered.
	goneAway     bool
	lastAdmitted uint32
	reason       txn.CloseReason // set once the connection is to end
	finished     bool            // The reader has stopped for good.
}

// serveHTTP2 speaks HTTP/2 until the connection has closed and its requests have ended.
func (c *http1Conn) serveHTTP2(upgraded *upgradedRequest) txn.CloseReason {
	params := c.server.env.Params.Values()
	c.Resets, c.incoming = txn.NewResetBudget(params), nil
	h := &http2Conn{
		session: c.session, source: c, wire: direct.Socket(c.raw), params: params, tenure: c.server.tenure.Load(),
		decoder: http2.NewDecoder(settingValue(params.H2HeaderTableSize)), upgraded: upgraded, receiveWindow: http2.DefaultWindow,
		streams: make(map[uint32]*http2Stream), lastActive: time.Now(),
	}
	h.parser.MaxFrame, h.parser.MaxBlock, h.parser.OnResize = params.H2MaxFrameSize, 2*params.HTTPReqSize, c.chargeHead
	h.allowance = allowance{left: idleFrameBurst, refilled: h.lastActive}
	h.sendWindow, h.initialWindow, h.written.L = http2.DefaultWindow, http2.DefaultWindow, &h.mu
	h.outMemory, h.writeDeadline = c.server.env.Memory.Reservation(memory.Streams), c.writeDeadline
	h.out = http2.AppendSettings(h.buffer(),
		http2.Setting{ID: http2.HeaderTableSize, Value: settingValue(params.H2HeaderTableSize)},
		http2.Setting{ID: http2.MaxConcurrentStreams, Value: settingValue(params.H2MaxConcurrentStreams)},
		http2.Setting{ID: http2.InitialWindowSize, Value: settingValue(params.H2InitialWindowSize)},
		http2.Setting{ID: http2.MaxFrameSize, Value: settingValue(params.H2MaxFrameSize)},
		http2.Setting{ID: http2.MaxHeaderListSize, Value: settingValue(params.HTTPReqSize)})
	if upgraded != nil {
		_ = h.applySettings(upgraded.settings) // Only the window of an open stream can overflow.
	}
	_ = c.Conn.SetReadDeadline(h.lastActive.Add(c.idleTimeout())) // A dead connection fails the read too.
	stop := context.AfterFunc(h.tenure, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.interrupt()
	})
	defer stop()

	h.read()
	c.activity.awaitClient() // The other goroutines count for themselves.
	h.tasks.Wait()
	c.activity.resume()
	return h.reason
}

func settingValue(n int) uint32 { return uint32(min(n, http2.MaxWindow)) }

// spawn starts a goroutine that the connection waits for. Its caller must be such a one, or work for one.
func (c *http2Conn) spawn(work func()) {
	c.activity.addTask()
	c.tasks.Go(func() {
		defer c.activity.removeTask()
		work()
	})
}

// read is the reader, until the connection ends or another goroutine takes its place.
func (c *http2Conn) read() {
	var moved bool
	var err error
	if broken := c.server.env.OnPanic.Run("a connection", func() { moved, err = c.readFrames() }); broken != nil {
		c.raw.Close()
		err = errPanic
	}
	if !moved {
		c.finish(err)
	}
	c.turnMoves.Lock()
	defer c.turnMoves.Unlock()
}

var errPanic = closing{txn.CloseSendFailed, http2.InternalError, "internal error"}

func (c *http2Conn) readFrames() (moved bool, err error) {
	for {
		frame, err := c.parser.Next()
		var stream *http2Stream
		switch {
		case err != nil:
		case frame != nil:
			stream, err = c.handle(frame)
		default:
			if stayed := c.flushAsReader(); !stayed {
				return true, nil
			}
			err = c.fill()
		}
		if err != nil {
			return false, err
		}
		if stream != nil {
			if stayed := stream.run(); !stayed {
				return true, nil
			}
		}
	}
}

func (c *http2Conn) fill() error {
	c.source.reader.Park()
	c.lastBeforeRead = c.lastStream
	err := c.parser.Fill(&c.source.reader)
	if txn.IsTimeout(err) {
		return c.review(time.Now())
	}
	return err
}

// interrupt has the reader call review. It needs c.mu.
func (c *http2Conn) interrupt() {
	if !c.finished {
		_ = c.raw.SetReadDeadline(time.Unix(1, 0))
	}
}

// end has the reader close the connection. It needs c.mu.
func (c *http2Conn) end(reason txn.CloseReason) {
	c.reason.Set(reason)
	c.interrupt()
}

// closing is an end of the connection that is not for a breach of the protocol.
type closing struct {
	reason txn.CloseReason
	code   http2.Code
	text   string
}

func (c closing) Error() string { return c.text }

// review does all that depends on the time. The read deadline is its only timer, and is
// moved only here, so that a request costs none.
func (c *http2Conn) review(now time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	timeout := c.source.idleTimeout()
	if len(c.streams) > 0 || c.writing || c.isOwed() {
		c.lastActive = now
	}
	next := c.lastActive.Add(timeout)
	if step := c.leave(now); !step.IsZero() && step.Before(next) {
		next = step
	}
	unfinished := c.parser.Unfinished()
	switch {
	case c.reason != txn.KeepOpen:
		return closing{reason: c.reason}
	case c.goneAway && len(c.streams) == 0, !now.Before(next):
		return closing{reason: txn.CloseIdle}
	case unfinished != 0 && unfinished == c.slowBlock && c.leaving.IsZero():
		return closing{txn.CloseTimeout, http2.EnhanceYourCalm, "a head took longer than timeout_idle"}
	}
	c.slowBlock = unfinished
	_ = c.raw.SetReadDeadline(next)
	return nil
}

// isTaking reports whether the client is behind with reading, but has read within that time.
func (c *http2Conn) isTaking(within time.Duration) bool {
	backedUp, idle := sendState(c.raw)
	return backedUp && idle < min(within, unknownIdle)
}

// isOwed reports whether the socket holds bytes that the client may yet take. A close would lose
// them, because the client's next window update is answered with a reset.
func (c *http2Conn) isOwed() bool {
	_, idle := sendState(c.raw)
	return idle < min(c.server.env.Params.Values().IdleSendTimeout, unknownIdle) && c.sight().socket.unsent
}

// leave takes the steps that are due once the server wants to be rid of the connection,
// and returns when the next one is, or zero.
//
// A GOAWAY turns away the streams that are on their way, and not every client asks again. An
// upgrade has the time for the first one of RFC 9113, section 6.8, which only keeps the client from starting more.
func (c *http2Conn) leave(now time.Time) (next time.Time) {
	if c.goneAway || c.tenure.Err() == nil {
		return time.Time{}
	}
	if c.leaving.IsZero() {
		c.leaving = now
	}
	if !c.server.draining.Load() {
		if c.warned.IsZero() {
			if next = c.leaving.Add(firstStreamPatience); c.lastStream == 0 && now.Before(next) {
				return next
			}
			c.warned, c.out = now, http2.AppendGoAway(c.buffer(), http2.MaxStream, http2.NoError, "")
		}
		if next = c.warned.Add(goAwayNotice); now.Before(next) {
			return next
		}
	}
	c.goAway(http2.NoError, "")
	return time.Time{}
}

// goAway admits no more streams. It needs c.mu.
func (c *http2Conn) goAway(code http2.Code, why string) {
	if !c.goneAway {
		c.goneAway, c.lastAdmitted = true, c.lastStream
	} else if code == http2.NoError {
		return
	}
	c.out = http2.AppendGoAway(c.buffer(), c.lastAdmitted, code, why)
}

// finish ends the streams and closes the connection, without waiting for their requests.
func (c *http2Conn) finish(cause error) {
	defer c.closed.Store(true)
	defer c.raw.Close()
	c.source.headMemory.Release()
	how, ours := errors.AsType[closing](cause)
	if breach, ok := errors.AsType[*http2.Error](cause); ok {
		how, ours = closing{txn.CloseJunk, breach.Code, breach.Text}, true
		if breach.Code == http2.EnhanceYourCalm {
			how.reason = txn.CloseOverflow
		}
	} else if !ours {
		how.reason = txn.CloseRemote
	}
	if how.text != "" {
		c.server.env.Log.Write(c.LogID(), txlog.SessError, "H2: "+how.text)
	}
	if sent := c.sendLast(how, ours); !sent {
		return
	}
	c.activity.awaitClient()
	defer c.activity.resume()
	if c.CanSeal() {
		if held := c.Unseal(); len(held) > 0 {
			_, _ = c.wire.Write(held) // The close fails too.
		}
	}
	// The client goes on opening its windows, and would get a reset in place of the last responses.
	if ours && listen.CloseWrite(c.Conn) {
		c.lingerWhileTaken()
	}
	c.Conn.Close()
}

// lingerWhileTaken is linger for as long as the client is still taking what the socket holds.
func (c *http2Conn) lingerWhileTaken() {
	for {
		_ = c.raw.SetReadDeadline(time.Now().Add(lingerTime))
		_, err := io.CopyN(io.Discard, c.raw, lingerBytes)
		if _, idle := sendState(c.raw); !txn.IsTimeout(err) || c.hurried || idle >= lingerTime/2 {
			return
		}
	}
}

// sendLast reports whether all output has left.
func (c *http2Conn) sendLast(how closing, ours bool) (sent bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.finished = true
	c.reason.Set(how.reason)
	if ours {
		c.goAway(how.code, how.text)
	}
	for _, s := range c.streams {
		s.close(errConnectionClosed)
	}
	if c.reason != txn.CloseIdle {
		c.hurried = true
		_ = c.raw.SetWriteDeadline(time.Now().Add(lingerTime))
	}
	for c.writing || len(c.out) > 0 {
		if !c.writing {
			c.write(false)
			continue
		}
		c.activity.awaitClient()
		c.written.Wait()
		c.activity.resume()
	}
	sent, c.broken = !c.broken, true
	return sent
}
