package server

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"
	"cached/internal/observe/txlog"
	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
	"cached/internal/wire/http2"
	"cached/memory"
)

// streamCost is what a request that waits is charged for its goroutine and its state.
const streamCost = 16 << 10

// Why a stream has closed. To package proxy, an error that wraps none is the client's bad data.
var (
	errMalformed        = errors.New("the HTTP/2 stream is malformed")
	errEnded            = fmt.Errorf("the HTTP/2 stream has ended: %w", io.ErrClosedPipe)
	errReset            = fmt.Errorf("the client has reset the HTTP/2 stream: %w", io.ErrUnexpectedEOF)
	errConnectionClosed = fmt.Errorf("the HTTP/2 connection has closed: %w", io.ErrUnexpectedEOF)
	errCutOff           = fmt.Errorf("the HTTP/2 stream was cut off: %w", memory.ErrNoRoom)
	errNotAConnection   = errors.New("HTTP/2 request")
)

// http2Stream is the transport of one HTTP/2 request. One that never had to wait serves
// the connection's next request too.
type http2Stream struct {
	conn   *http2Conn
	wake   chan struct{}
	cutOff func(patience time.Duration) bool // is abortIfStalled, bound once
	// blockedSince is when the wait to send began, as time since the session opened, or zero.
	blockedSince atomic.Int64
	abandoned    atomic.Bool
	streamState
}

type streamState struct {
	id       uint32
	request  *proxy.Request
	verdict  http2.Verdict
	timeouts txn.SessionTimeouts
	started  time.Time
	turn     uint64 // in which the reader began it
	length   int64  // of the request's body, or -1
	// giveUp is when the whole response must be out. It is zero for no limit.
	giveUp time.Time

	// The connection's lock guards the rest.
	err      error // why the stream is not open
	released bool  // its request has ended
	budget   *memory.Budget
	memory   memory.Reservation
	waiting  bool // for the client

	body                 bytes.Buffer // has arrived, and not been read
	received             bool         // no more will arrive
	lacking              int64        // of length
	receiveWindow, spent int64        // spent has been read, and not yet been added to the window

	sendWindow int64
	queued     bool
	// The stream's last frame starts at lastFrame in the connection's batch lastBatch.
	lastBatch uint64
	lastFrame int
}

func (c *http2Conn) newStream(id uint32) *http2Stream {
	s := c.spare
	c.spare = nil
	if s == nil {
		s = &http2Stream{conn: c, wake: make(chan struct{}, 1)}
		s.cutOff = s.abortIfStalled
	}
	now := time.Now()
	r := c.server.proxy.NewRequest(&c.Session, s, now)
	s.abandoned.Store(false)
	c.mu.Lock() // The last request's CutOff may still be called.
	defer c.mu.Unlock()
	s.streamState = streamState{
		id: id, err: errEnded, request: r, started: now, receiveWindow: int64(c.params.H2InitialWindowSize),
	}
	r.CutOff, r.Abandoned, r.Transport, r.Timeouts = s.cutOff, &s.abandoned, "HTTP/2", &s.timeouts
	return s
}

// run answers the request on the reader's goroutine, and reports whether that is still the reader.
func (s *http2Stream) run() (stayed bool) {
	c := s.conn
	s.turn = c.turn.number.Load() + 1
	c.beginTurn(s)
	ended := s.serve()

	c.mu.Lock()
	defer c.mu.Unlock()
	s.reset(http2.InternalError, errEnded) // if the response is not whole
	s.memory.Release()
	s.released, s.request = true, nil
	c.running--
	if ended.After(c.lastActive) {
		c.lastActive = ended
	}
	if stayed = c.endTurn(s.turn); stayed {
		c.spare = s
	} else {
		c.flush(true)
	}
	return stayed
}

func (s *http2Stream) serve() (ended time.Time) {
	r := s.request
	defer s.conn.server.env.OnPanic.Contain("an HTTP/2 stream")
	defer r.Release()

	r.Received.Header = int64(s.verdict.Size)
	if s.length != 0 && r.Method != http.MethodHead {
		r.ExpectBody(s, s.length)
	}
	r.Announce(r.Started)
	switch {
	case s.verdict.Malformed != "":
		r.Log.Text(txlog.BogoHeader, s.verdict.Malformed)
		r.Refuse(http.StatusBadRequest)
	case s.verdict.Oversized != 0:
		r.NoteOversized(s.verdict.Oversized, txn.RequestLimits)
		r.Refuse(http.StatusRequestHeaderFieldsTooLarge)
	case !fitsHTTP1(&r.Message, s.length) || http1.ToOriginForm(&r.Head) != nil:
		r.Refuse(http.StatusBadRequest)
	default:
		r.Run()
	}
	return r.Now
}

// fitsHTTP1 reports whether a backend will read the request as VCL does, once it is HTTP/1.
func fitsHTTP1(m *txn.Message, length int64) bool {
	switch {
	case !header.IsToken(m.Method) || strings.ContainsAny(m.URL, " \t"):
		return false
	case !strings.HasPrefix(m.URL, "/") && (m.URL != "*" || m.Method != http.MethodOptions) && m.Method != http.MethodConnect:
		return false
	case m.Header.Has("Content-Length") && (length < 0 || m.ContentLength() != length):
		return false
	}
	return length <= 0 || m.Method != http.MethodHead
}

func (*http2Stream) Hijack() (net.Conn, error) { return nil, errNotAConnection }

func (s *http2Stream) WhileWaiting() (done func()) {
	s.conn.moveReading(s.turn)
	return func() {}
}

// hasMoved reports whether the stream has a goroutine to itself.
func (s *http2Stream) hasMoved() bool { return s.conn.turn.number.Load() != s.turn }

// close frees the stream's slot and its buffer. Its request goes on until it notices. It needs the lock.
func (s *http2Stream) close(why error) {
	if s.err != nil {
		return
	}
	c := s.conn
	s.err, s.body = why, bytes.Buffer{}
	delete(c.streams, s.id)
	c.dequeue(s)
	if c.goneAway && len(c.streams) == 0 {
		c.interrupt()
	}
	if why != errEnded { //nolint:errorlint // It is never wrapped.
		s.abandoned.Store(true)
		wake.Nudge(s.wake)
		if s.memory.Size() > 0 {
			s.memory.Set(streamCost)
		}
	}
}

// reset closes the stream and tells the client, unless it is closed. It needs the lock.
func (s *http2Stream) reset(code http2.Code, why error) {
	if s.err == nil {
		s.conn.sendReset(s.id, code)
		s.close(why)
	}
}

// charge brings the stream's account up to date. While it waits for its client, or keeps
// a body that nobody reads, it may be cut off for the sake of others. It needs the lock.
func (s *http2Stream) charge() {
	size := streamCost + int64(s.body.Cap())
	if growth := size - s.memory.Size(); growth != 0 {
		makeRoomForStreams(s.budget, growth)
		s.memory.Set(size)
	}
	if s.err == nil && (s.waiting || s.body.Len() > 0) {
		s.memory.Stall(s.cut)
	} else {
		s.memory.Resume()
	}
}

// cut resets the stream. Its caller may hold any lock, the connection's included.
func (s *http2Stream) cut() {
	c := s.conn
	go func() { // It waits only for that lock.
		c.mu.Lock()
		defer c.mu.Unlock()
		if s.err != nil {
			return
		}
		c.server.noteCutOff()
		s.reset(http2.EnhanceYourCalm, errCutOff)
		// An open stream has a request, so the connection is still there to wait for this.
		c.due = true
		if !c.writing {
			c.writing = true
			c.spawn(c.drain)
		}
	}()
}

// abortIfStalled spares a stream that is still being read, or that only waits for its
// turn on a connection that is.
func (s *http2Stream) abortIfStalled(patience time.Duration) bool {
	c := s.conn
	since := time.Duration(s.blockedSince.Load())
	if since == 0 || time.Since(c.Opened)-since < patience {
		return false
	}
	switch backedUp, idle := sendState(c.raw); {
	case backedUp && idle < patience:
		return false
	case backedUp && idle >= memory.Patience: // The stream may be in a write, which no reset ends.
		c.abort()
	default:
		s.cut()
	}
	return true
}

// await waits until something has changed for the stream, or reports false at the deadline, which
// may be zero. The caller must look again at what it waits for. It releases the lock meanwhile.
func (s *http2Stream) await(deadline time.Time) (inTime bool) {
	c := s.conn
	c.moveReading(s.turn)
	wrote := c.canWrite()
	c.flush(true)
	if wrote {
		return true
	}
	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timer := time.NewTimer(time.Until(deadline))
		defer timer.Stop()
		timeout = timer.C
	}
	if !s.waiting {
		s.waiting = true
		s.charge()
	}
	c.mu.Unlock()
	defer c.mu.Lock()
	c.activity.awaitClient()
	defer c.activity.resume()
	select {
	case <-s.wake:
		return true
	case <-timeout:
		return false
	}
}

// stopWaiting notes that the client has done its part. It needs the lock.
func (s *http2Stream) stopWaiting() {
	if s.waiting {
		s.waiting = false
		s.charge()
	}
}

// keep holds a piece of the body until it is read. It needs the lock.
func (s *http2Stream) keep(data []byte) {
	held, room := s.body.Len(), s.body.Cap()
	s.body.Write(data)
	if len(data) > 0 && (held == 0 || s.body.Cap() != room) {
		s.charge()
	}
}

// acknowledge gives n bytes back to the client's window, in steps that are worth a frame. It needs the lock.
func (s *http2Stream) acknowledge(n int) (sent bool) {
	c := s.conn
	s.spent += int64(n)
	if s.received || s.spent < int64(c.params.H2InitialWindowSize/4) {
		return false
	}
	c.out = http2.AppendWindowUpdate(c.buffer(), s.id, s.spent)
	s.receiveWindow, s.spent = s.receiveWindow+s.spent, 0
	return true
}

// Read reads the request's body.
func (s *http2Stream) Read(p []byte) (int, error) {
	c, now := s.conn, time.Now()
	if s.request.BodyOverdue(now) {
		return 0, os.ErrDeadlineExceeded
	}
	timeout := s.timeouts.Idle.Or(s.request.Params.TimeoutIdle)
	c.mu.Lock()
	defer c.mu.Unlock()
	defer s.stopWaiting()
	for uploaded := c.uploaded; s.err == nil && s.body.Len() == 0 && !s.received; {
		if inTime := s.await(now.Add(timeout)); inTime {
			continue
		}
		// A client may send its uploads one after the other.
		if now = time.Now(); uploaded == c.uploaded || s.request.BodyOverdue(now) {
			return 0, os.ErrDeadlineExceeded
		}
		uploaded = c.uploaded
	}
	if s.err != nil {
		return 0, s.err
	}
	n, err := s.body.Read(p)
	if s.received && s.body.Len() == 0 {
		s.body = bytes.Buffer{}
	}
	s.waiting = false
	if s.memory.Size() > 0 {
		s.charge()
	}
	if sent := s.acknowledge(n); sent {
		c.flush(true)
	}
	return n, err
}
