package cli

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"io/fs"
	"log/slog"
	"slices"
	"strings"

	"cached/proto"
)

func newChallenge() string {
	// The modulo's slight bias still leaves about 150 bits of entropy.
	letters := make([]byte, proto.ChallengeSize)
	rand.Read(letters)
	for i, random := range letters {
		letters[i] = 'a' + random%26
	}
	return string(letters)
}

func auth(ctx context.Context, call *Call) error {
	s, response := call.session, call.Args[0]
	config := &s.server.config
	if config.Secret == nil {
		return &Error{proto.StatusCannot, "Secret file not configured\n"}
	}
	secret, err := config.Secret()
	if err != nil {
		s.server.logs.unreadableSecret.write(slog.Any("error", err))
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err // an anonymous peer need not learn the path
		}
		return Errorf(proto.StatusCannot, "Cannot open secret file (%v)\n", err)
	}

	accepted := s.isDigest(response, secret)
	if !accepted { // logged before the wait, which the peer may not sit out
		attrs := []slog.Attr{slog.String("peer", s.peer)}
		if hint := s.newlineHint(response, secret); hint != "" {
			attrs = append(attrs, slog.String("hint", hint))
		}
		s.server.logs.failedLogin.write(attrs...)
	}
	waited := s.server.logins.throttle(ctx, s.peer, accepted)
	if !waited || !accepted {
		return &Error{Status: proto.StatusClose}
	}

	if !s.loggedIn {
		s.loggedIn = true
		s.onLogin()
	}
	return banner(ctx, call)
}

func (s *session) isDigest(response string, secret []byte) bool {
	want := proto.Digest(s.challenge, secret)
	return subtle.ConstantTimeCompare([]byte(strings.ToLower(response)), []byte(want)) == 1
}

// newlineHint explains the commonest failed login: a secret pasted into a
// client's settings with one line ending too few or too many.
func (s *session) newlineHint(response string, secret []byte) string {
	switch {
	case s.isDigest(response, bytes.TrimRight(secret, "\r\n")):
		return "the client's secret lacks the final newline that the secret file has"
	case s.isDigest(response, slices.Concat(secret, []byte("\n"))):
		return "the client's secret has a final newline that the secret file lacks"
	}
	return ""
}
