package server

import (
	"errors"
	"net/http"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http2"
)

var errWindowTimeout = errors.New("h2_window_timeout passed")

func (s *http2Stream) SendStatus(code int) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	s.start(time.Now())
	s.sendHead(code, nil)
	if code == http.StatusContinue {
		c.flush(s.hasMoved())
	} else {
		s.end()
	}
}

// start gives a response its time to get out.
func (s *http2Stream) start(now time.Time) {
	s.giveUp = time.Time{}
	if timeout := s.timeouts.Send.Or(s.request.Params.SendTimeout); timeout > 0 {
		s.giveUp = now.Add(timeout)
	}
}

func (s *http2Stream) SendHead(hasBody bool) proxy.BodySink {
	c, r := s.conn, s.request
	c.mu.Lock()
	defer c.mu.Unlock()
	s.start(r.Now)
	status := r.Resp.Status % 1000
	if status < http.StatusOK {
		s.reset(http2.InternalError, errEnded) // An informational status cannot end a stream.
	}
	if c.server.retiring.Load() {
		c.goAway(http2.NoError, "")
	}
	s.sendHead(status, r.Resp.Header)
	if !hasBody {
		s.end()
	}
	return s
}

// The methods that are not exported need the connection's lock.

func (s *http2Stream) sendHead(status int, fields header.List) {
	c := s.conn
	for s.err == nil && len(c.out) >= batchSize+headRoom {
		s.noteBlocked()
		c.headsWaiting = true
		if inTime := s.await(s.giveUp); !inTime {
			s.timeOut(errSendTimeout)
		}
	}
	s.unblock()
	if s.err != nil {
		return
	}
	s.lastBatch, s.lastFrame = c.batch, len(c.out)
	head, size := http2.BeginResponse(c.buffer(), s.id, status, c.dropTable), len("200")
	for _, f := range fields {
		if txn.DropRulesFor(f.Name)&txn.HopByHop == 0 {
			head.Add(f.Name, f.Value)
			size += len(f.Name) + len(f.Value)
		}
	}
	c.out, c.dropTable = head.End(), false
	c.allowance.earn(0)
	s.request.Sent.Header += int64(size)
}

func (s *http2Stream) Write(p []byte) (written int, err error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for written < len(p) {
		n := min(s.awaitRoom(), len(p)-written)
		if s.err != nil {
			return written, s.err
		}
		s.lastBatch, s.lastFrame = c.batch, len(c.out)
		c.out = http2.AppendFrame(c.buffer(), http2.Data, 0, s.id, p[written:written+n])
		s.sendWindow -= int64(n)
		c.sendWindow -= int64(n)
		c.allowance.earn(n)
		s.request.Sent.Body += int64(n)
		written += n
	}
	return written, nil
}

// awaitRoom returns how large the stream's next frame may be, unless the stream has closed.
func (s *http2Stream) awaitRoom() int {
	c := s.conn
	defer s.unblock()
	defer c.dequeue(s)
	var since time.Time
	for s.err == nil {
		first, room := len(c.queue) == 0 || c.queue[0] == s, batchSize-http2.HeaderSize-len(c.out)
		window := min(s.sendWindow, c.sendWindow)
		if first && window > 0 && room > 0 {
			return int(min(window, int64(room), http2.DefaultFrameSize))
		}
		if now := s.noteBlocked(); !s.giveUp.IsZero() && now.After(s.giveUp) {
			s.timeOut(errSendTimeout)
			break
		} else if since.IsZero() {
			since = now
		}
		if first && window > 0 && c.canWrite() {
			c.write(s.hasMoved())
			continue
		}
		if s.sendWindow > 0 {
			c.enqueue(s)
		} else {
			c.dequeue(s)
		}
		if inTime := s.await(s.deadline(since)); !inTime {
			s.checkWindow()
			since = time.Time{}
		}
	}
	return 0
}

// windowTimeout returns h2_window_timeout, or zero for none.
func (s *http2Stream) windowTimeout() time.Duration {
	if timeout := s.request.Params.H2WindowTimeout; timeout != param.Never {
		return timeout
	}
	return 0
}

// deadline returns when a wait to send that began at since must be looked into.
func (s *http2Stream) deadline(since time.Time) time.Time {
	timeout := s.windowTimeout()
	if deadline := since.Add(timeout); timeout > 0 && (s.giveUp.IsZero() || deadline.Before(s.giveUp)) {
		return deadline
	}
	return s.giveUp
}

// checkWindow ends a stream whose client keeps its window shut, or the connection if that one is shut too.
func (s *http2Stream) checkWindow() {
	c, timeout := s.conn, s.windowTimeout()
	switch {
	case !s.giveUp.IsZero() && !time.Now().Before(s.giveUp):
		s.timeOut(errSendTimeout)
	case c.isTaking(timeout): // The client has yet to get what it would acknowledge.
	case c.sendWindow <= 0 && time.Since(c.lastCredit) >= timeout:
		s.timeOut(errWindowTimeout)
		c.goAway(http2.FlowControlError, errWindowTimeout.Error())
		c.end(txn.CloseBankrupt)
	case s.sendWindow <= 0:
		s.timeOut(errWindowTimeout)
	}
}

func (s *http2Stream) timeOut(why error) {
	s.request.Log.Printf(txlog.Debug, "Write error, %v", why)
	s.reset(http2.Cancel, why)
}

// noteBlocked returns the time.
func (s *http2Stream) noteBlocked() time.Time {
	now := time.Now()
	s.blockedSince.CompareAndSwap(0, int64(max(now.Sub(s.conn.Opened), 1)))
	return now
}

func (s *http2Stream) unblock() {
	if s.blockedSince.Load() != 0 {
		s.blockedSince.Store(0)
		s.stopWaiting()
	}
}

// Flush comes before a wait for more of the body.
func (s *http2Stream) Flush() error {
	c := s.conn
	c.moveReading(s.turn)
	c.mu.Lock()
	defer c.mu.Unlock()
	s.noteBlocked()
	c.flush(true)
	s.unblock()
	return s.err
}

func (s *http2Stream) Finish(whole bool) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if whole {
		s.end()
	}
	if s.err == errEnded { //nolint:errorlint // It is never wrapped.
		return nil
	}
	s.reset(http2.InternalError, errEnded)
	return s.err
}

// end tells the client that the response is whole.
func (s *http2Stream) end() {
	c := s.conn
	switch {
	case s.err != nil:
		return
	case s.lastBatch == c.batch:
		http2.MarkEnd(c.out[s.lastFrame:])
	default:
		c.out = http2.AppendFrame(c.buffer(), http2.Data, http2.EndStream, s.id, nil)
	}
	if !s.received {
		c.sendReset(s.id, http2.NoError) // Nobody will read the rest of the request.
	}
	s.close(errEnded)
}
