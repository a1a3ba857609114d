package cli

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"cached/proto"

	"cached/internal/base/wake"
)

// A host may fail to log in failedLoginBurst times at once. After that its
// failures are answered one every failedLoginInterval. Its good logins wait for
// a turn too, but never for longer than maxLoginDelay.
const (
	failedLoginBurst    = 10
	failedLoginInterval = 250 * time.Millisecond
	// maxLoginDelay is below the 5 s that varnishadm allows for a login.
	maxLoginDelay = 3 * time.Second
)

// maxTrackedHosts bounds the memory that failed logins can take.
const maxTrackedHosts = 4096

// loginLimiter paces the logins of hosts that keep failing. It delays them
// instead of refusing, because on loopback one misconfigured client shares its
// address with all the others.
type loginLimiter struct {
	mu sync.Mutex
	// forgiven holds when each host's failures will all have expired; each
	// failure moves that one interval further off.
	forgiven map[netip.Prefix]time.Time
	swept    time.Time
}

// hostOf returns the addresses that count as one host with a peer's. An IPv6
// host can choose among a whole /64.
func hostOf(peer string) netip.Prefix {
	parsed, _ := netip.ParseAddrPort(peer) // peers without an address count as one
	address, bits := parsed.Addr().Unmap(), 32
	if address.Is6() {
		bits = 64
	}
	host, _ := address.Prefix(bits) // the length suits the address
	return host
}

// throttle waits until a peer may learn the outcome of an attempt, and records it.
// It returns false if the context ends first.
//
// Successes wait too, or the absence of a quick answer would give a failure
// away. Their wait is bounded, or a crowd of failures would take every turn. So
// whoever reads silence as failure still pays a connection and maxLoginDelay for
// each guess.
func (l *loginLimiter) throttle(ctx context.Context, peer string, succeeded bool) bool {
	host, latest := hostOf(peer), time.Now().Add(maxLoginDelay)
	for {
		wait := l.try(host, succeeded)
		if succeeded {
			wait = min(wait, time.Until(latest))
		}
		if wait <= 0 {
			return true
		}
		if !wake.Sleep(ctx, wait) {
			return false
		}
	}
}

// try records an attempt, or returns how long it must wait.
func (l *loginLimiter) try(host netip.Prefix, succeeded bool) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if now.Sub(l.swept) >= failedLoginInterval {
		l.swept = now
		maps.DeleteFunc(l.forgiven, func(_ netip.Prefix, at time.Time) bool { return !at.After(now) })
	}
	if _, tracked := l.forgiven[host]; !tracked && len(l.forgiven) >= maxTrackedHosts {
		host = netip.Prefix{} // the hosts that do not fit share one allowance
	}
	debt := max(l.forgiven[host].Sub(now), 0)
	if wait := debt - (failedLoginBurst-1)*failedLoginInterval; wait > 0 {
		return wait
	}
	if !succeeded {
		if l.forgiven == nil {
			l.forgiven = make(map[netip.Prefix]time.Time)
		}
		l.forgiven[host] = now.Add(debt + failedLoginInterval)
	}
	return 0
}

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
	proved, accepted := fullLogin(), err == nil && s.isDigest(response, secret)
	if !accepted {
		proved, accepted = s.credentialBehind(response)
	}
	// Both are logged before the wait, which the peer may not sit out.
	if err != nil {
		s.server.logs.unreadableSecret.write(slog.Any("error", err))
	} else if !accepted {
		attrs := []slog.Attr{slog.String("peer", s.peer)}
		if hint := s.newlineHint(response, secret); hint != "" {
			attrs = append(attrs, slog.String("hint", hint))
		}
		s.server.logs.failedLogin.write(attrs...)
	}
	switch waited := s.server.logins.throttle(ctx, s.peer, accepted); {
	case waited && !accepted && err != nil:
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err // an anonymous peer need not learn the path
		}
		return Errorf(proto.StatusCannot, "Cannot open secret file (%v)\n", err)
	case !waited || !accepted:
		return &Error{Status: proto.StatusClose}
	}

	if proved.Identity != s.login.Identity {
		s.keep(nil) // It was opened with other rights.
	}
	s.login = proved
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
