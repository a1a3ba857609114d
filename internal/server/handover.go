package server

import (
	"context"
	"errors"
	"net"
	"slices"
	"syscall"
	"time"

	"cached/internal/base/fdpass"
	"cached/internal/listen"
	"cached/internal/wire/direct"
)

// firstStreamPatience is how long a new HTTP/2 connection gets to ask something before it is told to go away.
const firstStreamPatience = time.Second

// A Passer gives a connection to the process that has taken over.
type Passer func(syscall.Conn, listen.Connection) error

// A tenure lasts for as long as the server wants to keep its connections.
type tenure struct {
	context.Context
	end context.CancelFunc
}

// KeepConnections ends HandOver.
func (srv *Server) KeepConnections() {
	ctx, end := context.WithCancel(context.Background())
	srv.tenure.Store(&tenure{ctx, end})
	srv.passer.Store(nil)
}

// HandOver has each connection leave once its request has been answered. One of HTTP/1 goes to
// pass: whole, or with TLS through a relay for one more request. One of HTTP/2 is asked to connect again.
func (srv *Server) HandOver(pass Passer) {
	srv.passer.Store(&pass)
	srv.tenure.Load().end()
	srv.eachSession((*session).wakeIfIdle)
}

// Adopt is Accept for a connection that another process has handed over.
func (srv *Server) Adopt(l *listen.Listener, conn net.Conn, from *listen.Connection) {
	srv.admit(l, &session{server: srv, raw: conn, from: from})
}

// Busy reports whether any connection may be using the cache.
func (srv *Server) Busy() bool {
	return slices.ContainsFunc(srv.openSessions(), func(s *session) bool { return !s.idle.Load() && !s.relaying.Load() })
}

// Deserted reports whether there is no connection.
func (srv *Server) Deserted() bool {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	return len(srv.sessions) == 0
}

// handOver reports whether the connection goes on in another process.
func (c *http1Conn) handOver(pass Passer) bool {
	socket, connection := c.Share(c.reader.Buffered())
	if socket != nil {
		c.stays = pass(socket, connection) != nil
		return !c.stays
	}
	ours, theirs, err := fdpass.Pair()
	if err != nil {
		c.stays = true
		return false
	}
	defer ours.Close()
	c.stays = errors.Join(pass(theirs, connection), theirs.Close()) != nil
	if !c.stays {
		c.relay(ours)
	}
	return !c.stays
}

// isLastResponse reports whether the client is to connect again for its next request.
func (c *http1Conn) isLastResponse() bool {
	relayed := c.from != nil && c.TLS != nil
	return c.server.retiring.Load() || relayed || (c.TLS != nil || c.stays) && c.server.passer.Load() != nil
}

// afterWake makes a session that was woken ready to read again.
func (c *http1Conn) afterWake() {
	c.server.mu.Lock() // The waker sets its deadline under it.
	defer c.server.mu.Unlock()
	c.readDeadline = direct.Deadline{}
}
