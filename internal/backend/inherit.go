package backend

import (
	"slices"
	"time"
)

// sharedHealth is what one backend knows of an origin's health, for another to start from.
type sharedHealth struct {
	sick    bool
	history history
	// sameProbe says that both backends have equal probes, so the history holds for both.
	sameProbe bool
}

// join adds a backend to the pool's list of warm ones.
func (p *pool) join(b *Backend) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.warm = append(p.warm, b)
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
	if !p.history.observed && !p.inherited {
		return nil
	}
	return &sharedHealth{p.sick.Load(), p.history, p.history.observed && b.config.probesLike(&next.config)}
}

// probesLike reports whether an origin's answer is good or bad for both probes alike.
func (c *Config) probesLike(other *Config) bool {
	p, q := c.Probe, other.Probe
	return p.Request == q.Request && p.ExpectedResponse == q.ExpectedResponse && p.Timeout == q.Timeout && c.ProxyHeader == other.ProxyHeader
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
	if b.prober == nil {
		return
	}
	b.prober.mu.Lock()
	polled, unknown := b.prober.polled, b.prober.sick.Load() && !b.prober.history.observed
	b.prober.mu.Unlock()
	if unknown && polled != nil {
		select {
		case <-polled:
		case <-time.After(time.Until(deadline)):
		}
	}
}
