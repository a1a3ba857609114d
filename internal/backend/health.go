package backend

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// AdminHealth is the state that backend.set_health gives a backend or a director.
type AdminHealth int32

// The states of backend.set_health. Auto leaves health to probes.
const (
	Auto AdminHealth = iota
	Healthy
	Sick
)

var adminHealthNames = [...]string{Auto: "auto", Healthy: "healthy", Sick: "sick"}

// ParseAdminHealth reads the name of a state, in any case.
func ParseAdminHealth(name string) (AdminHealth, bool) {
	i := slices.Index(adminHealthNames[:], strings.ToLower(name))
	return AdminHealth(max(i, 0)), i >= 0
}

// Admin holds an AdminHealth and when it was set. Backends and directors embed
// it, and call Touch when they are made.
type Admin struct {
	override atomic.Pointer[override] // nil until the first backend.set_health
	touched  atomic.Int64             // Unix nanoseconds
}

// override is one backend.set_health.
type override struct {
	health AdminHealth
	set    time.Time
}

func (o *override) healthOrAuto() AdminHealth {
	if o == nil {
		return Auto
	}
	return o.health
}

// SetAdminHealth overrides the probes, or with Auto stops doing so.
func (a *Admin) SetAdminHealth(h AdminHealth) {
	previous := a.override.Swap(&override{h, time.Now()})
	if previous.healthOrAuto() != h {
		a.Touch()
	}
}

// Inherit copies the state of from, unless that of a was set later.
func (a *Admin) Inherit(from *Admin) {
	own, theirs := a.override.Load(), from.override.Load()
	if own != nil && (theirs == nil || !theirs.set.After(own.set)) {
		return
	}
	// The swap fails only if the state of a has just been set again, which is later still.
	copied := a.override.CompareAndSwap(own, theirs)
	if copied {
		a.touched.Store(from.touched.Load())
	}
}

// Forced returns the health that backend.set_health has set, if it is not Auto.
func (a *Admin) Forced() (healthy, forced bool) {
	h := a.override.Load().healthOrAuto()
	return h == Healthy, h != Auto
}

// Touch records a change at this moment.
func (a *Admin) Touch() { a.touched.Store(time.Now().UnixNano()) }

// Touched returns the time of the last change.
func (a *Admin) Touched() time.Time { return time.Unix(0, a.touched.Load()) }

// AdminWord returns the Admin column of backend.list. Probed says whether
// anything but the operator can make the owner sick.
func (a *Admin) AdminWord(probed bool) string {
	healthy, forced := a.Forced()
	if probed && !forced {
		return "probe"
	}
	return HealthWord(healthy || !forced)
}

// HealthWord returns "healthy" or "sick".
func HealthWord(healthy bool) string {
	if healthy {
		return "healthy"
	}
	return "sick"
}

// sharedHealth is what one backend knows of an origin's health, for another to start from.
type sharedHealth struct {
	verdicts map[*address]verdict // nil from a backend without a probe, which takes all as healthy
	changed  time.Time
	// sameProbe says that both backends have equal probes, so the history holds for both.
	sameProbe bool
}

// verdictFor returns what a probe starts from at an address. s may be nil.
func (s *sharedHealth) verdictFor(a *address, p *Probe) verdict {
	v := p.initialVerdict()
	if s == nil {
		return v
	}
	theirs, known := s.verdicts[a]
	if !known && s.verdicts != nil {
		return v
	}
	if s.sameProbe && theirs.observed {
		v.history = theirs.history
	}
	v.sick, v.inherited = theirs.sick, true
	v.judge(p)
	return v
}

// join adds a backend to the pool's list of warm ones.
func (p *pool) join(b *Backend) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.warm = append(p.warm, b)
	b.countAddresses()
}

func (p *pool) leave(b *Backend) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.warm = slices.DeleteFunc(p.warm, func(other *Backend) bool { return other == b })
}

// knownHealth returns what the warm backends of other VCLs know of the origin
// that b probes, or nil. It prefers a backend with an equal probe, whatever its
// name, and otherwise takes the newest one of the same name.
func (b *Backend) knownHealth() *sharedHealth {
	b.pool.mu.Lock()
	others := slices.Clone(b.pool.warm)
	b.pool.mu.Unlock()

	var best *sharedHealth
	for _, other := range slices.Backward(others) {
		if other.env.VCL == b.env.VCL {
			continue
		}
		switch v := other.healthFor(b); {
		case v != nil && v.sameProbe:
			return v
		case best == nil && other.config.Name == b.config.Name:
			best = v
		}
	}
	return best
}

// healthFor returns the health that next can take over from b. That is nil if b
// has neither probed the origin nor inherited its health.
func (b *Backend) healthFor(next *Backend) *sharedHealth {
	p := b.prober
	if p == nil {
		return new(sharedHealth)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	s := &sharedHealth{verdicts: make(map[*address]verdict), changed: p.changed}
	for _, t := range p.targets {
		if t.isKnown() {
			s.verdicts[t.address] = t.verdict
			s.sameProbe = s.sameProbe || t.observed && b.config.probesLike(&next.config)
		}
	}
	if len(s.verdicts) == 0 {
		return nil
	}
	return s
}

// probesLike reports whether an origin's answer is good or bad for both probes alike.
func (c *Config) probesLike(other *Config) bool {
	p, q := c.Probe, other.Probe
	return p.Request == q.Request && p.ExpectedResponse == q.ExpectedResponse && p.ExpectClose == q.ExpectClose &&
		p.Timeout == q.Timeout && c.ProxyHeader == other.ProxyHeader
}

// Succeed takes over the backend.set_health of the backend that b replaces,
// unless that one had another address.
func (b *Backend) Succeed(previous *Backend) {
	if b.pool.address == previous.pool.address && b.pool.path == previous.pool.path {
		b.Inherit(&previous.Admin)
	}
}

// AwaitProbe waits, until the deadline at most, while the backend is sick only
// because its first probe is still under way.
func (b *Backend) AwaitProbe(deadline time.Time) {
	if b.prober == nil || b.isUnresolved() {
		return
	}
	b.prober.mu.Lock()
	settled := b.prober.settled
	b.prober.mu.Unlock()
	if settled != nil {
		select {
		case <-settled:
		case <-time.After(time.Until(deadline)):
		}
	}
}
