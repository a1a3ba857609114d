package cli

import (
	"context"
	"maps"
	"net/netip"
	"sync"
	"time"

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
