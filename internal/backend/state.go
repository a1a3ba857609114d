package backend

import (
	"net/netip"
	"slices"
	"time"
)

// State is what a backend has learnt and been told, for the process that takes
// over from this one. That may be of another version, so fields are only ever
// added, and a missing one means that nothing is known.
type State struct {
	Admin AdminState  `json:"admin,omitzero"`
	Probe *ProbeState `json:"probe,omitempty"` // of the address that does best; nil without a probe
	// Addresses are those last resolved. A Unix socket has none.
	Addresses []AddressState `json:"addresses,omitempty"`
}

// AddressState is the health of one address.
type AddressState struct {
	Address netip.AddrPort `json:"address"`
	Probe   *ProbeState    `json:"probe,omitempty"`
	Listens bool           `json:"listens,omitempty"` // it has taken a connection
	Aside   *AsideState    `json:"aside,omitempty"`   // nil while it is in service
}

// AsideState says why an address is set aside, and when it is tried again.
type AsideState struct {
	Unreachable bool          `json:"unreachable,omitempty"` // it failed to connect, and not to answer
	Cause       string        `json:"cause"`
	Period      time.Duration `json:"period"`
	Until       time.Time     `json:"until,omitzero"`
}

// AdminState is the last backend.set_health of a backend or a director.
type AdminState struct {
	Health  string    `json:"health,omitempty"` // "auto", "healthy" or "sick"; empty if never set
	Set     time.Time `json:"set,omitzero"`
	Touched time.Time `json:"touched,omitzero"`
}

// ProbeState is a probe's history and verdict.
type ProbeState struct {
	Sick bool `json:"sick,omitempty"`
	// Inherited says that the verdict is another backend's, and may disagree with Bits.
	Inherited bool `json:"inherited,omitempty"`
	// Observed says that some of Bits are real results, and not from .initial.
	Observed bool `json:"observed,omitempty"`
	// Bits has the rows of backend.list -p by their letters. The newest result is the lowest bit.
	Bits    map[string]uint64 `json:"bits,omitempty"`
	Average float64           `json:"average,omitempty"` // seconds
	Samples int               `json:"samples,omitempty"`
	Changed time.Time         `json:"changed,omitzero"` // of the whole backend
}

// State returns what Restore takes.
func (b *Backend) State() State {
	s := State{Admin: b.AdminState()}
	if p := b.prober; p != nil {
		p.mu.Lock()
		s.Probe = p.lead().state()
		s.Probe.Changed = p.changed
		p.mu.Unlock()
	}
	for _, a := range b.pool.addresses() {
		if !a.IsValid() {
			continue
		}
		saved := AddressState{Address: a.AddrPort, Listens: a.listens.Load(), Aside: b.pool.asideState(a)}
		if t, probed := b.prober.targetAt(a); probed {
			saved.Probe = t.state()
		}
		s.Addresses = append(s.Addresses, saved)
	}
	return s
}

// Restore continues from the State of a backend with the same declaration. It
// is called once, after Warm. What b has learnt since then counts as newer, so
// the saved addresses are used only until a lookup succeeds.
func (b *Backend) Restore(s State) {
	b.pool.restore(s.Addresses)
	b.RestoreAdmin(s.Admin)
	if b.prober != nil && s.Probe != nil {
		b.prober.restore(s)
	}
}

func (p *pool) asideState(a *address) *AsideState {
	p.mu.Lock()
	defer p.mu.Unlock()
	if a.fault == inService {
		return nil
	}
	return &AsideState{a.fault == unreachable, a.cause, a.period, a.until}
}

func (p *pool) restore(saved []AddressState) {
	var addrs []netip.AddrPort
	for _, s := range saved {
		if s.Address.IsValid() {
			addrs = append(addrs, s.Address)
		}
	}
	if p.watcher != nil {
		p.watcher.Assume(addrs)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range saved {
		a := p.find(s.Address)
		if a == nil {
			continue
		}
		if s.Listens {
			a.listens.Store(true)
		}
		if s.Aside != nil && a.lastTurn == 0 {
			a.fault, a.cause, a.until = failing, s.Aside.Cause, s.Aside.Until
			a.period = min(max(s.Aside.Period, minAside), maxAside)
			if s.Aside.Unreachable {
				a.fault = unreachable
			}
		}
	}
	p.countAddresses()
}

// AdminState returns what RestoreAdmin takes.
func (a *Admin) AdminState() AdminState {
	s := AdminState{Touched: a.Touched()}
	if o := a.override.Load(); o != nil {
		s.Health, s.Set = adminHealthNames[o.health], o.set
	}
	return s
}

// RestoreAdmin takes over a backend.set_health, unless that of a was set later.
func (a *Admin) RestoreAdmin(s AdminState) {
	if s.Touched.IsZero() {
		return
	}
	var from Admin
	from.touched.Store(s.Touched.UnixNano())
	if health, ok := ParseAdminHealth(s.Health); ok {
		from.override.Store(&override{health, s.Set})
	}
	a.Inherit(&from)
}

func (v *verdict) state() *ProbeState {
	s := &ProbeState{
		Sick: v.sick, Inherited: v.inherited, Observed: v.observed,
		Bits: make(map[string]uint64), Average: v.average, Samples: v.samples,
	}
	for m, bitmap := range v.bitmaps {
		s.Bits[string(probeEvents[m].letter)] = bitmap
	}
	return s
}

func (p *prober) restore(s State) {
	if !s.Probe.Observed && !s.Probe.Inherited {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	anyNew := false
	for _, t := range p.targets {
		i := slices.IndexFunc(s.Addresses, func(a AddressState) bool { return t.address != nil && a.Address == t.address.AddrPort })
		switch {
		case i >= 0:
			t.restore(s.Addresses[i].Probe, p.Probe)
		case len(s.Addresses) == 0:
			t.restore(s.Probe, p.Probe)
		default:
			anyNew = true
		}
	}
	if anyNew && !s.Probe.Sick {
		p.bridge()
	}
	p.sick.Store(s.Probe.Sick)
	p.changed, p.saidSick = s.Probe.Changed, s.Probe.Sick
	p.conclude(nil, outcome{})
}

// restore puts the saved results before those that have come in since the start.
func (t *target) restore(s *ProbeState, p *Probe) {
	if s == nil || !s.Observed && !s.Inherited {
		return
	}
	for m := range t.bitmaps {
		t.bitmaps[m] = s.Bits[string(probeEvents[m].letter)]<<t.polls | t.bitmaps[m]&(1<<t.polls-1)
	}
	t.average, t.samples = s.Average, min(max(s.Samples, 0), averageSpan)
	t.observed = t.observed || s.Observed
	contradicted := t.polls > 0 && t.failedLast() != s.Sick
	t.sick, t.inherited, t.saidSick = s.Sick, s.Inherited && !contradicted, s.Sick
	t.judge(p)
}
