package cluster

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// session is a node's work on one connection.
type session struct {
	*Node
	ctx  context.Context
	fail context.CancelCauseFunc // ends the session
	work sync.WaitGroup

	conn *nats.Conn
	js   jetstream.JetStream
	// leaders reads single messages. Where a stream allows it, js would take the word
	// of any replica, however far behind.
	leaders  nats.JetStreamManager
	stream   jetstream.Stream
	refusals chan error    // why entries must be sent again
	maxSize  atomic.Int64  // of a message
	stored   atomic.Uint64 // the number of a message that the stream is known to have stored
}

// runSession returns why the session ended, once all its goroutines have.
func (n *Node) runSession(server *url.URL) error {
	s := &session{Node: n, refusals: make(chan error, 1)}
	s.ctx, s.fail = context.WithCancelCause(n.life)
	defer s.fail(nil)
	if err := s.connect(server); err != nil {
		return fmt.Errorf("%s: %w", server.Host, err)
	}
	n.update(func() {
		n.server = server.Host
		n.stats.Connects++
	})
	if err := s.follow(); s.conn.IsClosed() {
		s.onClosed(s.conn) // which says more than the request that noticed
	} else {
		s.fail(err)
	}
	s.work.Wait()
	s.js.CleanupPublisher()
	s.conn.Close()
	n.update(func() {
		n.server, n.presence.roster = "", nil
		n.outbox.rewind()
	})
	return fmt.Errorf("%s: %w", server.Host, context.Cause(s.ctx))
}

// spawn runs a task whose end is also the session's.
func (s *session) spawn(task func() error) {
	s.work.Go(func() { s.fail(s.config.OnPanic.Run("the cluster", func() { s.fail(task()) })) })
}

// withTimeout returns the context for one request.
func (n *Node) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, n.beats(patienceBeats))
}

var errNoAnswer = errors.New("JetStream does not answer")

// explain puts the failure of a request in an operator's terms.
func (s *session) explain(err error) error {
	switch {
	case errors.Is(err, nats.ErrNoResponders):
		return errors.New("JetStream is not enabled on the server, or not for this account")
	case !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, errNoAnswer):
		return err
	}
	// A server drops what the user may not send, and says so out of band.
	if last := s.conn.LastError(); errors.Is(last, nats.ErrPermissionViolation) {
		return last
	}
	return errNoAnswer
}
