package cli

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"net"
	"slices"
	"sync"
	"time"
	"unicode"

	"cached/proto"
)

// Session is the state of a connection between two requests, for a server in another process.
type Session struct {
	Challenge           string
	LoggedIn, SpeaksCLI bool
	// Peer is the remote address, which a connection that is relayed does not have.
	Peer string
	// Credential is the name of the one that the peer has logged in with, if any. Mark tells whether that has changed since.
	Credential string
	Mark       [sha256.Size]byte
	// Unread has been read from the connection, and comes before the rest.
	Unread []byte
}

// A course says what accepted connections do before their next request. The zero value is to read it.
type course struct {
	paused  bool
	pass    func(net.Conn, Session)
	changed chan struct{} // closed when another course is set
}

func (s *Server) setCourse(next course) {
	next.changed = make(chan struct{})
	if previous := s.course.Swap(&next); previous != nil {
		close(previous.changed)
	}
}

// Pause holds each accepted connection before its next request, until Resume or HandOver.
func (s *Server) Pause() { s.setCourse(course{paused: true}) }

// HandOver gives each accepted connection to pass before its next request, and then closes
// it. Until Resume, closing a listener leaves its connections to reach that point.
func (s *Server) HandOver(pass func(net.Conn, Session)) { s.setCourse(course{pass: pass}) }

// Resume ends Pause or HandOver.
func (s *Server) Resume() { s.setCourse(course{}) }

// Adopt serves a connection that another server has handed over, until that or the context ends.
func (s *Server) Adopt(ctx context.Context, conn net.Conn, from Session) {
	var served sync.WaitGroup
	s.accept(ctx, conn, &from, &served)
	served.Wait()
}

// ErrAgain is for a command that a hand-over has cut short. It is run again after the pause, by
// whichever server then has the connection. One that cannot be handed over gets it as the reply.
var ErrAgain error = &Error{proto.StatusCannot, "An upgrade is under way; try again in a few seconds."}

// putBack makes a request the next to be read.
func putBack(request proto.Request, in *input, buffered *bufio.Reader) {
	held, _ := buffered.Peek(buffered.Buffered())
	in.unread = slices.Concat([]byte(proto.Join(request.Words...)+"\n"), held, in.unread)
	buffered.Reset(in)
}

// errHandedOver ends a session that goes on elsewhere.
var errHandedOver = errors.New("the connection was handed over")

// errKeepsState ends a session that would go on without what [Call.Keep] was given. Its client is to connect again.
var errKeepsState = errors.New("the connection cannot be handed over")

// awaitRequest returns when a request has begun to arrive, and this server is to answer it.
func (s *session) awaitRequest(ctx context.Context, in *input, buffered *bufio.Reader) error {
	for s.movable != nil {
		switch c := s.server.course.Load(); {
		case c.pass != nil && s.kept != nil:
			return errKeepsState
		case c.pass != nil:
			s.handOver(in, buffered, c.pass)
			return errHandedOver
		case c.paused:
			select {
			case <-c.changed:
			case <-ctx.Done():
				return ctx.Err()
			}
		default:
			in.interrupt = c.changed
			err := skipSpace(buffered)
			in.interrupt = nil
			if !errors.Is(err, errInterrupted) {
				return nil // The request's reader finds any error again.
			}
		}
	}
	return nil
}

// skipSpace waits for more than the end of the previous line.
func skipSpace(r *bufio.Reader) error {
	for {
		next, err := r.Peek(1)
		if err != nil || next[0] > unicode.MaxASCII || !unicode.IsSpace(rune(next[0])) {
			return err
		}
		_, _ = r.Discard(1) // Peek has buffered it.
	}
}

func (s *session) handOver(in *input, buffered *bufio.Reader, pass func(net.Conn, Session)) {
	_ = s.movable.SetReadDeadline(time.Unix(1, 0)) // A dead connection ends the reading too.
	held, _ := buffered.Peek(buffered.Buffered())
	pass(s.movable, Session{
		Challenge: s.challenge, LoggedIn: s.loggedIn, SpeaksCLI: s.speaksCLI, Peer: s.peer,
		Credential: s.login.Name, Mark: s.login.mark, Unread: slices.Concat(held, in.rest()),
	})
}

// resume goes on where another server's handOver has left off.
func (s *session) resume(from *Session) {
	s.challenge, s.loggedIn, s.speaksCLI, s.peer = from.Challenge, from.LoggedIn, from.SpeaksCLI, cmp.Or(from.Peer, s.peer)
	s.greeted, s.unread = true, from.Unread
	if from.Credential != "" {
		s.login = login{Identity{Name: from.Credential}, from.Mark}
		if c := s.server.credentialNamed(from.Credential); c != nil {
			s.login.Scope = c.Scope
		}
	}
}
