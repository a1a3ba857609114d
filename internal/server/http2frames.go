package server

import (
	"math"
	"slices"
	"time"

	"cached/internal/base/wake"
	"cached/internal/observe/stats"
	"cached/internal/txn"
	"cached/internal/wire/http1"
	"cached/internal/wire/http2"
	"cached/memory"
)

const (
	// A client may send idleFrameBurst frames that bring no request further. It earns
	// idleFrameRate more each second, and framesPerAnswer with each frame of a response.
	idleFrameBurst  = 1000
	idleFrameRate   = 100
	framesPerAnswer = 4
	// requestsPerSlot bounds the requests that go on after their streams were reset.
	requestsPerSlot = 10
	// assuredRequests is how many a connection may run however short memory is.
	assuredRequests = 8
	// minDropped is how many reset streams are remembered at the least.
	minDropped = 128
)

// allowance is how many more frames a client may send that bring no request further.
type allowance struct {
	left     int
	refilled time.Time
	// unacknowledged is how much the client has reason to open its windows by.
	unacknowledged int64
}

var (
	errFlood      = closing{txn.CloseOverflow, http2.EnhanceYourCalm, "too many frames that carry no request"}
	errRapidReset = closing{txn.CloseRapidReset, http2.EnhanceYourCalm, "too many streams were reset, past h2_rapid_reset_limit"}
)

func (a *allowance) spend() error {
	if a.left == 0 {
		now := time.Now()
		a.left = int(min(now.Sub(a.refilled).Seconds()*idleFrameRate, idleFrameBurst))
		if a.left == 0 {
			return errFlood
		}
		a.refilled = now
	}
	a.left--
	return nil
}

// earn notes a frame of a response, with that much of its body.
func (a *allowance) earn(body int) {
	a.left = min(a.left+framesPerAnswer, idleFrameBurst)
	a.unacknowledged += 2 * int64(body) // for the stream and for the connection
}

// handle acts on a frame, and returns the stream that it starts, if any.
func (c *http2Conn) handle(f *http2.Frame) (*http2Stream, error) {
	if f.Type == http2.Headers && f.Stream > c.lastStream {
		return c.open(f)
	}
	if err := c.control(f); err != nil || c.upgraded == nil {
		return nil, err
	}
	return c.openUpgraded(), nil // The client's first frame shows that it has switched.
}

func (c *http2Conn) control(f *http2.Frame) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.streams[f.Stream]
	if f.Stream > c.lastStream && (f.Type == http2.Data || f.Type == http2.Reset || f.Type == http2.WindowUpdate) {
		return http2.Errorf(http2.ProtocolError, "frame of type %d on stream %d, which has not begun", f.Type, f.Stream)
	}
	switch f.Type {
	case http2.Data:
		return c.receiveData(s, f)
	case http2.Headers:
		return c.receiveTrailers(s, f)
	case http2.WindowUpdate:
		return c.openWindow(s, f)
	case http2.Reset:
		return c.receiveReset(s, f.Stream)
	case http2.Priority:
		if f.SelfDependent {
			return http2.Errorf(http2.ProtocolError, "stream %d depends on itself", f.Stream)
		}
	case http2.Settings:
		if err := c.receiveSettings(f); err != nil {
			return err
		}
	case http2.Ping:
		if f.Flags&http2.Ack == 0 {
			c.out = http2.AppendFrame(c.buffer(), http2.Ping, http2.Ack, 0, f.Payload)
		}
	default: // GOAWAY too, since it is about streams that a server starts.
	}
	return c.allowance.spend()
}

// open starts a stream, or refuses it.
func (c *http2Conn) open(f *http2.Frame) (*http2Stream, error) {
	s := c.newStream(f.Stream)
	r, params := s.request, s.request.Params
	limits := http2.Limits{
		Limits:    http1.Limits{HeadBytes: params.HTTPReqSize, LineBytes: params.HTTPReqHdrLen, Fields: params.HTTPMaxHdr},
		ListBytes: params.H2MaxHeaderListSize,
	}
	if limits.ListBytes == 0 {
		limits.ListBytes = params.HTTPReqSize + params.HTTPReqSize/2
	} else if limits.ListBytes < params.HTTPReqSize {
		limits.ListBytes = http2.MaxWindow
	}
	admitted := false
	var err error
	s.verdict, err = c.decoder.ReadRequest(f.Payload, &r.Head, r.Arena, limits)
	if err == nil {
		if f.SelfDependent {
			s.verdict.Malformed = "Stream depends on itself"
		}
		s.received = f.Flags&http2.EndStream != 0
		if !s.received {
			s.lacking = r.ContentLength()
		}
		s.length = s.lacking
		admitted, err = c.admit(s)
	}
	if !admitted {
		r.Release()
		c.spare = s
		return nil, err
	}
	return s, nil
}

func (c *http2Conn) admit(s *http2Stream) (admitted bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastStream = s.id
	if c.goneAway {
		return false, c.allowance.spend()
	}
	if !c.leaving.IsZero() && c.warned.IsZero() {
		c.interrupt()
	}
	s.budget = c.budgetOf(s)
	slots := c.params.H2MaxConcurrentStreams
	if len(c.streams) >= slots || c.running/requestsPerSlot >= slots || c.isCrowded(s.budget) {
		c.Stats.Inc(stats.ReqDropped)
		c.sendReset(s.id, http2.RefusedStream)
		return false, c.allowance.spend()
	}
	if s.verdict.Malformed != "" {
		if err := c.allowance.spend(); err != nil {
			return false, err
		}
	}
	c.running++
	c.streams[s.id], s.err, s.sendWindow, s.memory = s, nil, c.initialWindow, s.budget.Reservation(memory.Streams)
	if s.verdict.Malformed != "" {
		s.reset(http2.ProtocolError, errMalformed)
	}
	return true, nil
}

// budgetOf returns what pays for a stream while it waits.
func (c *http2Conn) budgetOf(s *http2Stream) *memory.Budget {
	if !s.received {
		if store := s.request.FindStore(c.params.H2RxbufStorage); store != nil && store.Budget().Size() < math.MaxInt64 {
			return store.Budget()
		}
	}
	return c.server.env.Memory
}

// isCrowded reports whether the connection must do with the requests that it has.
func (c *http2Conn) isCrowded(budget *memory.Budget) bool {
	if c.running < assuredRequests || budget == nil {
		return false
	}
	makeRoomForStreams(budget, streamCost)
	return budget.Used(memory.Streams)+streamCost > budget.Share(memory.Streams)
}

func (c *http2Conn) sendReset(stream uint32, code http2.Code) {
	c.out = http2.AppendReset(c.buffer(), stream, code)
	if len(c.dropped) >= max(c.params.H2MaxConcurrentStreams, minDropped) {
		c.dropped = c.dropped[1:]
	}
	c.dropped = append(c.dropped, stream)
}

// wasDropped reports whether the client may not know yet that a stream is closed.
func (c *http2Conn) wasDropped(stream uint32) bool {
	return c.goneAway && stream > c.lastAdmitted || slices.Contains(c.dropped, stream)
}

// punish resets a stream for its client's fault. That counts as the client's own reset, which it could replace.
func (c *http2Conn) punish(s *http2Stream, code http2.Code) error {
	s.reset(code, errMalformed)
	if err := c.spendReset(time.Since(s.started)); err != nil {
		return err
	}
	return c.allowance.spend()
}

func (c *http2Conn) spendReset(age time.Duration) error {
	if allowed := c.Resets.Spend(age); !allowed {
		return errRapidReset
	}
	return nil
}

func (c *http2Conn) receiveReset(s *http2Stream, stream uint32) error {
	switch {
	case s != nil:
		s.close(errReset)
		return c.spendReset(time.Since(s.started))
	case stream > c.lastBeforeRead: // It came with its request, which was only too quick for it.
		if err := c.spendReset(0); err != nil {
			return err
		}
	}
	return c.allowance.spend()
}

func (c *http2Conn) receiveData(s *http2Stream, f *http2.Frame) error {
	// The connection's window opens as bytes arrive, and not as they are used, so that an
	// upload that waits holds up no other. The windows of the streams bound what we keep.
	c.receiveWindow -= int64(f.Length)
	if low := int64(c.params.H2RxWindowLowWater); c.receiveWindow < low && f.Length > 0 {
		step := int64(c.params.H2RxWindowIncrement)
		increment := min((low-c.receiveWindow+step-1)/step*step, http2.MaxWindow-max(c.receiveWindow, 0))
		c.receiveWindow += increment
		c.out = http2.AppendWindowUpdate(c.buffer(), 0, increment)
	}
	ends := f.Flags&http2.EndStream != 0
	if empty := !f.Continued && f.Length == f.Padding; empty && (!ends || s == nil) {
		if err := c.allowance.spend(); err != nil {
			return err
		}
	}
	switch {
	case s == nil && c.wasDropped(f.Stream):
		return nil
	case s == nil:
		c.sendReset(f.Stream, http2.StreamClosed)
		return c.allowance.spend()
	case s.received:
		return c.punish(s, http2.StreamClosed)
	case int64(f.Length) > s.receiveWindow:
		return c.punish(s, http2.FlowControlError)
	}
	s.receiveWindow -= int64(f.Length)
	return c.receiveBody(s, f.Payload, f.Padding, ends)
}

func (c *http2Conn) receiveBody(s *http2Stream, data []byte, padding int, ends bool) error {
	if s.length >= 0 {
		s.lacking -= int64(len(data))
		if s.lacking < 0 || ends && s.lacking > 0 {
			return c.punish(s, http2.ProtocolError)
		}
	}
	s.received = ends
	c.uploaded += int64(len(data))
	s.keep(data)
	s.acknowledge(padding)
	wake.Nudge(s.wake)
	return nil
}

// receiveTrailers drops them, as HTTP/1 does.
func (c *http2Conn) receiveTrailers(s *http2Stream, f *http2.Frame) error {
	valid, err := c.decoder.Skip(f.Payload)
	switch {
	case err != nil:
		return err
	case s == nil && c.wasDropped(f.Stream):
		return c.allowance.spend()
	case s == nil && f.Stream == c.lastStream:
		return http2.Errorf(http2.StreamClosed, "HEADERS on stream %d, which is closed", f.Stream)
	case s == nil:
		return http2.Errorf(http2.ProtocolError, "stream %d begins after stream %d", f.Stream, c.lastStream)
	case s.received:
		return c.punish(s, http2.StreamClosed)
	case !valid || f.Flags&http2.EndStream == 0 || f.SelfDependent:
		return c.punish(s, http2.ProtocolError)
	}
	return c.receiveBody(s, nil, 0, true)
}

func (c *http2Conn) openWindow(s *http2Stream, f *http2.Frame) error {
	increment := f.Increment()
	switch {
	case f.Stream == 0 && increment == 0:
		return http2.Errorf(http2.ProtocolError, "the window opens by nothing")
	case f.Stream == 0 && c.sendWindow+increment > http2.MaxWindow:
		return http2.Errorf(http2.FlowControlError, "the window overflows")
	case f.Stream == 0:
		c.sendWindow, c.lastCredit = c.sendWindow+increment, time.Now()
		c.wakeSenders()
	case s == nil:
	case increment == 0:
		return c.punish(s, http2.ProtocolError)
	case s.sendWindow+increment > http2.MaxWindow:
		return c.punish(s, http2.FlowControlError)
	default:
		s.sendWindow += increment
		wake.Nudge(s.wake)
	}
	// Small steps cost as much as larger ones, so that a download does not pay for a flood.
	const minStep = 64
	if a := &c.allowance; a.unacknowledged > 0 {
		a.unacknowledged = max(a.unacknowledged-max(increment, minStep), 0)
		return nil
	}
	return c.allowance.spend()
}

func (c *http2Conn) receiveSettings(f *http2.Frame) error {
	if f.Flags&http2.Ack != 0 {
		if !c.tableLimited {
			c.tableLimited = true
			c.decoder.LimitTable(settingValue(c.params.H2HeaderTableSize))
		}
		return nil
	}
	settings, err := http2.ParseSettings(f.Payload)
	if err != nil {
		return err
	}
	if err := c.applySettings(settings); err != nil {
		return err
	}
	c.out = http2.AppendFrame(c.buffer(), http2.Settings, http2.Ack, 0, nil)
	return nil
}

// applySettings ignores the size of frames, since larger ones would only make streams wait longer for their turn.
func (c *http2Conn) applySettings(settings []http2.Setting) error {
	for _, setting := range settings {
		switch setting.ID {
		case http2.HeaderTableSize:
			c.dropTable = c.dropTable || setting.Value < http2.DefaultTableSize
		case http2.InitialWindowSize:
			change := int64(setting.Value) - c.initialWindow
			c.initialWindow += change
			for _, s := range c.streams {
				s.sendWindow += change
				if s.sendWindow > http2.MaxWindow {
					return http2.Errorf(http2.FlowControlError, "the window of stream %d overflows", s.id)
				}
			}
			c.wakeAll()
		}
	}
	return nil
}
