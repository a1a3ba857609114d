package backend

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

// prober runs a backend's probe on each of its addresses. The backend is healthy
// while one of them is.
type prober struct {
	*Probe
	backend *Backend
	sick    atomic.Bool
	healthy atomic.Pointer[[]*address] // never nil
	polling sync.WaitGroup

	mu       sync.Mutex
	targets  []*target // never empty
	running  bool
	changed  time.Time
	saidSick bool          // the daemon's log has the backend as sick
	settled  chan struct{} // closed, and then nil, once the health rests on more than .initial
}

// target is one address under the probe. While the host has no addresses, one target
// with none holds the verdict that the first will start from.
type target struct {
	verdict
	address  *address
	cancel   context.CancelFunc // nil unless it is being polled
	polls    uint               // results of its own
	message  string             // of the last of those
	saidSick bool
}

func newProber(b *Backend) *prober {
	p := &prober{Probe: b.config.Probe, backend: b}
	p.reset(b.knownHealth(), false)
	return p
}

func (p *prober) start() { p.reset(p.backend.knownHealth(), true) }

func (p *prober) stop() {
	p.reset(nil, false)
	p.polling.Wait()
}

// reset forgets every result but the initial ones, and starts from the known health, if that is not nil.
func (p *prober) reset(known *sharedHealth, running bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.settle()
	p.running = running
	addrs := p.backend.pool.addresses()
	if len(addrs) == 0 {
		addrs = []*address{nil}
	}
	var targets []*target
	for _, a := range addrs {
		v := known.verdictFor(a, p.Probe)
		targets = append(targets, &target{verdict: v, address: a, saidSick: v.sick && v.observed})
	}
	p.setTargets(targets)
	lead := p.lead()
	p.saidSick = lead.sick && lead.observed
	if known != nil {
		p.sick.Store(lead.sick)
		p.changed = known.changed
	}
	if running {
		p.settled = make(chan struct{})
	}
	var assumed outcome
	assumed.reached[happy] = p.Initial > 0
	p.conclude(lead, assumed)
}

// follow brings the targets in line with the pool's addresses.
func (p *prober) follow() {
	p.mu.Lock()
	defer p.mu.Unlock()
	addrs := p.backend.pool.addresses()
	if len(addrs) == 0 {
		p.settle() // There is nothing to wait for.
		return
	}
	start, isFirst := p.initialVerdict(), p.targets[0].address == nil
	if isFirst {
		start = p.targets[0].verdict
	}
	var targets []*target
	for _, a := range addrs {
		t := p.find(a)
		if t == nil {
			t = &target{verdict: start, address: a}
		}
		targets = append(targets, t)
	}
	p.setTargets(targets)
	if !p.sick.Load() {
		p.bridge()
	}
	p.conclude(nil, outcome{message: "its healthy addresses are gone"})
}

// bridge keeps a backend healthy whose healthy addresses have just gone, as when its
// container was replaced. Those that have not failed count as healthy until they do.
func (p *prober) bridge() {
	if !p.lead().sick {
		return
	}
	for _, t := range p.targets {
		if !t.failedLast() {
			t.sick, t.inherited = false, true
		}
	}
}

// setTargets stops polling the targets that go, and starts on the new ones.
func (p *prober) setTargets(targets []*target) {
	for _, t := range p.targets {
		if t.cancel != nil && !slices.Contains(targets, t) {
			t.cancel()
		}
	}
	p.targets = targets
	for _, t := range targets {
		if p.running && t.address != nil && t.cancel == nil {
			ctx, cancel := context.WithCancel(context.Background())
			t.cancel = cancel
			// Each has its own pace, so one that hangs does not delay the news of the others.
			p.polling.Go(func() {
				for alive := true; alive; alive = wake.Sleep(ctx, p.Interval) {
					p.probe(ctx, t)
				}
			})
		}
	}
}

func (p *prober) find(a *address) *target {
	if i := slices.IndexFunc(p.targets, func(t *target) bool { return t.address == a }); i >= 0 {
		return p.targets[i]
	}
	return nil
}

// targetAt returns a copy of an address's target, if it has one. p may be nil.
func (p *prober) targetAt(a *address) (target, bool) {
	if p == nil {
		return target{}, false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if t := p.find(a); t != nil {
		return *t, true
	}
	return target{}, false
}

// lead returns the target that does best. It stands for the backend wherever
// Varnish has room for only one history.
func (p *prober) lead() *target {
	best := p.targets[0]
	for _, t := range p.targets[1:] {
		if best.sick && !t.sick || best.sick == t.sick && t.good(p.Window) > best.good(p.Window) {
			best = t
		}
	}
	return best
}

// probe polls once. Running out of descriptors says nothing about the origin, so it is only logged.
func (p *prober) probe(ctx context.Context, t *target) {
	defer p.backend.env.OnPanic.Contain("the probe of " + p.backend.config.Name)
	switch o := p.poll(ctx, t.address); {
	case ctx.Err() != nil:
	case o.noDescriptor:
		p.backend.env.Log.Printf(0, txlog.Error, "backend %s: not probed: %s", p.backend.config.Name, o.message)
	default:
		p.record(t, o)
	}
}

func (p *prober) record(t *target, o outcome) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.find(t.address) != t {
		return
	}
	wasSick := t.sick
	t.record(o, p.Probe)
	t.polls, t.message = t.polls+1, o.message
	if wasSick && !t.sick {
		p.backend.pool.tryAgainNow(t.address)
	}
	p.conclude(t, o)
	p.logAddresses()
}

// conclude derives the backend's health from that of its addresses, after the outcome
// o at the target from, which is nil if something else has changed.
func (p *prober) conclude(from *target, o outcome) {
	b, lead := p.backend, p.lead()
	healthy, allObserved := []*address{}, true
	for _, t := range p.targets {
		allObserved = allObserved && t.observed
		if !t.sick && t.address != nil {
			healthy = append(healthy, t.address)
		}
	}
	p.healthy.Store(&healthy)
	verb := "Still"
	wasSick := p.sick.Swap(lead.sick)
	if wasSick != lead.sick {
		verb, p.changed = "Went", time.Now()
	}
	b.counters.Load().Set(stats.VBEHappy, lead.bitmaps[happy])
	b.pool.mu.Lock()
	b.countAddresses()
	b.pool.mu.Unlock()
	if !lead.sick || allObserved {
		p.settle()
	}

	// At the start, a backend is not called sick before every address has had its chance.
	good := lead.good(p.Window)
	if o.message != "" && (wasSick != lead.sick || lead.sick && allObserved && !p.saidSick) {
		p.saidSick = lead.sick
		b.env.Logger.Log(context.Background(), levelOf(lead.sick), "a backend is "+HealthWord(!lead.sick), "backend", b.fullName(),
			"good_probes", fmt.Sprintf("%d of %d", good, p.Window), "last_probe", o.message)
	}
	// Readers of the record expect one series for a backend.
	if from == lead || wasSick != lead.sick {
		b.env.Log.Printf(0, txlog.BackendHealth, `%s %s %s %s %d %d %d %.6f %.6f "%s"`,
			b.config.Name, verb, HealthWord(!lead.sick), o.letters(), good, p.Threshold, p.Window, o.elapsed.Seconds(), lead.average, o.message)
	}
}

// logAddresses names the addresses that are sick while their backend is not, and says when they recover.
func (p *prober) logAddresses() {
	b := p.backend
	if len(p.targets) == 1 {
		p.targets[0].saidSick = false // The lines about the backend say it all.
	}
	if p.sick.Load() {
		return
	}
	for _, t := range p.targets {
		fellSick := t.sick && !t.saidSick && t.failedLast() && !b.pool.isUnserved(t.address)
		if fellSick || !t.sick && t.saidSick {
			t.saidSick = t.sick
			b.env.Logger.Log(context.Background(), levelOf(t.sick), "an address of a backend is "+HealthWord(!t.sick), "backend", b.fullName(),
				"address", t.address.String(), "good_probes", fmt.Sprintf("%d of %d", t.good(p.Window), p.Window), "last_probe", t.message)
		}
	}
}

func levelOf(sick bool) slog.Level {
	if sick {
		return slog.LevelWarn
	}
	return slog.LevelInfo
}

// settle ends the wait of AwaitProbe.
func (p *prober) settle() {
	if p.settled != nil {
		close(p.settled)
		p.settled = nil
	}
}

func (p *prober) lastChange() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.changed
}
