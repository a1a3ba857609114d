package backend

import (
	"slices"
	"time"
)

// verdict is what one backend knows of an origin's health, for another to start from.
type verdict struct {
	sick    bool
	history history
	// sameProbe says that the heir's own probe would have had these results.
	sameProbe bool
}

// join enters a backend among the warm ones of the pool.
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
// that b probes, or nil. One that asks the origin the same question knows best,
// whatever its name. Failing that, it is the newest of the same name.
func (b *Backend) knownHealth() *verdict {
	b.pool.mu.Lock()
	others := slices.Clone(b.pool.warm)
	b.pool.mu.Unlock()

	var best *verdict
	for _, other := range slices.Backward(others) {
		if other.env.VCL == b.env.VCL {
			continue
		}
		switch v := other.verdictFor(b); {
		case v != nil && v.sameProbe:
			return v
		case best == nil && other.config.Name == b.config.Name:
			best = v
		}
	}
	return best
}

// verdictFor returns nil if all that b knows is what its probe assumes at the start.
func (b *Backend) verdictFor(heir *Backend) *verdict {
	p := b.prober
	if p == nil {
		return new(verdict)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.history.observed && !p.onTrust {
		return nil
	}
	return &verdict{p.sick.Load(), p.history, p.history.observed && b.config.probesLike(&heir.config)}
}

// probesLike reports whether an origin's answer is good or bad for both probes alike.
func (c *Config) probesLike(other *Config) bool {
	p, q := c.Probe, other.Probe
	return p.Request == q.Request && p.ExpectedResponse == q.ExpectedResponse && p.Timeout == q.Timeout && c.ProxyHeader == other.ProxyHeader
}

// Succeed takes over what the operator has said about the backend that b
// replaces, unless that one stood for another address.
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
