package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/pires/go-proxyproto"

	"cached/internal/observe/stats"
	"cached/internal/wire/direct"
	"cached/internal/wire/endpoint"
	"cached/internal/wire/http1"
)

// Conn is a connection to an origin. Its holder calls Recycle or Close, and
// must not touch it after Recycle: by then it may be someone else's. It sets both
// timeouts before it reads or writes, since those of the last holder remain.
type Conn struct {
	net.Conn              // a *net.TCPConn, a *net.UnixConn or a *tls.Conn
	Reader   http1.Reader // reads from Conn

	socket        net.Conn      // the same as Conn, or the connection beneath TLS
	stream        io.ReadWriter // the cheapest way to read and write Conn
	address       *address      // nil for a mock
	fd            int
	remote, local netip.AddrPort
	proxyBytes    int
	opened        time.Time
	reuses        int
	idleSince     time.Time

	readTimeout countdown // zero for none; it starts with the first read
	// readDeadline may be that of an earlier timeout, since moving it costs more than waking early.
	readDeadline  time.Time
	writeDeadline direct.Deadline

	closesWith context.Context
	unwatch    func() bool

	holder   atomic.Pointer[Backend] // nil while idle and once closed
	awaited  atomic.Bool             // counted in address.waiting
	counters *stats.Group            // where the holder counted this connection
}

func newConn(socket net.Conn) *Conn {
	return &Conn{
		Conn:   socket,
		socket: socket,
		opened: time.Now(),
		stream: direct.Socket(socket),
		fd:     endpoint.FD(socket),
		remote: endpoint.AddrPort(socket.RemoteAddr()),
		local:  endpoint.AddrPort(socket.LocalAddr()),
	}
}

// Reused reports whether the connection has served a request before. If so,
// the origin may close it just as the next one is sent.
func (c *Conn) Reused() bool { return c.reuses > 0 }

// History returns how long the connection has been open, and how often it was taken from the pool.
func (c *Conn) History() (age time.Duration, reuses int) { return time.Since(c.opened), c.reuses }

// FD returns the number of the socket's descriptor, for log records.
func (c *Conn) FD() int { return c.fd }

// Addresses returns the socket's two ends, both 0.0.0.0:0 for a Unix socket.
func (c *Conn) Addresses() (remote, local netip.AddrPort) { return c.remote, c.local }

// ProxyHeaderBytes returns the size of the PROXY header that was sent. If it
// is not zero, the connection cannot be recycled.
func (c *Conn) ProxyHeaderBytes() int { return c.proxyBytes }

// Answered tells the address's health that the head of a response has come.
func (c *Conn) Answered(status int) {
	if status >= http.StatusInternalServerError {
		c.Failed("status " + strconv.Itoa(status))
	} else if b := c.holder.Load(); b != nil && c.address != nil {
		c.endWait()
		b.noteAnswer(c.address)
	}
}

// Failed tells the address's health that the origin gave no proper response.
func (c *Conn) Failed(cause string) {
	if b := c.holder.Load(); b != nil && c.address != nil {
		c.endWait()
		b.noteFault(c.address, failing, cause)
	}
}

// Piped says that neither Answered nor Failed will be called.
func (c *Conn) Piped() {
	c.endWait()
	c.SetReadTimeout(Timeout{})
}

func (c *Conn) endWait() {
	awaited := c.awaited.Swap(false)
	if awaited {
		c.address.waiting.Add(-1)
	}
}

// HasAlternative reports whether another address of the backend is likely to do better.
func (c *Conn) HasAlternative() bool {
	b := c.holder.Load()
	return b != nil && c.address != nil && b.hasAlternative(c.address)
}

// SetReadTimeout gives the reads from now on that long in all, after which they
// fail with a TimeoutError.
func (c *Conn) SetReadTimeout(t Timeout) {
	if t.Limit > 0 {
		c.readTimeout = countdown{Timeout: t}
		return
	}
	c.readTimeout = countdown{}
	c.setReadDeadline(time.Time{})
}

func (c *Conn) setReadDeadline(t time.Time) {
	c.readDeadline = t
	_ = c.SetReadDeadline(t) // A dead connection fails the next read too.
}

// SetWriteTimeout gives the writes from now on that long in all. Zero is no limit.
func (c *Conn) SetWriteTimeout(now time.Time, timeout time.Duration) {
	if deadline, changed := c.writeDeadline.Renew(now, timeout); changed {
		_ = c.SetWriteDeadline(deadline) // A dead connection fails the next write too.
	}
}

// Read reads from the connection itself, under the read timeout. It does not see
// what Reader has buffered.
func (c *Conn) Read(p []byte) (int, error) {
	timeout := &c.readTimeout
	if timeout.Limit == 0 {
		return c.stream.Read(p)
	}
	if timeout.began.IsZero() {
		timeout.beginStep(time.Now())
	}
	if c.readDeadline.IsZero() || c.readDeadline.After(timeout.due) || c.readDeadline.Before(timeout.began) {
		c.setReadDeadline(timeout.due)
	}
	for {
		n, err := c.stream.Read(p)
		if n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		if c.readDeadline.Equal(timeout.due) {
			if err := timeout.advance(); err != nil {
				return 0, err
			}
		}
		c.setReadDeadline(timeout.due)
	}
}

func (c *Conn) Write(p []byte) (int, error) { return c.stream.Write(p) }

// CloseWith has the socket closed when ctx ends. That outlasts Recycle, so that a
// connection's next holder need not arrange it again.
func (c *Conn) CloseWith(ctx context.Context) {
	if c.closesWith != ctx {
		c.stopWatching()
		c.closesWith, c.unwatch = ctx, context.AfterFunc(ctx, func() { _ = c.socket.Close() })
	}
}

func (c *Conn) stopWatching() {
	if c.unwatch != nil {
		c.unwatch()
	}
}

// interruptAfter makes reads and writes fail once ctx ends, unless stop comes first.
func (c *Conn) interruptAfter(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, func() {
		_ = c.socket.SetDeadline(time.Unix(1, 0)) // It fails only when the socket is closed anyway.
	})
}

// Close closes the connection. It may be called more than once, and while
// another goroutine reads or writes.
func (c *Conn) Close() error {
	holder := c.release()
	if holder == nil {
		return nil
	}
	c.stopWatching()
	c.sendClosureAlert()
	return c.socket.Close()
}

// Recycle offers the connection, whose last response was read to its end, for
// another request. One that is not fit for that is closed.
func (c *Conn) Recycle() {
	b := c.release()
	if b == nil {
		return
	}
	extra := c.readExtraBytes()
	if c.proxyBytes > 0 || c.address == nil || extra {
		c.discard()
		return
	}
	b.shard.Inc(stats.BackendRecycle)
	b.pool.put(c)
}

func (c *Conn) release() *Backend {
	b := c.holder.Swap(nil)
	if b != nil {
		c.endWait()
		b.givePlace()
		c.counters.Add(stats.VBEConn, -1)
	}
	return b
}

// discard closes a connection that has no holder.
func (c *Conn) discard() {
	c.stopWatching()
	c.sendClosureAlert()
	_ = c.socket.Close() // Nothing is left to deliver.
}

// readExtraBytes reports whether the buffers hold bytes beyond the last response.
// They would pass for the answer to the next request.
func (c *Conn) readExtraBytes() bool {
	if len(c.Reader.Buffered()) > 0 {
		return true
	}
	secure, ok := c.Conn.(*tls.Conn)
	if !ok {
		return false
	}
	// With the deadline past, a read can return only what TLS has buffered.
	c.setReadDeadline(time.Unix(1, 0))
	defer c.setReadDeadline(time.Time{})
	_, err := secure.Read(make([]byte, 1))
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

// isReusable reports, with one system call, that the origin has neither closed an
// idle connection nor sent anything on it.
func (c *Conn) isReusable() bool {
	quiet := false
	endpoint.Control(c.socket, func(fd int) { quiet = direct.IsSilent(fd) })
	return quiet
}

// proxyHeader returns a PROXY header of version 1 or 2, and nothing for
// version 0. Without addresses it says that no client is behind the connection.
func proxyHeader(version int, client, server netip.AddrPort) []byte {
	if version == 0 {
		return nil
	}
	var source, destination net.Addr
	if client.IsValid() && server.IsValid() {
		source, destination = net.TCPAddrFromAddrPort(client), net.TCPAddrFromAddrPort(server)
	}
	header, _ := proxyproto.HeaderProxyFromAddrs(byte(version), source, destination).Format() // It fails only on invalid addresses.
	return header
}
