package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"cached/internal/base/textfile"
)

// lookupTimeout leaves the resolver time to get past name servers that are down.
// By default it gives each of up to three 5 s, and goes round twice.
const lookupTimeout = 30 * time.Second

func (s *session) connect(server *url.URL) (err error) {
	if fresh, err := s.config.readKeys(textfile.Read); err == nil {
		s.config.keys = fresh
	}
	s.conn, err = s.negotiate(server)
	if err != nil {
		return err
	}
	s.js, err = jetstream.New(s.conn, jetstream.WithPublishAsyncErrHandler(s.onRefusal),
		jetstream.WithPublishAsyncMaxPending(2*windowCount), jetstream.WithPublishAsyncTimeout(s.beats(patienceBeats)))
	if err == nil {
		s.leaders, err = s.conn.JetStream()
	}
	if err != nil {
		s.conn.Close()
	}
	return err
}

// negotiate finds out who speaks first. A server greets before TLS starts, unless it
// has handshake_first, and then nothing but its silence says so.
func (s *session) negotiate(server *url.URL) (*nats.Conn, error) {
	secure := server.Scheme == "tls" || s.config.keys.tls != nil
	if secure && s.tlsFirst {
		conn, err := s.dial(server, nats.TLSHandshakeFirst())
		if !greetedInClear(err) {
			return conn, err
		}
		s.tlsFirst = false
	}
	conn, err := s.dial(server)
	switch {
	case !wasSilent(err):
	case secure:
		s.tlsFirst = true // at the next turn, since the server may just as well hang
	default:
		err = fmt.Errorf("%w (a server with handshake_first needs a tls:// URL)", err)
	}
	return conn, err
}

// wasSilent reports whether a server took the connection, and then said nothing
// until one side gave up.
func wasSilent(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "read" && errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, io.EOF)
}

// greetedInClear reports whether a TLS handshake met a server that expected none yet.
func greetedInClear(err error) bool {
	_, garbled := errors.AsType[tls.RecordHeaderError](err)
	return garbled || errors.Is(err, syscall.ECONNRESET)
}

func (s *session) dial(server *url.URL, options ...nats.Option) (*nats.Conn, error) {
	patience := s.beats(patienceBeats)
	d := &dialer{session: s}
	options = append(append(options, s.config.keys.options(server.User)...),
		nats.Name("cached "+s.config.Node), nats.NoReconnect(), nats.NoEcho(),
		nats.SetCustomDialer(d), nats.SkipHostLookup(), nats.Timeout(patience), nats.FlusherTimeout(patience),
		// The default handler prints. These errors come to light through explain.
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	)
	conn, err := nats.Connect(server.Scheme+"://"+server.Host, options...)
	if err != nil {
		// The client turns a refusal into "no servers available".
		return nil, cmp.Or(d.err, err)
	}
	// Only now, or an attempt that failed could end the session of the next.
	conn.SetClosedHandler(s.onClosed)
	return conn, nil
}

func (s *session) onClosed(c *nats.Conn) {
	s.fail(fmt.Errorf("the connection was lost: %w", cmp.Or(c.LastError(), nats.ErrConnectionClosed)))
}

// dialer makes a connection that closes with the session, which frees whoever is
// stuck on it.
type dialer struct {
	session *session
	err     error
}

func (d *dialer) Dial(network, address string) (conn net.Conn, err error) {
	defer func() { d.err = err }()
	s := d.session
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(s.ctx, lookupTimeout)
	defer cancel()
	hosts, err := s.config.resolver.LookupHost(ctx, host)
	if err != nil {
		return nil, err
	}
	// A name may stand for several servers, and the first may be the one that is cut off.
	rand.Shuffle(len(hosts), func(i, j int) { hosts[i], hosts[j] = hosts[j], hosts[i] })
	each := net.Dialer{Timeout: s.beats(patienceBeats)}
	for _, host := range hosts {
		if conn, err = each.DialContext(s.ctx, network, net.JoinHostPort(host, port)); err == nil {
			context.AfterFunc(s.ctx, func() { conn.Close() })
			break
		}
	}
	return conn, err
}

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
