package server

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"
	"cached/internal/txn"
)

// serveHTTP2 hands the connection to net/http until it closes, and runs its
// streams through the request state machine. Each connection gets its own
// server, so that it starts with the parameters of the moment.
func (c *http1Conn) serveHTTP2() txn.CloseReason {
	params := c.server.env.Params.Values()
	conn := &http2Conn{Conn: c.Conn, source: c, frames: frameWriter{to: c.Conn}, closed: make(chan struct{})}
	c.Resets = txn.NewResetBudget(params)
	var streams streamGroup
	used, noteUse := context.WithCancel(context.Background())
	defer noteUse()
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			noteUse()
			if streams.enter() {
				defer streams.leave()
				defer conn.watchReset(req)()
				serveStream(c.session, w, req)
			}
		}),
		// TLS has ended below us, so to net/http every connection is cleartext.
		Protocols:                    new(http.Protocols),
		DisableGeneralOptionsHandler: true,
		ReadHeaderTimeout:            c.idleTimeout(),
		IdleTimeout:                  c.idleTimeout(),
		MaxHeaderBytes:               2 * params.HTTPReqSize, // net/http would refuse a head without saying why
		ErrorLog:                     slog.NewLogLogger(c.server.env.Logger.Handler(), slog.LevelDebug),
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams:      params.H2MaxConcurrentStreams,
			MaxDecoderHeaderTableSize: params.H2HeaderTableSize,
			MaxReadFrameSize:          params.H2MaxFrameSize,
			MaxReceiveBufferPerStream: params.H2InitialWindowSize,
			WriteByteTimeout:          params.IdleSendTimeout,
		},
	}
	server.Protocols.SetUnencryptedHTTP2(true)
	_ = c.Conn.SetDeadline(time.Time{})

	// Shutdown tells the client to start no more streams, and closes when they are done.
	stop := context.AfterFunc(c.server.tenure.Load(), func() {
		if !c.server.draining.Load() { // It is an upgrade, which has time.
			if unused := wake.Sleep(used, firstStreamPatience); !unused {
				conn.frames.warn()
				wake.Sleep(c.server.env.Alive, goAwayNotice)
			}
		}
		_ = server.Shutdown(c.server.env.Alive)
	})
	defer stop()
	listener := &singleListener{conn: conn}
	_ = server.Serve(listener) // it ends with the listener's one connection taken
	if listener.conn == nil {
		<-conn.closed
	}
	c.closed.Store(true)
	streams.close()
	if conn.resetTooOften.Load() {
		return txn.CloseRapidReset
	}
	return txn.CloseRemote
}

// streamGroup is a wait group that turns away streams that start too late.
type streamGroup struct {
	mu      sync.Mutex
	closed  bool
	running sync.WaitGroup
}

func (g *streamGroup) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.running.Add(1)
	}
	return !g.closed
}

func (g *streamGroup) leave() { g.running.Done() }

func (g *streamGroup) close() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.running.Wait()
}

// http2Conn replays what was read while the connection was taken for HTTP/1.
type http2Conn struct {
	net.Conn
	source *http1Conn
	frames frameWriter
	once   sync.Once
	closed chan struct{}

	over          atomic.Bool // nothing more can be read
	resetTooOften atomic.Bool
}

func (c *http2Conn) Read(p []byte) (int, error) {
	n, err := c.source.reader.Read(p)
	if err != nil {
		c.over.Store(true)
	}
	return n, err
}

func (c *http2Conn) Write(p []byte) (int, error) {
	defer c.source.activity.noteTraffic()
	return c.frames.Write(p)
}

func (c *http2Conn) Close() error {
	c.source.activity.awaitClient() // TLS has a last record to send.
	defer c.source.activity.resume()
	defer c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

// singleListener yields one connection.
type singleListener struct {
	conn net.Conn
}

func (l *singleListener) Accept() (net.Conn, error) {
	conn := l.conn
	l.conn = nil
	if conn == nil {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func (*singleListener) Close() error   { return nil }
func (*singleListener) Addr() net.Addr { return &net.TCPAddr{} }
