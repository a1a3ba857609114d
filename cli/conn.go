package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"cached/proto"
)

// closeTimeout is how long a connection that is being closed may take to
// receive its last reply.
const closeTimeout = time.Second

// accept serves an accepted connection, if there is a slot for it.
func (s *Server) accept(ctx context.Context, conn net.Conn, connections *sync.WaitGroup) {
	ctx, cancel := context.WithCancel(ctx)
	anonymous := s.config.Secret != nil
	taken := s.conns.take(!anonymous, func() {
		cancel()
		conn.Close()
	})
	if taken == nil {
		cancel()
		s.refuse(conn)
		return
	}
	connections.Go(func() {
		defer cancel()
		defer s.conns.release(taken)
		deadline := time.AfterFunc(loginTimeout, cancel)
		defer deadline.Stop()
		if !anonymous {
			deadline.Stop()
		}
		s.serveConn(ctx, conn, func() {
			deadline.Stop()
			s.conns.protect(taken)
		})
	})
}

func (s *Server) refuse(conn net.Conn) {
	defer conn.Close()
	s.logs.full.write(slog.String("peer", conn.RemoteAddr().String()), slog.Int("limit", maxConnections))
	_ = conn.SetDeadline(time.Now().Add(closeTimeout))
	_ = proto.WriteReply(conn, proto.Reply{
		Status: proto.StatusClose,
		Body:   fmt.Sprintf("Too many admin connections: the limit is %d.\n", maxConnections),
	})
}

// serveConn serves one network peer and closes its connection.
func (s *Server) serveConn(ctx context.Context, conn net.Conn, onLogin func()) {
	defer conn.Close()
	session := s.newSession(conn.RemoteAddr().String(), s.config.Secret == nil)
	session.remote, session.onLogin = true, onLogin

	// Errors here are the peer leaving, which is its right.
	_ = session.serve(ctx, conn, func(reply proto.Reply) error {
		_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout))
		defer context.AfterFunc(ctx, func() { _ = conn.SetWriteDeadline(time.Now().Add(closeTimeout)) })()
		return proto.WriteReply(conn, reply)
	})
	if session.closing && ctx.Err() == nil {
		linger(conn)
	}
}

// linger lets the peer read the last reply. Closing with input unread would
// reset the connection, which can destroy that reply on its way.
func linger(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok && tcp.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(closeTimeout))
		_, _ = io.Copy(io.Discard, conn)
	}
}

// serve greets the peer, then answers its requests until either side has had
// enough or the context ends.
func (s *session) serve(ctx context.Context, in io.Reader, send func(proto.Reply) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil { // outside a command, so there is no reply to give
			s.server.config.Logger.Error("admin session panicked", "peer", s.peer, "panic", cause)
			s.reportPanic("session", cause)
			err = errors.New("internal error: see panic.show")
		}
	}()
	input, commandCtx, stop := watchInput(ctx, in)
	defer stop()
	requests := proto.NewReader(input)

	if err := send(s.greeting()); err != nil {
		return err
	}
	for !s.closing && ctx.Err() == nil {
		requests.Anonymous = !s.loggedIn
		request, err := requests.Next()
		var reply proto.Reply
		switch {
		case errors.Is(err, proto.ErrLineTooLong), errors.Is(err, proto.ErrDocumentTooLong):
			reply = s.refuseOversized(err)
		case err != nil:
			return err
		case s.isForeign(request):
			reply = s.refuseForeign()
		default:
			reply = s.answer(commandCtx, request)
		}
		if err := send(reply); err != nil {
			return err
		}
	}
	return nil
}

// watchInput reads in from a goroutine of its own, so that the end of ctx
// interrupts the wait for a request, and a broken connection is noticed while a
// command runs. The returned context ends in both cases. It outlives a plain end
// of input, since a peer may stop sending and still await its replies.
func watchInput(ctx context.Context, in io.Reader) (input io.Reader, alive context.Context, stop func()) {
	r, w := io.Pipe()
	alive, cancel := context.WithCancel(ctx)
	go func() {
		_, err := io.Copy(w, in)
		if err != nil {
			cancel()
		}
		w.CloseWithError(err)
	}()
	release := context.AfterFunc(ctx, func() { r.Close() })
	return r, alive, func() {
		release()
		cancel()
		r.Close()
	}
}

func (s *session) refuseOversized(err error) proto.Reply {
	s.closing = true
	if !s.loggedIn {
		// No request that exists before login is this long.
		return proto.Reply{Status: proto.StatusUnknown, Body: fmt.Sprintf("%sLog in first: until then, a line is limited to %d bytes.\n", unknownRequest, proto.MaxAnonymousLine)}
	}
	s.server.config.Logger.Warn("admin request refused", "peer", s.peer, "error", err)
	return proto.Reply{Status: proto.StatusSyntax, Body: fmt.Sprintf("%sSyntax Error: %v\n", unknownRequest, err)}
}
