package cli

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"io/fs"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"cached/proto"
)

// A host may fail to log in FailedLoginBurst times at once. After that its
// attempts, right or wrong, are checked one every FailedLoginInterval for as
// long as they keep failing.
const (
	FailedLoginBurst    = 10
	FailedLoginInterval = 250 * time.Millisecond
)

// maxTrackedHosts bounds the memory that failed logins can take.
const maxTrackedHosts = 4096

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
		config.Logger.Error("cannot read the admin secret", "error", err)
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err // a stranger need not learn the path
		}
		return Errorf(proto.StatusCannot, "Cannot open secret file (%v)\n", err)
	}

	host, _, _ := net.SplitHostPort(s.peer)
	accepted := s.isDigest(response, secret)
	if !s.server.logins.admit(ctx, host, accepted) {
		return &Error{Status: proto.StatusClose}
	}
	if !accepted {
		logger := config.Logger.With("peer", s.peer)
		if hint := s.newlineHint(response, secret); hint != "" {
			logger = logger.With("hint", hint)
		}
		logger.Warn("admin authentication failed")
		return &Error{Status: proto.StatusClose}
	}

	s.loggedIn = true
	if s.loginDeadline != nil {
		s.loginDeadline.Stop()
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

// loginLimiter paces the logins of hosts that keep failing. It delays them
// instead of refusing, because on loopback one misconfigured client shares its
// address with all the others.
type loginLimiter struct {
	mu sync.Mutex
	// forgiven holds when each host's failures will all have expired; each
	// failure moves that one interval further off.
	forgiven map[string]time.Time
}

// admit waits until host may learn the outcome of an attempt, and records it.
// Successes wait too, or the absence of a quick answer would give a failure
// away. It returns false if the context ends first.
func (l *loginLimiter) admit(ctx context.Context, host string, succeeded bool) bool {
	for {
		wait := l.try(host, succeeded)
		if wait <= 0 {
			return true
		}
		if sleep(ctx, wait); ctx.Err() != nil {
			return false
		}
	}
}

// try records an attempt, or returns how long it must wait.
func (l *loginLimiter) try(host string, succeeded bool) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if _, tracked := l.forgiven[host]; !tracked && len(l.forgiven) >= maxTrackedHosts {
		maps.DeleteFunc(l.forgiven, func(_ string, at time.Time) bool { return !at.After(now) })
		if len(l.forgiven) >= maxTrackedHosts {
			host = "" // the hosts that do not fit share one allowance
		}
	}
	debt := max(l.forgiven[host].Sub(now), 0)
	if wait := debt - (FailedLoginBurst-1)*FailedLoginInterval; wait > 0 {
		return wait
	}
	if !succeeded {
		if l.forgiven == nil {
			l.forgiven = make(map[string]time.Time)
		}
		l.forgiven[host] = now.Add(debt + FailedLoginInterval)
	}
	return 0
}
