package backend

import "time"

// State is what a backend has learnt and been told, for the process that takes
// over from this one. That may be of another version, so fields are only ever
// added, and a missing one means that nothing is known.
type State struct {
	Admin AdminState  `json:"admin,omitzero"`
	Probe *ProbeState `json:"probe,omitempty"` // nil without a probe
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
	Changed time.Time         `json:"changed,omitzero"`
}

// State returns what Restore takes.
func (b *Backend) State() State {
	s := State{Admin: b.AdminState()}
	if b.prober != nil {
		s.Probe = b.prober.state()
	}
	return s
}

// Restore continues from the State of a backend with the same declaration. It
// is called once, after Warm. What b has learnt since then counts as newer.
func (b *Backend) Restore(s State) {
	b.RestoreAdmin(s.Admin)
	if b.prober != nil && s.Probe != nil {
		b.prober.restore(s.Probe)
	}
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

func (p *prober) state() *ProbeState {
	p.mu.Lock()
	defer p.mu.Unlock()
	h := &p.history
	s := &ProbeState{
		Sick: p.sick.Load(), Inherited: p.inherited, Observed: h.observed,
		Bits: make(map[string]uint64), Average: h.average, Samples: h.samples, Changed: h.changed,
	}
	for m, bitmap := range h.bitmaps {
		s.Bits[string(probeEvents[m].letter)] = bitmap
	}
	return s
}

// restore puts the saved results before those that have come in since start.
func (p *prober) restore(s *ProbeState) {
	if !s.Observed && !s.Inherited {
		return
	}
	p.update(outcome{}, func(h *history) {
		for m := range h.bitmaps {
			h.bitmaps[m] = s.Bits[string(probeEvents[m].letter)]<<p.polls | h.bitmaps[m]&(1<<p.polls-1)
		}
		h.average, h.samples, h.changed = s.Average, min(max(s.Samples, 0), averageSpan), s.Changed
		h.observed = h.observed || s.Observed
		contradicted := p.polls > 0 && (h.bitmaps[happy]&1 == 1) == s.Sick
		p.inherited = s.Inherited && !contradicted
		p.sick.Store(s.Sick)
	})
}
