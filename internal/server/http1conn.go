package server

import (
	"cmp"
	"errors"
	"io"
	"os"
	"strings"
	"time"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/internal/wire/direct"
	"cached/internal/wire/http1"
	"cached/memory"
)

// http1Conn reads the requests of an HTTP/1 connection.
type http1Conn struct {
	*session
	socket     io.ReadWriter
	reader     http1.Reader
	body       http1.Body
	timeouts   txn.SessionTimeouts
	headMemory memory.Reservation

	readDeadline, writeDeadline direct.Deadline
	// While the body of the incoming request is read, each read renews the deadline. A head, in contrast,
	// has one deadline for all of it, so that a slow client cannot hold on for ever.
	incoming *proxy.Request
	// lastActive is when the handshake or the previous response ended.
	lastActive time.Time
	// switching says that HTTP/2 comes next. upgraded is the request that asked for it, if one did.
	switching bool
	upgraded  *upgradedRequest
}

func newHTTP1Conn(s *session) *http1Conn {
	c := &http1Conn{session: s, socket: direct.Socket(s.Conn), lastActive: time.Now()}
	c.reader.Reset(c)
	c.reader.OnResize, c.headMemory = c.chargeHead, s.server.env.Memory.Reservation(memory.Heads)
	return c
}

// chargeHead charges the buffer of a large head. If there is no room, the heads that
// have been arriving for longest give way.
func (c *http1Conn) chargeHead(size int) {
	c.server.env.Memory.CutStalled(memory.Heads, int64(size)-c.headMemory.Size(), 0)
	c.headMemory.Set(int64(size))
	c.headMemory.Stall(c.abort)
}

// Read feeds c.reader.
func (c *http1Conn) Read(p []byte) (int, error) {
	if len(c.Early) > 0 {
		n := copy(p, c.Early)
		c.Early = c.Early[n:]
		return n, nil
	}
	if c.incoming != nil {
		now := time.Now()
		if c.incoming.BodyOverdue(now) {
			return 0, os.ErrDeadlineExceeded
		}
		c.limitRead(now, c.idleTimeout())
	}
	c.activity.awaitClient()
	n, err := c.socket.Read(p)
	c.activity.resume()
	return n, err
}

func (c *http1Conn) limitRead(now time.Time, timeout time.Duration) {
	if deadline, changed := c.readDeadline.Renew(now, timeout); changed {
		_ = c.Conn.SetReadDeadline(deadline) // a dead connection fails the read too
	}
}

func (c *http1Conn) idleTimeout() time.Duration {
	return max(c.timeouts.Idle.Or(c.server.env.Params.Values().TimeoutIdle), time.Millisecond)
}

func (c *http1Conn) serve() txn.CloseReason {
	defer c.headMemory.Release()
	if c.ALPN == "h2" {
		return c.serveHTTP2(nil)
	}
	for {
		if reason := c.awaitRequest(); reason != txn.KeepOpen {
			return reason
		}
		if reason := c.serveRequest(); reason != txn.KeepOpen {
			return reason
		}
		if c.switching {
			return c.switchToHTTP2()
		}
		if len(c.reader.Buffered()) > 0 {
			c.Stats.Inc(stats.SessReadahead)
		}
	}
}

// awaitRequest holds nothing but the read buffer, which keeps idle connections small.
func (c *http1Conn) awaitRequest() txn.CloseReason {
	c.incoming = nil
	for {
		c.limitRead(c.lastActive, c.idleTimeout())
		c.idle.Store(true)
		if c.server.draining.Load() {
			return txn.CloseIdle
		}
		if pass := c.server.passer.Load(); pass != nil && !c.stays {
			if gone := c.handOver(*pass); gone {
				return txn.CloseIdle
			}
		}
		err := c.reader.Await()
		switch woken := !c.idle.Swap(false); {
		case woken:
			c.afterWake()
		case txn.IsTimeout(err):
			return txn.CloseIdle
		case err == nil:
			return txn.KeepOpen
		default:
			return txn.CloseRemote
		}
	}
}

func (c *http1Conn) serveRequest() txn.CloseReason {
	w := c.server.writers.Get().(*http1Writer)
	r := c.server.proxy.NewRequest(&c.Session, w, time.Now())
	w.conn, w.request, r.Transport, r.Timeouts = c, r, "HTTP/1", &c.timeouts
	r.CutOff = c.cutOff
	defer w.release()
	defer r.Release()

	// A request that starts just before the idle timeout still gets time to arrive.
	c.limitRead(r.Started, c.idleTimeout())
	params := r.Params
	limits := http1.Limits{HeadBytes: params.HTTPReqSize, LineBytes: params.HTTPReqHdrLen, Fields: params.HTTPMaxHdr}
	if c.headMemory.Size() > 0 {
		c.headMemory.Stall(c.abort)
	}
	begun := len(c.reader.Buffered())
	n, err := c.reader.ReadRequest(&r.Head, r.Arena, limits)
	c.headMemory.Resume() // The buffer may stay, for what came after the head.
	r.Received.Header = int64(n)
	if err != nil {
		return c.refuseHead(r, err)
	}
	c.upgraded = c.upgradeOf(r)
	if c.upgraded != nil {
		c.switching = true
		return txn.KeepOpen
	}
	arrived := r.Started
	if n > begun {
		arrived = r.Clock()
	}
	r.Announce(arrived)
	if bad, ok := errors.AsType[*http1.Error](c.frame(r)); ok {
		return c.refuse(r, bad)
	}
	c.incoming = r
	r.Run()

	c.lastActive = r.Now
	if r.Closing != txn.KeepOpen {
		c.Stats.Inc(stats.SessClosed)
		// A client that did not know of the end may have a next request on its way.
		unforeseen := !r.ClientCloses() && r.Closing != txn.ClosePiped && r.Closing != txn.CloseRemote
		c.unread = unforeseen || r.BodyUnread() || len(c.reader.Buffered()) > 0
	}
	return r.Closing
}

// frame finds the request's target and body.
func (c *http1Conn) frame(r *proxy.Request) error {
	framing, err := http1.RequestFraming(&r.Head)
	if err != nil {
		return err
	}
	target := r.URL
	r.Log.Text(txlog.ReqTarget, target)
	if err := http1.ToOriginForm(&r.Head); err != nil {
		return err
	}
	if !strings.HasPrefix(target, "/") && strings.Contains(target, "://") {
		c.Stats.Inc(stats.HTTP1AbsoluteForm)
	}
	if framing.Kind != http1.NoBody {
		c.body.Reset(&c.reader, framing)
		length := framing.Length
		if framing.Kind == http1.Chunked {
			length = -1
		}
		r.ExpectBody(&c.body, length)
	}
	return nil
}

// refuseHead ends a connection on which no request could be read.
func (c *http1Conn) refuseHead(r *proxy.Request, err error) txn.CloseReason {
	var bad *http1.Error
	switch {
	case txn.IsTimeout(err):
		return txn.CloseTimeout
	case !errors.As(err, &bad):
		return txn.CloseRemote
	case bad.Kind == http1.H2Preface && r.Params.Feature.HTTP2:
		c.switching = true
		return txn.KeepOpen
	case bad.Kind == http1.H2Preface:
		return txn.CloseHTTP2Refused
	case bad.Kind == http1.TLSHandshake:
		c.noteTLSOnPlainPort()
	}
	r.Announce(time.Now())
	return c.refuse(r, bad)
}

func (c *http1Conn) refuse(r *proxy.Request, bad *http1.Error) txn.CloseReason {
	r.LogGarbage(bad)
	if r.Params.Profile.LogsRefusedClients {
		r.LogStart()
	}
	c.unread = true
	r.Closing = txn.CloseJunk
	status := bad.Status
	switch bad.Kind {
	case http1.HeadTooLarge, http1.URLTooLong:
		r.Closing, status = txn.CloseOverflow, cmp.Or(r.Params.HTTPReqOverflowStatus, status)
	case http1.TooManyFields, http1.LineTooLong:
		r.Stats.Inc(stats.Losthdr)
	}
	r.NoteOversized(bad.Kind, txn.RequestLimits)
	if silent := r.Params.Profile.ClosesOnOverflow && r.Params.HTTPReqOverflowStatus == 0; !silent || r.Closing != txn.CloseOverflow {
		r.Refuse(status)
	}
	return r.Closing
}

func (c *http1Conn) noteTLSOnPlainPort() {
	c.Stats.Inc(stats.SessTLSOnPlain)
	c.server.tlsOnPlain.Do(func() {
		c.server.env.Logger.Warn("a client sent TLS to a plain HTTP port; to serve TLS there, add ,https to its -a",
			"listener", c.Listener.Name, "address", c.Listener.Endpoint, "client", c.ClientIP)
	})
}
