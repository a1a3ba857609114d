package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
	"unicode"

	"cached/internal/base/escape"
	"cached/internal/base/textfile"
	"cached/internal/varnish/shm"
	"cached/internal/wire/endpoint"
	"cached/proto"
)

// minLoginTimeout applies to a lone server even under a shorter -t, as in varnishadm.
const minLoginTimeout = 5 * time.Second

// server is the connection to the daemon. Once that breaks, the next request
// makes a new one; the request that was under way is never sent again.
type server struct {
	// locate is asked for each connection, since a daemon that restarts picks
	// another port. It may wait for a daemon to appear.
	locate       func(wait time.Duration) (location, error)
	timeout      time.Duration // for an ordinary reply
	loginTimeout time.Duration
	tls          *tls.Config   // nil for a plain connection
	client       *proto.Client // nil while disconnected
	address      string
	abandoned    bool // the rest of the script is not for this server
}

// A userError is an error worded for the user, often exactly as varnishadm
// words it because scripts match on that.
type userError string

func (c userError) Error() string { return string(c) }

func userErrorf(format string, args ...any) error { return userError(fmt.Sprintf(format, args...)) }

const (
	// locatePoll is how often to look for a daemon that is still starting.
	locatePoll = 50 * time.Millisecond
	// publishWait is how long a daemon that has been found may take to name its admin port.
	publishWait = 2 * time.Second
)

// A location says where a daemon listens, and which file holds its secret.
type location struct {
	addresses []string
	secret    secretFile
}

// locateInstance reads what a local daemon, cached or Varnish, has published in
// its work directory. It waits up to wait for one to appear.
func locateInstance(name string, wait time.Duration) (location, error) {
	start := time.Now()
	args, err := shm.ReadArgs(name)
	for errors.Is(err, shm.ErrNotRunning) && time.Since(start) < wait {
		time.Sleep(locatePoll)
		args, err = shm.ReadArgs(name)
	}
	// Varnish publishes its directory a moment before its admin port.
	for found := time.Now(); err == nil && len(args.Admin) == 0 && time.Since(found) < min(wait, publishWait); {
		time.Sleep(locatePoll)
		args, err = shm.ReadArgs(name)
	}
	if err != nil {
		return location{}, userErrorf("Could not get hold of varnishd, is it running?\n%v", err)
	}
	if len(args.Admin) == 0 {
		return location{}, userError("No -T in shared memory")
	}
	where := location{secret: secretFile{name: args.Secret}}
	for _, address := range args.Admin {
		where.addresses = append(where.addresses, address.String())
	}
	return where, nil
}

// connect logs in at the first of the daemon's addresses that works, waiting up
// to wait for a local daemon to start.
func (s *server) connect(ctx context.Context, wait time.Duration) error {
	where, err := s.locate(wait)
	if err != nil {
		return err
	}
	var failures []error
	for _, address := range where.addresses {
		s.client, err = s.login(ctx, address, where.secret)
		if err == nil {
			s.address = address
			return nil
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

func (s *server) login(ctx context.Context, address string, file secretFile) (*proto.Client, error) {
	target, err := parseAddress(address)
	if err != nil {
		return nil, connectionFailed(address, err)
	}
	var secret []byte // once the daemon has asked for it
	readSecret := func() (_ []byte, err error) {
		secret, err = file.read()
		return secret, err
	}

	ctx, cancel := context.WithTimeout(ctx, s.loginTimeout)
	defer cancel()
	client, err := proto.DialTLS(ctx, net.JoinHostPort(target.Host, strconv.Itoa(int(target.Port))), s.tls, readSecret)
	if rejected, ok := errors.AsType[*proto.RejectedError](err); ok {
		return nil, userErrorf("Rejected %d\n%s%s", rejected.Status, escape.Lines(rejected.Body), explainRejection(rejected, file.name, secret))
	} else if errors.As(err, new(userError)) {
		return nil, err
	} else if err != nil {
		return nil, errors.Join(connectionFailed(address, err), s.hintAtTLS(err, secret != nil))
	}

	pong, err := client.Do(ctx, "ping")
	if err != nil || pong.Status != proto.StatusOK || !strings.Contains(pong.Body, "PONG") {
		client.Close()
		return nil, userError("No pong received from server")
	}
	return client, nil
}

// hintAtTLS points out a failure to connect that looks as if only one side spoke TLS, or returns nil.
func (s *server) hintAtTLS(err error, greeted bool) error {
	_, dialing := errors.AsType[*net.OpError](err)
	switch {
	case errors.As(err, new(tls.RecordHeaderError)):
		return userError("Hint: that port does not speak TLS.")
	case s.tls == nil && !greeted && !dialing && errors.Is(err, context.DeadlineExceeded):
		return userError("Hint: no greeting came. If that port speaks TLS, give --tls.")
	}
	return nil
}

// explainRejection says why a daemon hung up without a word after it was sent
// an answer to its challenge.
func explainRejection(rejected *proto.RejectedError, file string, secret []byte) string {
	if secret == nil || rejected.Status != proto.StatusClose || rejected.Body != "" {
		return ""
	}
	text := fmt.Sprintf("The secret in %s does not match the daemon's. The two files must be the same, byte for byte.", file)
	if decoded, _ := io.ReadAll(textfile.NewReader(bytes.NewReader(secret))); !bytes.Equal(decoded, secret) {
		return text + " This one was saved with a byte order mark, or as UTF-16."
	}
	switch ending := string(secret[len(bytes.TrimRightFunc(secret, unicode.IsSpace)):]); {
	case len(secret) == 0:
		return text + " This one is empty."
	case ending == "":
		return text + " This one has no final newline."
	case ending == "\n":
		return text + " This one ends in a newline."
	case ending == "\r\n":
		return text + " This one ends in CRLF."
	default:
		return text + fmt.Sprintf(" This one ends in the white space %.20q.", ending)
	}
}

func (s *server) disconnect() {
	if s.client != nil {
		s.client.Close()
		s.client = nil
	}
}

// send sends one request and waits up to timeout for its reply.
func (s *server) send(ctx context.Context, request string, timeout time.Duration) (proto.Reply, error) {
	if s.client == nil {
		if err := s.connect(ctx, 0); err != nil {
			return proto.Reply{}, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := s.client.Send(ctx, request)
	if err != nil || reply.Status == proto.StatusClose {
		s.disconnect()
	}
	switch {
	case err == nil:
		return reply, nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return reply, userErrorf("CLI communication error: no reply within %v. The command may still run; -t sets a longer wait.", timeout)
	}
	return reply, userErrorf("CLI communication error: the connection was lost (%s). The command may have run.", endpoint.Reason(err))
}

// query runs a command with a JSON reply, and returns the envelope's items.
func query[Item any](ctx context.Context, s *server, command string) ([]Item, error) {
	const prelude = 3 // version, request and time

	reply, err := s.send(ctx, command, s.timeout)
	if err != nil {
		return nil, err
	}
	if !reply.Status.Succeeded() {
		reason, _, _ := strings.Cut(reply.Body, "\n")
		return nil, fmt.Errorf("%q failed with error code %d: %s", command, reply.Status, escape.Line(reason))
	}
	var envelope []json.RawMessage
	if err := json.Unmarshal([]byte(reply.Body), &envelope); err != nil || len(envelope) < prelude {
		return nil, fmt.Errorf("the reply to %q is not a JSON envelope", command)
	}
	items := make([]Item, len(envelope)-prelude)
	for i := range items {
		if err := json.Unmarshal(envelope[prelude+i], &items[i]); err != nil {
			return nil, fmt.Errorf("the reply to %q: %w", command, err)
		}
	}
	return items, nil
}
