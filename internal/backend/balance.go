package backend

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"cached/internal/observe/stats"
)

const (
	// maxFailures is how many bad responses in a row set an address aside. One is
	// not enough, or a visitor with a broken URL could steer everyone's requests.
	maxFailures = 3
	// An address is set aside for minAside, and for twice as long after each trial, up to maxAside.
	minAside = time.Second
	maxAside = time.Minute
	// asideLogInterval paces the log for an address that comes and goes.
	asideLogInterval = time.Minute
)

// fault is what fetches have found wrong with an address, the least grave first.
type fault int

const (
	inService   fault = iota
	failing           // it takes connections, but its responses are missing, late or errors
	unreachable       // it gives no connection
)

// standing is what fetches have shown of an address. One with a fault is set aside: it
// gets a fetch only as a trial, or if no other is better. So a wrong guess costs no request.
type standing struct {
	fault    fault
	cause    string
	failures int           // bad responses in a row
	period   time.Duration // between trials
	until    time.Time     // of the next trial

	logged   bool // the log says that it is set aside
	loggedAt time.Time
}

// candidates returns the addresses that the probe allows. If it allows none, the
// backend is in use by backend.set_health, and that goes for all.
func (b *Backend) candidates(avoid netip.AddrPort) []*address {
	addrs := b.pool.addresses()
	if b.prober != nil {
		if healthy := *b.prober.healthy.Load(); len(healthy) > 0 {
			addrs = healthy
		}
	}
	if avoid.IsValid() && len(addrs) > 1 {
		return slices.DeleteFunc(slices.Clone(addrs), func(a *address) bool { return a.AddrPort == avoid })
	}
	return addrs
}

// rank orders addresses for a fetch, the best first.
type rank struct {
	fault       fault
	otherFamily int // both families usually lead to the same machines, so one is enough
	waiting     int32
	lastTurn    uint64
}

// rank is called with pool.mu held.
func (a *address) rank(preferIPv6 bool) rank {
	r := rank{fault: a.fault, waiting: a.waiting.Load(), lastTurn: a.lastTurn}
	if a.is6() != preferIPv6 {
		r.otherFamily = 1
	}
	return r
}

// compare puts waiting before turns, so an address that hangs stops getting
// fetches long before the first of them times out.
func (r rank) compare(s rank) int {
	return cmp.Or(cmp.Compare(r.fault, s.fault), cmp.Compare(r.otherFamily, s.otherFamily),
		cmp.Compare(r.waiting, s.waiting), cmp.Compare(r.lastTurn, s.lastTurn))
}

// isDue reports whether an address that is set aside should get a trial. A request that
// cannot be repeated is risked only if no other has come for a long time.
func (a *address) isDue(repeatable bool) bool {
	if a.fault == inService || a.waiting.Load() > 0 {
		return false
	}
	overdue := time.Since(a.until)
	return overdue >= 0 && repeatable || overdue >= maxAside
}

// choose returns the address for a fetch, and counts that as waiting for it.
func (p *pool) choose(addrs []*address, repeatable bool) (chosen *address, onTrial bool) {
	if len(addrs) == 1 {
		addrs[0].waiting.Add(1)
		return addrs[0], false
	}
	preferIPv6 := p.params.Values().PreferIPv6
	p.mu.Lock()
	defer p.mu.Unlock()
	var best rank
	for _, a := range addrs {
		r, due := a.rank(preferIPv6), a.isDue(repeatable)
		if due {
			r.fault = inService
		}
		if chosen == nil || r.compare(best) < 0 {
			chosen, onTrial, best = a, due, r
		}
	}
	p.turns++
	chosen.lastTurn = p.turns
	chosen.waiting.Add(1)
	if onTrial {
		chosen.period = min(2*chosen.period, maxAside)
		chosen.until = time.Now().Add(chosen.period)
	}
	return chosen, onTrial
}

// dialOrder returns first and then the others of addrs, by rank.
func (p *pool) dialOrder(first *address, addrs []*address) []*address {
	if len(addrs) == 1 {
		return addrs
	}
	preferIPv6 := p.params.Values().PreferIPv6
	ranks, order := make(map[*address]rank, len(addrs)), []*address{first}
	p.mu.Lock()
	for _, a := range addrs {
		if a != first {
			ranks[a], order = a.rank(preferIPv6), append(order, a)
		}
	}
	p.mu.Unlock()
	slices.SortStableFunc(order[1:], func(x, y *address) int { return ranks[x].compare(ranks[y]) })

	// A whole family may be cut off, so the other one comes no later than third.
	if i := slices.IndexFunc(order, func(a *address) bool { return a.is6() != first.is6() }); i > 2 {
		other := order[i]
		order = slices.Insert(slices.Delete(order, i, i+1), 2, other)
	}
	return order
}

// noteDial takes in how the addresses did in opening conn, which may be nil.
func (b *Backend) noteDial(conn *Conn, misses []miss) {
	if conn != nil {
		b.noteRecovery(conn.address, unreachable)
	}
	for _, m := range misses {
		if _, held := errors.AsType[heldDownError](m.err); !held && !b.pool.isUnserved(m.address) {
			b.pool.refreshSoon()
		}
		switch {
		case errors.Is(m.err, errOutrun):
			b.noteFault(m.address, unreachable, m.err.Error())
		case !lacksDescriptor(m.err):
			b.noteFault(m.address, unreachable, "errno "+describe(m.err))
		}
	}
}

// noteFault counts a failure against an address, and sets it aside if that is enough.
func (b *Backend) noteFault(a *address, f fault, cause string) {
	p := b.pool
	if len(p.addresses()) == 1 {
		return
	}
	unserved := p.isUnserved(a)
	// With nothing to take its place, the failed fetches are the news.
	isNews := !unserved && b.hasAlternative(a)

	p.mu.Lock()
	a.failures++
	wasInService := a.fault == inService
	if wasInService && f == failing && a.failures < maxFailures {
		p.mu.Unlock()
		return
	}
	now := time.Now()
	a.fault, a.cause, a.period = f, cause, max(a.period, minAside)
	a.until = now.Add(a.period)
	say := isNews && !a.logged && now.Sub(a.loggedAt) >= asideLogInterval
	if say {
		a.logged, a.loggedAt = true, now
	}
	if wasInService {
		p.countAddresses()
	}
	p.mu.Unlock()

	if wasInService && !unserved {
		b.counters.Load().Inc(stats.VBESetAside)
	}
	if say {
		b.env.Logger.Warn("an address of a backend is set aside", "backend", b.fullName(), "address", a.String(), "cause", cause)
	}
}

// noteAnswer takes in a good response.
func (b *Backend) noteAnswer(a *address) { b.noteRecovery(a, failing) }

// noteRecovery puts an address back in service if it has disproved its fault. A new
// connection disproves unreachable, and a response either fault.
func (b *Backend) noteRecovery(a *address, disproved fault) {
	p := b.pool
	p.mu.Lock()
	if disproved == failing {
		a.failures = 0
	}
	if a.fault == inService || a.fault == failing && disproved == unreachable {
		p.mu.Unlock()
		return
	}
	// If all were set aside, they had one cause, such as a database that was down. The
	// others get their trial at once, or the first to return would bear the whole load.
	if !slices.ContainsFunc(p.addresses(), func(other *address) bool { return other.fault == inService && other.is6() == a.is6() }) {
		for _, other := range p.addresses() {
			other.until = time.Time{}
		}
	}
	say := a.logged
	a.standing = standing{loggedAt: a.loggedAt}
	p.countAddresses()
	p.mu.Unlock()
	if say {
		b.env.Logger.Info("an address of a backend is back", "backend", b.fullName(), "address", a.String())
	}
}

// hasAlternative reports whether an address other than a is in service. One of the other
// family counts only if the origin is known to listen there.
func (b *Backend) hasAlternative(a *address) bool {
	addrs := b.candidates(netip.AddrPort{})
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	return slices.ContainsFunc(addrs, func(other *address) bool {
		return other != a && other.fault == inService && (other.is6() == a.is6() || other.listens.Load())
	})
}

// faultOf returns why an address is set aside, or "".
func (p *pool) faultOf(a *address) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return a.cause
}

// tryAgainNow makes an address that is set aside due for its trial.
func (p *pool) tryAgainNow(a *address) {
	p.mu.Lock()
	defer p.mu.Unlock()
	a.until = time.Time{}
}

func (b *Backend) fullName() string { return b.env.VCL + "." + b.config.Name }
