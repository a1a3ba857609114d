package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"

	"cached/internal/base/escape"
	"cached/internal/base/panics"
	"cached/proto"
)

// Clients match on these texts, so they are Varnish's.
const (
	unknownRequest = "Unknown request.\nType 'help' for more info.\n"
	notRunning     = "Unknown request in manager process (child not running).\nType 'help' for more info."
)

// ErrNotRunning is the failure of a command that needs the engine while it is stopped.
var ErrNotRunning error = &Error{proto.StatusUnknown, notRunning}

// maxTrace bounds the copy of a request or a reply that [Config.Trace] gets.
const maxTrace = 64 << 10

// A session is the state of one peer. Only that peer's goroutine touches it.
type session struct {
	server    *Server
	peer      string
	challenge string
	onLogin   func()  // set unless the peer starts out logged in
	remote    bool    // the peer is on the network, not the daemon's own console or script
	speaksCLI bool    // the peer has named a command, so it speaks this protocol
	charge    *charge // nil unless the peer is remote
	// movable is the connection if it was accepted, and so can be handed over. One
	// that has been was greeted elsewhere, and may bring bytes that were read there.
	movable  net.Conn
	greeted  bool
	unread   []byte
	loggedIn bool
	login    login     // counts once loggedIn is set
	again    bool      // the reply in hand is not to be sent: see ErrAgain
	closing  bool      // the reply in hand is the last
	kept     io.Closer // see Call.Keep
}

func (s *session) keep(kept io.Closer) {
	if s.kept != nil {
		_ = s.kept.Close() // Nobody is there to tell.
	}
	s.kept = kept
}

func (s *Server) newSession(peer string, loggedIn bool) *session {
	return &session{server: s, peer: peer, challenge: newChallenge(), loggedIn: loggedIn, login: fullLogin()}
}

func (s *session) greeting() proto.Reply {
	if s.loggedIn {
		return proto.Reply{Status: proto.StatusOK, Body: s.server.config.Banner()}
	}
	return proto.Reply{Status: proto.StatusAuth, Body: s.challenge + "\n\nAuthentication required.\n"}
}

// sees reports whether a command exists for this peer at this moment.
func (s *session) sees(c *Command) bool {
	return (s.loggedIn || c.beforeLogin) && (!c.NeedsEngine || s.server.config.Running())
}

// offers reports whether help lists a command for this peer.
func (s *session) offers(c *Command) bool { return s.sees(c) && s.login.Scope.Allows(c.Scope) }

// find returns the named command, or nil if the peer sees none.
func (s *session) find(name string) *Command {
	if c := s.server.lookUp(name); c != nil && s.sees(c) {
		return c
	}
	return nil
}

// answer runs one request, and decides whether the session goes on.
func (s *session) answer(ctx context.Context, request proto.Request) proto.Reply {
	if !s.server.stands(s.login) {
		s.closing = true
		return proto.Reply{Status: proto.StatusClose, Body: fmt.Sprintf("Not run: the credential %s was replaced or removed. Log in again.\n", s.login.Name)}
	}
	// A peer that has not logged in could be typing its secret, or flooding the log.
	trace := s.server.config.Trace
	command := s.server.lookUp(request.Name())
	traced := trace != nil && s.loggedIn && !request.Sensitive() && (command == nil || !command.Untraced)
	if traced {
		trace(s.peer, "Rd "+request.Line[:min(len(request.Line), maxTrace)])
	}
	call := &Call{Peer: s.peer, Identity: s.login.Identity, session: s, limit: min(max(s.server.config.ReplyLimit(), minReplyLimit), proto.MaxBody)}
	err := s.dispatch(ctx, request, call)
	s.again = s.movable != nil && errors.Is(err, ErrAgain)
	reply := call.reply(err)
	if reply.Status == proto.StatusTruncated {
		s.server.logs.truncated.write(slog.String("command", request.Name()), slog.Int("cli_limit", call.limit))
	}
	if traced {
		trace(s.peer, fmt.Sprintf("Wr %03d %d %s", reply.Status, len(reply.Body), reply.Body[:min(len(reply.Body), maxTrace)]))
	}
	if reply.Status == proto.StatusClose || !s.loggedIn && !reply.Status.Succeeded() {
		s.closing = true
	}
	return reply
}

// dispatch runs a request, unless its form is wrong or it holds a typo.
func (s *session) dispatch(ctx context.Context, request proto.Request, call *Call) error {
	command, refusal := s.prepare(request, call)
	var typo error
	if !request.Sensitive() && (command == nil || !command.TakesSource) {
		typo = request.Typo()
	}
	switch {
	case refusal != nil && typo != nil:
		// Clients match on the start of the text, so the cause comes after it.
		return Errorf(refusal.Status, "%s\nHint: %v.\n", strings.TrimSuffix(refusal.Text, "\n"), typo)
	case refusal != nil:
		return refusal
	case typo != nil:
		return Errorf(proto.StatusBadArgument, "Not run: %v.\n", typo)
	}
	if command.LongReply {
		if err := s.charge.grow(scratchSize); err != nil {
			return Errorf(proto.StatusCannot, "Not run: %v.\n", err)
		}
	}
	return s.run(ctx, command, call)
}

// prepare finds a request's command and fills in the call. It checks in
// Varnish's order: syntax, name, JSON support, arity. The scope comes after the name.
func (s *session) prepare(request proto.Request, call *Call) (*Command, *Error) {
	switch {
	case errors.Is(request.Err, proto.ErrTooManyWords):
		return nil, &Error{proto.StatusSyntax, fmt.Sprintf("%sSyntax Error: %v: the limit is %d\n", s.preamble(), request.Err, proto.MaxWords)}
	case request.Err != nil:
		return nil, &Error{proto.StatusSyntax, fmt.Sprintf("%sSyntax Error: %v\n", s.preamble(), request.Err)}
	case len(request.Words) == 0:
		return nil, &Error{proto.StatusSyntax, s.preamble() + "Empty CLI command.\n"}
	}
	command := s.find(request.Name())
	if command == nil {
		return nil, &Error{proto.StatusUnknown, s.explainUnknown(request.Name())}
	}
	if refusal := s.login.refuse(command.Name, command.Scope); refusal != nil {
		return command, refusal
	}

	call.Args, call.Echo, call.version = request.Words[1:], request.Words, command.JSONVersion
	if len(call.Args) > 0 && call.Args[0] == "-j" {
		call.Args, call.JSON = call.Args[1:], true
	}
	mistake := call.takeFlags(command)
	call.JSON = call.JSON || call.Has("-j")
	switch {
	case call.JSON && command.JSONVersion == 0:
		return command, &Error{proto.StatusUnimplemented, "JSON unimplemented\n"}
	case command.Options != nil && mistake != "":
		// Varnish has no command with options, so its order need not hold.
		return command, &Error{proto.StatusBadArgument, mistake}
	case len(call.Args) < command.MinArgs:
		return command, &Error{proto.StatusTooFew, "Too few parameters\n"}
	case command.MaxArgs != Unlimited && len(call.Args) > command.MaxArgs:
		return command, &Error{proto.StatusTooMany, "Too many parameters\n" + mistake}
	case mistake != "":
		return command, &Error{proto.StatusBadArgument, mistake}
	}
	return command, nil
}

func explainFlag(command *Command, flag string) string {
	if flag == "-j" && command.JSONVersion != 0 {
		return "-j must come first\n"
	}
	return fmt.Sprintf("Unknown flag %.80s. If it is not a flag, put -- before it.\nUsage: %s\n", escape.Line(flag), command.Syntax)
}

// preamble starts the reply to a request that cannot be read.
func (s *session) preamble() string {
	if s.server.config.TerseRefusals {
		return ""
	}
	return unknownRequest
}

func (s *session) explainUnknown(name string) string {
	switch {
	case s.server.config.TerseRefusals && (name == "" || name[0] < 'a' || name[0] > 'z'):
		return "All commands are in lower-case.\n"
	case name == "":
		return unknownRequest
	case 'A' <= name[0] && name[0] <= 'Z':
		return unknownRequest + "all commands are in lower-case.\n"
	case 'a' <= name[0] && name[0] <= 'z' && s.loggedIn && !s.server.config.Running():
		return notRunning
	}
	return unknownRequest
}

// run calls a command's handler. A panic costs a network peer its connection.
// The console carries on, because its end would stop the daemon.
func (s *session) run(ctx context.Context, command *Command, call *Call) (err error) {
	defer func() {
		if panics.Reporter(s.server.config.OnPanic).Recovered("admin command "+command.Name, recover()) == nil {
			return
		}
		s.closing = s.remote
		err = Errorf(proto.StatusComms, "CLI communication error\n%s failed with an internal error.\n", command.Name)
	}()
	return command.Run(ctx, call)
}
