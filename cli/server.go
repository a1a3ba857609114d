// Package cli is the admin server: it speaks the protocol of package proto over
// listeners, streams, outgoing connections and script files, checks logins, and
// runs the commands of a table.
//
// The server itself provides auth, banner, exit, help, ping and quit. Until a peer
// has logged in, none of the table's commands exists for it. Then it may run those
// that its [Scope] allows. A server for another protocol gets the same checks from [Server.Admit].
//
// Each connection runs its commands one at a time, in order. Connections run
// concurrently, so commands and the callbacks in [Config] do their own locking;
// the server holds no lock while it calls them, and never two at once. The table
// never changes after [NewServer]. Every way of serving takes a context, and
// returns once that has ended and the commands under way have returned.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/escape"
	"cached/internal/base/textfile"
	"cached/internal/base/wake"
	"cached/memory"
	"cached/proto"
)

// Limits on network peers. Package proto states those on a request's size.
const (
	// maxConnections is the most connections that all listeners hold at once.
	// Past it, the oldest that has not logged in gives way.
	maxConnections = 4096
	// loginTimeout is how long an accepted connection may stay anonymous.
	loginTimeout = 30 * time.Second
	// writeTimeout is how long a peer may take to read one reply.
	writeTimeout = time.Minute
	// defaultReplyLimit is the longest reply body, unless Config says otherwise.
	defaultReplyLimit = 16 << 20
)

// The pause after a failure to accept or to dial doubles within these bounds.
const (
	minRetry       = 100 * time.Millisecond
	maxAcceptRetry = time.Second
	maxDialRetry   = 10 * time.Second
)

// Config describes a server. Every field is optional.
type Config struct {
	// Commands is the table, apart from the built-in commands.
	Commands []Command
	// Secret returns the shared secret. It is called at every login, so that
	// the secret can be rotated. If it is nil, nobody needs to log in.
	Secret func() ([]byte, error)
	// Credentials are further secrets, each under a name of its own. Without
	// Secret they serve only [Server.Admit].
	Credentials []Credential
	// Banner returns the text that welcomes a peer.
	Banner func() string
	// Running reports whether the cache is started.
	// See [Command.NeedsEngine].
	Running func() bool
	// TerseRefusals words the reply to a malformed request as Varnish 8.0 does, without "Unknown request".
	TerseRefusals bool
	// ReplyLimit returns the longest reply body in bytes: Varnish's cli_limit.
	ReplyLimit func() int
	// Memory returns the budget that long requests and replies are charged to.
	Memory func() *memory.Budget
	// Trace receives "Rd <line>" before each command of a logged-in peer, and
	// "Wr <status> <length> <body>" after it. Logins are left out, and long texts cut short.
	Trace func(peer, record string)
	// OnPanic receives the report of a command or a session that panicked.
	OnPanic func(report string)
	// Logger receives failed logins and other trouble with connections.
	Logger *slog.Logger
}

// Server runs admin commands for any number of peers.
type Server struct {
	config      Config
	commands    []Command // sorted by name
	credentials []*credential
	logins      loginLimiter
	conns       connLimiter
	logs        logs
	course      atomic.Pointer[course]
	overdraft   chan struct{} // full while a charge exceeds the share
}

// NewServer returns a server for config. It panics if two commands have the
// same name.
func NewServer(config Config) *Server {
	if config.Banner == nil {
		config.Banner = func() string { return "" }
	}
	if config.Running == nil {
		config.Running = func() bool { return true }
	}
	if config.ReplyLimit == nil {
		config.ReplyLimit = func() int { return defaultReplyLimit }
	}
	if config.Memory == nil {
		config.Memory = func() *memory.Budget { return memory.New(0) }
	}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	s := &Server{config: config, overdraft: make(chan struct{}, 1), logs: newLogs(config.Logger), commands: slices.Concat(builtins(), config.Commands)}
	for _, c := range config.Credentials {
		s.credentials = append(s.credentials, &credential{Credential: c})
	}
	s.Resume()
	slices.SortFunc(s.commands, func(a, b Command) int { return strings.Compare(a.Name, b.Name) })
	for i, command := range s.commands[1:] {
		if command.Name == s.commands[i].Name {
			panic("cli: two commands are named " + command.Name)
		}
	}
	return s
}

// Commands returns the whole table, built-in commands included, sorted by name.
func (s *Server) Commands() []Command { return slices.Clone(s.commands) }

// lookUp returns the named command, or nil.
func (s *Server) lookUp(name string) *Command {
	i, found := slices.BinarySearchFunc(s.commands, name, func(c Command, name string) int {
		return strings.Compare(c.Name, name)
	})
	if !found {
		return nil
	}
	return &s.commands[i]
}

// Serve accepts connections until the context ends or the listener is closed.
// A listener may yield connections of [crypto/tls]. At the end Serve closes both the
// listener and the connections, but see [Server.HandOver].
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	var connections sync.WaitGroup
	defer connections.Wait()
	defer listener.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(ctx, func() { listener.Close() })()

	for pause := minRetry; ctx.Err() == nil; {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			if s.course.Load().pass != nil {
				connections.Wait()
			}
			return
		}
		if err != nil {
			// Most likely out of file descriptors, which passes.
			s.config.Logger.Warn("cannot accept an admin connection", "error", err)
			s.conns.evictIdle()
			wake.Sleep(ctx, pause)
			pause = min(2*pause, maxAcceptRetry)
			continue
		}
		pause = minRetry
		s.accept(ctx, conn, nil, &connections)
	}
}

// DialOut connects to a TCP address and serves whoever answers, as varnishd -M
// does. It dials again whenever that fails or ends, until the context ends.
func (s *Server) DialOut(ctx context.Context, address string) {
	dialer := net.Dialer{Timeout: maxDialRetry}
	for pause := minRetry; ctx.Err() == nil; pause = min(2*pause, maxDialRetry) {
		conn, err := dialer.DialContext(ctx, "tcp", address)
		if err == nil {
			// No login deadline: the operator chose this peer, which may be
			// slow to take the connection off its backlog.
			s.serveConn(ctx, conn, s.newRemoteSession(conn))
			pause = minRetry
		} else if ctx.Err() == nil {
			s.config.Logger.Warn("cannot reach the admin master", "address", address, "error", err)
		}
		wake.Sleep(ctx, pause)
	}
}

// ServeStream serves a peer that needs no login, as varnishd -d does on its
// standard input and output. It returns nil after quit, at the end of the input
// or when the context ends. It may leave one Read of in pending.
func (s *Server) ServeStream(ctx context.Context, in io.Reader, out io.Writer) error {
	session := s.newSession("console", true)
	err := session.serve(ctx, textfile.NewReader(in), func(reply proto.Reply) error { return proto.WriteReply(out, reply) })
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || ctx.Err() != nil {
		return nil
	}
	return err
}

// RunScript runs a file of commands with no login, as varnishd -I does, and
// writes a transcript to echo. The script ends at quit, or with an error at the
// first command that fails, unless its line starts with "-".
func (s *Server) RunScript(ctx context.Context, script io.Reader, echo io.Writer) error {
	// The transcript is a courtesy: failing to write it does not stop the script.
	session := s.newSession("script", true)
	defer session.keep(nil)
	fmt.Fprintln(echo, "BEGIN of -I file processing")
	_ = proto.WriteReply(echo, session.greeting())
	for requests := proto.NewScriptReader(script); !session.closing; {
		if err := ctx.Err(); err != nil {
			return err
		}
		request, err := requests.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return fmt.Errorf("-I file: %w", err)
		}
		if request.Sensitive() {
			request.Line = "auth (hidden)"
		}
		fmt.Fprintf(echo, "> %s\n", escape.Line(request.Line))
		reply := session.answer(ctx, request)
		if !reply.Status.Succeeded() && !request.Optional && !request.Quits() {
			return fmt.Errorf("-I file CLI command failed (%d)\n%s", reply.Status, reply.Body)
		}
		_ = proto.WriteReply(echo, reply)
	}
	fmt.Fprintln(echo, "END of -I file processing")
	return nil
}

// Run answers one command of the program's own, which needs no login.
func (s *Server) Run(ctx context.Context, peer string, words ...string) proto.Reply {
	session := s.newSession(peer, true)
	defer session.keep(nil)
	return session.answer(ctx, proto.Request{Line: proto.Join(words...), Words: words})
}
