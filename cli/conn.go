package cli

import (
	"bufio"
	"cmp"
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"cached/internal/base/panics"
	"cached/memory"
	"cached/proto"
)

// closeTimeout is how long a connection that is being closed may take to
// receive its last reply.
const closeTimeout = time.Second

// accept serves an accepted connection, if there is a slot for it. from is nil unless another
// server has accepted it.
func (s *Server) accept(ctx context.Context, conn net.Conn, from *Session, connections *sync.WaitGroup) {
	ctx, cancel := context.WithCancel(ctx)
	session := s.newRemoteSession(conn)
	session.movable = conn
	if from != nil {
		session.resume(from)
	}
	anonymous := !session.loggedIn
	taken := s.conns.take(!anonymous, func() {
		cancel()
		hangUp(conn)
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
		session.onLogin = func() {
			deadline.Stop()
			s.conns.protect(taken)
		}
		s.serveConn(ctx, conn, session)
	})
}

// hangUp closes a connection without the farewell of TLS, which could wait for the peer.
func hangUp(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	conn.Close()
}

func (s *Server) refuse(conn net.Conn) {
	defer conn.Close()
	s.logs.full.write(slog.String("peer", conn.RemoteAddr().String()), slog.Int("limit", maxConnections))
	if _, secure := conn.(*tls.Conn); secure {
		return // A handshake would hold up the listener.
	}
	_ = conn.SetDeadline(time.Now().Add(closeTimeout))
	_ = proto.WriteReply(conn, proto.Reply{
		Status: proto.StatusClose,
		Body:   fmt.Sprintf("Too many admin connections: the limit is %d.\n", maxConnections),
	})
}

func (s *Server) newRemoteSession(conn net.Conn) *session {
	session := s.newSession(conn.RemoteAddr().String(), s.config.Secret == nil)
	session.remote, session.onLogin = true, func() {}
	return session
}

// serveConn serves one network peer and closes its connection.
func (s *Server) serveConn(ctx context.Context, conn net.Conn, session *session) {
	defer conn.Close()
	if secure, ok := conn.(*tls.Conn); ok {
		if err := secure.HandshakeContext(ctx); err != nil {
			if !errors.Is(err, io.EOF) { // as after a health check
				s.logs.handshake.write(slog.String("peer", session.peer), slog.Any("error", err))
			}
			return
		}
	}
	session.charge = &charge{server: s, ctx: ctx, cut: func() { hangUp(conn) }}
	defer session.charge.release()

	// Errors here are the peer leaving, which is its right.
	_ = session.serve(ctx, conn, func(reply proto.Reply) error {
		_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout))
		defer context.AfterFunc(ctx, func() { _ = conn.SetWriteDeadline(time.Now().Add(closeTimeout)) })()
		return session.charge.send(conn, reply)
	})
	if session.closing && ctx.Err() == nil {
		linger(conn)
	}
}

// linger lets the peer read the last reply. Closing with input unread would
// reset the connection, which can destroy that reply on its way.
func linger(conn net.Conn) {
	half, ok := conn.(interface{ CloseWrite() error })
	if !ok {
		return
	}
	if err := half.CloseWrite(); err == nil {
		_ = conn.SetReadDeadline(time.Now().Add(closeTimeout))
		_, _ = io.Copy(io.Discard, conn)
	}
}

// serve greets the peer, then answers its requests until either side has had
// enough or the context ends.
func (s *session) serve(ctx context.Context, in io.Reader, send func(proto.Reply) error) (err error) {
	defer func() {
		// Outside a command there is no reply to give.
		err = cmp.Or(panics.Reporter(s.server.config.OnPanic).Recovered("admin session", recover()), err)
	}()
	defer s.keep(nil)
	input, commandCtx, stop := watchInput(ctx, s.unread, in)
	defer stop()
	buffered := bufio.NewReader(input) // which the reader of requests uses as it is
	requests := proto.NewReader(buffered)
	if s.charge != nil {
		s.charge.ctx, requests.Grow = commandCtx, s.charge.growRequest
	}

	if !s.greeted {
		if err := send(s.greeting()); err != nil {
			return err
		}
	}
	for !s.closing && ctx.Err() == nil {
		if err := s.awaitRequest(ctx, input, buffered); err != nil {
			return err
		}
		requests.Anonymous = !s.loggedIn
		request, err := requests.Next()
		if s.charge != nil {
			s.charge.held.Resume()
		}
		var reply proto.Reply
		switch {
		case errors.Is(err, proto.ErrLineTooLong), errors.Is(err, proto.ErrDocumentTooLong):
			reply = s.refuseOversized(err)
		case errors.Is(err, memory.ErrNoRoom):
			reply, s.closing = proto.Reply{Status: proto.StatusCannot, Body: fmt.Sprintf("The request was not read: %v.\n", err)}, true
		case err != nil:
			return err
		case s.remote && !s.speaksCLI && s.server.isForeign(request):
			reply = s.refuseForeign()
		default:
			s.speaksCLI = s.speaksCLI || s.server.lookUp(request.Name()) != nil
			reply = s.answer(commandCtx, request)
			if s.again {
				putBack(request, input, buffered)
				continue
			}
		}
		if err := send(reply); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) refuseOversized(err error) proto.Reply {
	s.closing = true
	if !s.loggedIn {
		// No request that exists before login is this long.
		return proto.Reply{Status: proto.StatusUnknown, Body: fmt.Sprintf("%sLog in first: until then, a line is limited to %d bytes.\n", unknownRequest, proto.MaxAnonymousLine)}
	}
	s.server.config.Logger.Warn("admin request refused", "peer", s.peer, "error", err)
	return proto.Reply{Status: proto.StatusSyntax, Body: fmt.Sprintf("%sSyntax Error: %v\n", s.preamble(), err)}
}

// A web page or a forged server-side request can aim HTTP or TLS at the admin
// port, with commands in the lines that follow the first.
var (
	// foreignLine matches a request line with any method, a Host header, and the
	// start of a TLS handshake.
	foreignLine = regexp.MustCompile(`^(?:\S+\s+\S+\s+HTTP/\d|[A-Z-]+ .* HTTP/\d|(?i:host):|\x16\x03)`)
	// brokenRequestLine matches one that a line ending in its URL has cut short.
	brokenRequestLine = regexp.MustCompile(`^[\w-]+\s+(?:/|\*|[\w+.-]+://)`)
)

// isForeign reports whether a request gives away a peer that speaks another
// protocol. Each is examined until one names a command, because something else
// may precede the request line, such as a PROXY header.
func (s *Server) isForeign(request proto.Request) bool {
	return foreignLine.MatchString(request.Line) || s.lookUp(request.Name()) == nil && brokenRequestLine.MatchString(request.Line)
}

func (s *session) refuseForeign() proto.Reply {
	s.closing = true
	s.server.logs.foreign.write(slog.String("peer", s.peer))
	return proto.Reply{Status: proto.StatusUnknown, Body: unknownRequest + "This is the admin port, not an HTTP server.\n"}
}

// A connLimiter counts the accepted connections. Those that have not logged in hold
// a slot only until somebody else needs it, so that they cannot keep out those
// who know the secret.
type connLimiter struct {
	mu        sync.Mutex
	taken     int
	anonymous list.List // of *slot, oldest first
}

// A slot is one connection's share of maxConnections.
type slot struct {
	since time.Time
	// evict ends the connection. It is called with the lock held.
	evict   func()
	element *list.Element // nil once the peer has logged in
	freed   bool
}

// take returns a slot, or nil if all are held by peers that have logged in.
func (l *connLimiter) take(loggedIn bool, evict func()) *slot {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.taken == maxConnections {
		l.evictOldest(0)
	}
	if l.taken == maxConnections {
		return nil
	}
	l.taken++
	taken := &slot{since: time.Now(), evict: evict}
	if !loggedIn {
		taken.element = l.anonymous.PushBack(taken)
	}
	return taken
}

// protect keeps the slot of a peer that has logged in from being evicted.
func (l *connLimiter) protect(taken *slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unlist(taken)
}

func (l *connLimiter) release(taken *slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.free(taken)
}

// evictIdle evicts the anonymous peers that have had ample time to log in.
func (l *connLimiter) evictIdle() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for evicted := true; evicted; {
		evicted = l.evictOldest(2 * maxLoginDelay)
	}
}

func (l *connLimiter) evictOldest(minAge time.Duration) bool {
	front := l.anonymous.Front()
	if front == nil {
		return false
	}
	oldest := front.Value.(*slot)
	if time.Since(oldest.since) < minAge {
		return false
	}
	l.free(oldest)
	oldest.evict()
	return true
}

func (l *connLimiter) free(taken *slot) {
	if !taken.freed {
		taken.freed = true
		l.taken--
		l.unlist(taken)
	}
}

func (l *connLimiter) unlist(taken *slot) {
	if taken.element != nil {
		l.anonymous.Remove(taken.element)
		taken.element = nil
	}
}

// Anybody who reaches the port can cause a log record, so each kind of record is
// limited to this many at once, and then this many a second.
const (
	logBurst = 100
	logRate  = 10
)

// A limitedLog writes one kind of record. The first after a gap says how many
// were left out.
type limitedLog struct {
	logger  *slog.Logger
	level   slog.Level
	message string
	limiter *rate.Limiter
	omitted atomic.Int64
}

func newLimitedLog(logger *slog.Logger, level slog.Level, message string) *limitedLog {
	return &limitedLog{logger: logger, level: level, message: message, limiter: rate.NewLimiter(logRate, logBurst)}
}

func (l *limitedLog) write(attrs ...slog.Attr) {
	if !l.limiter.Allow() {
		l.omitted.Add(1)
		return
	}
	if omitted := l.omitted.Swap(0); omitted > 0 {
		attrs = append(attrs, slog.Int64("omitted", omitted))
	}
	l.logger.LogAttrs(context.Background(), l.level, l.message, attrs...)
}

// logs holds the records that a peer can cause at will.
type logs struct {
	failedLogin, failedToken, withdrawn, unreadableSecret, handshake, foreign, full, truncated *limitedLog
}

func newLogs(logger *slog.Logger) logs {
	return logs{
		failedLogin:      newLimitedLog(logger, slog.LevelWarn, "admin authentication failed"),
		failedToken:      newLimitedLog(logger, slog.LevelWarn, "API authentication failed"),
		withdrawn:        newLimitedLog(logger, slog.LevelWarn, "a credential cannot be read, and admits nobody"),
		handshake:        newLimitedLog(logger, slog.LevelWarn, "a TLS handshake on the admin port failed"),
		unreadableSecret: newLimitedLog(logger, slog.LevelError, "cannot read the admin secret"),
		foreign:          newLimitedLog(logger, slog.LevelWarn, "HTTP or TLS sent to the admin port"),
		full:             newLimitedLog(logger, slog.LevelWarn, "too many admin connections"),
		truncated:        newLimitedLog(logger, slog.LevelWarn, "an admin reply was cut short"),
	}
}
