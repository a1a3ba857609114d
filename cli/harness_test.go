package cli_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"cached/cli"
	"cached/internal/test/watch"
	"cached/proto"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	secret  = "s3cret\n"
	unknown = "Unknown request.\nType 'help' for more info.\n"
)

// fixture is a server with a few commands, and a record of what it did.
type fixture struct {
	*cli.Server
	log, trace, panics watch.Transcript
	stopped            atomic.Bool
	limit, echoes      atomic.Int64
	waiting            chan context.Context // receives the context of each "wait"
	release            chan struct{}        // ends a "wait"
}

func newFixture(adjust ...func(*cli.Config)) *fixture {
	f := &fixture{waiting: make(chan context.Context, 1), release: make(chan struct{})}
	f.limit.Store(cli.DefaultReplyLimit)
	config := cli.Config{
		Commands:   f.commands(),
		Secret:     func() ([]byte, error) { return []byte(secret), nil },
		Banner:     func() string { return "welcome\n" },
		Running:    func() bool { return !f.stopped.Load() },
		ReplyLimit: func() int { return int(f.limit.Load()) },
		Trace:      func(_, record string) { _, _ = io.WriteString(&f.trace, record+"\n") },
		OnPanic:    func(report string) { _, _ = io.WriteString(&f.panics, report) },
		Logger:     slog.New(slog.NewTextHandler(&f.log, nil)),
	}
	for _, change := range adjust {
		change(&config)
	}
	f.Server = cli.NewServer(config)
	return f
}

func withoutSecret(config *cli.Config) { config.Secret = nil }

func (f *fixture) commands() []cli.Command {
	return []cli.Command{{
		Name: "echo", Syntax: "echo [-j] <word>...", Summary: "Repeat.", Doc: "Every word.",
		MinArgs: 1, MaxArgs: cli.Unlimited, JSONVersion: 3, NeedsEngine: true,
		Run: func(_ context.Context, call *cli.Call) error {
			f.echoes.Add(1)
			if !call.JSON {
				call.Printf("%s", strings.Join(call.Args, "|"))
				return nil
			}
			for _, word := range call.Args {
				call.Item(map[string]string{"word": word})
			}
			return nil
		},
	}, {
		Name: "fail", Syntax: "fail <text>", MinArgs: 1, MaxArgs: 1, Hidden: true,
		Run: func(_ context.Context, call *cli.Call) error {
			call.Printf("discarded")
			return errors.New(call.Args[0])
		},
	}, {
		Name: "panic", Syntax: "panic", Hidden: true,
		Run: func(context.Context, *cli.Call) error { panic("on purpose") },
	}, {
		Name: "wait", Syntax: "wait", Hidden: true,
		Run: func(ctx context.Context, _ *cli.Call) error {
			f.waiting <- ctx
			select {
			case <-f.release:
				return nil
			case <-ctx.Done():
				return cli.Errorf(proto.StatusCannot, "cancelled")
			}
		},
	}}
}

// background runs serve until the test ends or stop is called.
func background(t *testing.T, serve func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { serve(ctx) })
	stop = func() { cancel(); serving.Wait() }
	t.Cleanup(stop)
	return stop
}

func listen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

func (f *fixture) serve(t *testing.T) (address string) {
	listener := listen(t)
	background(t, func(ctx context.Context) { f.Serve(ctx, listener) })
	return listener.Addr().String()
}

// peer speaks raw bytes to a server.
type peer struct {
	net.Conn
	t        *testing.T
	greeting proto.Reply
}

func greet(t *testing.T, conn net.Conn) *peer {
	t.Helper()
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(5 * time.Minute))
	p := &peer{Conn: conn, t: t}
	p.greeting = p.read()
	return p
}

func dial(t *testing.T, address string) *peer {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	return greet(t, conn)
}

func (p *peer) digest(secret string) string {
	return proto.Digest(p.greeting.Body[:proto.ChallengeSize], []byte(secret))
}

func (p *peer) login() *peer {
	p.t.Helper()
	p.expect("auth "+p.digest(secret), proto.StatusOK, "welcome\n")
	return p
}

func (p *peer) write(text string) {
	p.t.Helper()
	if _, err := io.WriteString(p, text); err != nil {
		p.t.Fatal(err)
	}
}

func (p *peer) read() proto.Reply {
	p.t.Helper()
	reply, err := proto.ReadReply(p)
	if err != nil {
		p.t.Fatal(err)
	}
	return reply
}

func (p *peer) ask(line string) proto.Reply {
	p.t.Helper()
	p.write(line + "\n")
	return p.read()
}

func (p *peer) expect(line string, status proto.Status, body string) {
	p.t.Helper()
	if got := p.ask(line); got.Status != status || got.Body != body {
		p.t.Errorf("%.80q: got %d %q, want %d %q", line, got.Status, got.Body, status, body)
	}
}

func (p *peer) expectClosed() {
	p.t.Helper()
	if reply, err := proto.ReadReply(p); !errors.Is(err, io.EOF) {
		p.t.Errorf("got %v, %v; want the connection closed", reply, err)
	}
	p.Close()
}

// pipeListener accepts in-memory connections, which work under a fake clock.
type pipeListener struct {
	net.Listener
	conns    chan net.Conn
	closed   chan struct{}
	once     sync.Once
	failures chan error // what Accept returns instead of a connection
}

func (f *fixture) listenOnPipes(t *testing.T) *pipeListener {
	l := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{}), failures: make(chan error)}
	background(t, func(ctx context.Context) { f.Serve(ctx, l) })
	return l
}

func (f *fixture) servePipes(t *testing.T) (connect func() *peer) {
	l := f.listenOnPipes(t)
	return func() *peer { return l.connect(t, "192.0.2.1") }
}

// connect makes a pipe that claims to come from host.
func (l *pipeListener) connect(t *testing.T, host string) *peer {
	client, server := net.Pipe()
	l.conns <- addressedConn{server, &net.TCPAddr{IP: net.ParseIP(host), Port: 1234}}
	return greet(t, client)
}

type addressedConn struct {
	net.Conn
	remote net.Addr
}

func (c addressedConn) RemoteAddr() net.Addr { return c.remote }

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case err := <-l.failures:
		return nil, err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}
