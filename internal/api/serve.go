package api

import (
	"cmp"
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"cached/cli"
	"cached/internal/base/wake"
)

// Limits on clients. See also maxBody and maxTargets.
const (
	maxConnections = 1024
	maxHead        = 32 << 10
	// transferTimeout is for a handshake, a request or a response.
	transferTimeout = 30 * time.Second
	idleTimeout     = 5 * time.Minute
	// lastCall is how long idle connections stay open after their listener has closed. A client
	// cannot tell whether a POST that crosses the close was done, so a busy one is told in a response.
	lastCall = 2 * time.Second
)

// Protocol is what the API speaks, as ALPN names it.
const Protocol = "http/1.1"

// Serve answers requests until ctx ends or the listener is closed. In the latter case it first lets
// those under way finish. The listener may yield connections of package tls.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	var open sync.WaitGroup
	defer open.Wait()
	server := &http.Server{
		Handler: http.HandlerFunc(s.serveHTTP), Protocols: new(http.Protocols),
		// Package http allows 4 KiB more than it is told.
		MaxHeaderBytes: maxHead - 4<<10, ReadTimeout: transferTimeout, WriteTimeout: transferTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(s.config.Logger.Handler(), slog.LevelDebug), // Any stranger can fail a handshake.
		ConnContext: func(_ context.Context, socket net.Conn) context.Context {
			open.Add(1)
			return context.WithValue(ctx, connKey{}, s.conns.add(socket))
		},
		ConnState: func(socket net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				s.conns.remove(socket)
				open.Done()
			}
		},
	}
	server.Protocols.SetHTTP1(true)
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })() // Serve then returns.

	if err := server.Serve(listener); !errors.Is(err, net.ErrClosed) {
		return err
	}
	s.leaving.Store(true)
	for end := time.Now().Add(lastCall); s.conns.any() && ctx.Err() == nil && time.Now().Before(end); {
		wake.Sleep(ctx, lastCall/100)
	}
	_ = server.Shutdown(ctx) // If ctx ends first, Close follows.
	return nil
}

// A conn is a client's connection.
type conn struct {
	cli.Link
	// in is the list that has it, at element. It is nil once the connection is closed.
	in      *list.List
	element *list.Element
}

type connKey struct{}

func connOf(ctx context.Context) *conn { return ctx.Value(connKey{}).(*conn) }

// conns keeps the API from taking the cache's descriptors. Past the limit it closes the oldest
// connection that has shown no good token, or else the one whose last request is longest ago.
type conns struct {
	mu                 sync.Mutex
	bySocket           map[net.Conn]*conn
	strangers, trusted list.List // of *conn
}

func (cs *conns) add(socket net.Conn) *conn {
	bare := socket
	if secure, ok := socket.(*tls.Conn); ok {
		bare = secure.NetConn() // The farewell of TLS could wait for the peer.
	}
	c := &conn{Link: cli.Link{Peer: socket.RemoteAddr().String(), Cut: func() { _ = bare.Close() }}}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.strangers.Len()+cs.trusted.Len() == maxConnections {
		oldest := cmp.Or(cs.strangers.Front(), cs.trusted.Front()).Value.(*conn)
		oldest.moveTo(nil)
		oldest.Cut()
	}
	if cs.bySocket == nil {
		cs.bySocket = make(map[net.Conn]*conn)
	}
	cs.bySocket[socket] = c
	c.moveTo(&cs.strangers)
	return c
}

// moveTo needs the lock.
func (c *conn) moveTo(to *list.List) {
	if c.in != nil {
		c.in.Remove(c.element)
	}
	c.in = to
	if to != nil {
		c.element = to.PushBack(c)
	}
}

func (cs *conns) trust(c *conn) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c.in != nil {
		c.moveTo(&cs.trusted)
	}
}

func (cs *conns) remove(socket net.Conn) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.bySocket[socket].moveTo(nil)
	delete(cs.bySocket, socket)
}

func (cs *conns) any() bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return len(cs.bySocket) > 0
}
