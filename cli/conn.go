package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"time"

	"cached/proto"
)

// farewellTimeout is how long a connection that is being closed may take to
// receive its last reply.
const farewellTimeout = time.Second

// foreignOpening matches the first line of an HTTP request, even one broken by
// a line ending smuggled into its URL, or of a TLS handshake. A web page or a
// forged server-side request can aim those at the admin port, with commands in
// the lines that follow.
var foreignOpening = regexp.MustCompile(`^(?:[A-Z-]+ +(?:/|\*|\w+://)|[A-Z-]+ .* HTTP/\d|\S+ (?:/|\*|\w+://)\S* HTTP/\d|\x16\x03)`)

// serveConn serves one network peer and closes its connection. A loginTimeout
// of 0 means none.
func (s *Server) serveConn(ctx context.Context, conn net.Conn, loginTimeout time.Duration) {
	defer conn.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	session := s.newSession(conn.RemoteAddr().String(), s.config.Secret == nil)
	session.remote = true
	if !session.loggedIn && loginTimeout > 0 {
		session.loginDeadline = time.AfterFunc(loginTimeout, cancel)
		defer session.loginDeadline.Stop()
	}

	// Errors here are the peer leaving, which is its right.
	_ = session.converse(ctx, conn, func(reply proto.Reply) error {
		_ = conn.SetWriteDeadline(time.Now().Add(WriteTimeout))
		defer context.AfterFunc(ctx, func() { _ = conn.SetWriteDeadline(time.Now().Add(farewellTimeout)) })()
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
		_ = conn.SetReadDeadline(time.Now().Add(farewellTimeout))
		_, _ = io.Copy(io.Discard, conn)
	}
}

// converse greets the peer, then answers its requests until either side has had
// enough or the context ends.
func (s *session) converse(ctx context.Context, in io.Reader, send func(proto.Reply) error) error {
	input, commandCtx, stop := watchInput(ctx, in)
	defer stop()
	requests := proto.NewReader(input)

	if err := send(s.greeting()); err != nil {
		return err
	}
	for first := true; !s.closing && ctx.Err() == nil; first = false {
		requests.Anonymous = !s.loggedIn
		request, err := requests.Next()
		var reply proto.Reply
		switch {
		case errors.Is(err, proto.ErrLineTooLong), errors.Is(err, proto.ErrDocumentTooLong):
			reply = s.refuseOversized(err)
		case err != nil:
			return err
		case first && s.remote && foreignOpening.MatchString(request.Line):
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
		return proto.Reply{Status: proto.StatusUnknown, Body: unknownRequest}
	}
	s.server.config.Logger.Warn("admin request refused", "peer", s.peer, "error", err)
	return proto.Reply{Status: proto.StatusSyntax, Body: fmt.Sprintf("%sSyntax Error: %v\n", unknownRequest, err)}
}

func (s *session) refuseForeign() proto.Reply {
	s.closing = true
	s.server.config.Logger.Warn("HTTP or TLS sent to the admin port", "peer", s.peer)
	return proto.Reply{Status: proto.StatusUnknown, Body: unknownRequest + "This is the admin port, not an HTTP server.\n"}
}
