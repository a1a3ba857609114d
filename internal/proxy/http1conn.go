package proxy

import (
	"errors"
	"io"
	"os"
	"time"

	"cached/internal/http1"
	"cached/internal/stats"
	"cached/internal/txn"
)

// http1Conn reads the requests of an HTTP/1 connection.
type http1Conn struct {
	*session
	socket   io.ReadWriter
	reader   http1.Reader
	body     http1.Body
	timeouts txn.SessionTimeouts

	readDeadline, writeDeadline lazyDeadline
	// While there is an incoming body, each read renews the deadline. A head, in contrast,
	// has one deadline for all of it, so that a slow client cannot hold on for ever.
	incoming *requestBody
	// lastActive is when the handshake or the previous response ended.
	lastActive time.Time
}

func newHTTP1Conn(s *session) *http1Conn {
	c := &http1Conn{session: s, socket: direct(s.Conn), lastActive: time.Now()}
	c.reader.Reset(c)
	return c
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
		if c.incoming.overdue(now) {
			return 0, os.ErrDeadlineExceeded
		}
		c.limitRead(now, c.idleTimeout())
	}
	return c.socket.Read(p)
}

func (c *http1Conn) limitRead(now time.Time, timeout time.Duration) {
	if deadline, changed := c.readDeadline.renew(now, timeout); changed {
		_ = c.Conn.SetReadDeadline(deadline) // a dead connection fails the read too
	}
}

func (c *http1Conn) idleTimeout() time.Duration {
	return max(c.timeouts.Idle.Or(c.proxy.config.Params.Values().TimeoutIdle), time.Millisecond)
}

func (c *http1Conn) serve() closeReason {
	if c.ALPN == "h2" {
		return c.serveHTTP2()
	}
	for {
		if reason := c.awaitRequest(); reason != keepOpen {
			return reason
		}
		if reason := c.serveRequest(); reason != keepOpen {
			return reason
		}
		if len(c.reader.Buffered()) > 0 {
			c.stats.Inc(stats.SessReadahead)
		}
	}
}

// awaitRequest holds nothing but the read buffer, which keeps idle connections small.
func (c *http1Conn) awaitRequest() closeReason {
	c.incoming = nil
	c.limitRead(c.lastActive, c.idleTimeout())
	c.idle.Store(true)
	if c.proxy.draining.Load() {
		return closeIdle
	}
	err := c.reader.Await()
	switch woken := !c.idle.Swap(false); {
	case woken || isTimeout(err):
		return closeIdle
	case err == nil:
		return keepOpen
	default:
		return closeRemote
	}
}

func (c *http1Conn) serveRequest() closeReason {
	r := c.proxy.newRequest(c.session, time.Now())
	defer r.release()
	r.http1.attach(c)
	r.transport, r.Transport, r.Timeouts = &r.http1, "HTTP/1", &c.timeouts

	// A request that starts just before the idle timeout still gets time to arrive.
	c.limitRead(r.start, c.idleTimeout())
	params := r.ctx.Params
	limits := http1.Limits{HeadBytes: params.HTTPReqSize, LineBytes: params.HTTPReqHdrLen, Fields: params.HTTPMaxHdr}
	n, err := c.reader.ReadRequest(&r.Head, &r.arena, limits)
	r.received.header = int64(n)
	if err != nil {
		return c.refuseHead(r, err)
	}
	r.announce(time.Now())
	if bad, ok := errors.AsType[*http1.Error](c.frame(r)); ok {
		return c.refuse(r, bad)
	}
	c.incoming = &r.body
	r.run()

	c.lastActive = r.ctx.Now
	if r.closing != keepOpen {
		c.stats.Inc(stats.SessClosed)
		// A client that did not know of the end may have a next request on its way.
		unforeseen := r.connection.close == keepOpen && r.closing != closePiped && r.closing != closeRemote
		c.unread = unforeseen || r.body.unread() || len(c.reader.Buffered()) > 0
	}
	return r.closing
}

// frame finds the request's target and body.
func (c *http1Conn) frame(r *request) error {
	framing, err := http1.RequestFraming(&r.Head)
	if err != nil {
		return err
	}
	if err := http1.ToOriginForm(&r.Head); err != nil {
		return err
	}
	if framing.Kind != http1.NoBody {
		c.body.Reset(&c.reader, framing)
		length := framing.Length
		if framing.Kind == http1.Chunked {
			length = -1
		}
		r.body.expect(&c.body, length)
	}
	return nil
}

// refuseHead ends a connection on which no request could be read.
func (c *http1Conn) refuseHead(r *request, err error) closeReason {
	var bad *http1.Error
	switch {
	case isTimeout(err):
		return closeTimeout
	case !errors.As(err, &bad):
		return closeRemote
	case bad.Kind == http1.H2Preface && r.ctx.Params.Feature.HTTP2:
		return c.serveHTTP2()
	case bad.Kind == http1.H2Preface:
		return closeHTTP2Refused
	case bad.Kind == http1.TLSHandshake:
		c.noteTLSOnPlainPort()
	}
	r.announce(time.Now())
	return c.refuse(r, bad)
}

func (c *http1Conn) refuse(r *request, bad *http1.Error) closeReason {
	r.logGarbage(bad)
	c.unread = true
	r.closing = closeJunk
	switch bad.Kind {
	case http1.HeadTooLarge, http1.URLTooLong:
		r.closing = closeOverflow
	case http1.TooManyFields, http1.LineTooLong:
		r.stats.Inc(stats.Losthdr)
	}
	r.noteOversized(bad.Kind, requestLimits)
	r.refuse(bad.Status)
	return r.closing
}

func (c *http1Conn) noteTLSOnPlainPort() {
	c.stats.Inc(stats.SessTLSOnPlain)
	c.proxy.tlsOnPlain.Do(func() {
		c.proxy.config.Logger.Warn("a client sent TLS to a plain HTTP port; to serve TLS there, add ,https to its -a",
			"listener", c.Listener.Name, "address", c.Listener.Endpoint, "client", c.ClientIP)
	})
}
