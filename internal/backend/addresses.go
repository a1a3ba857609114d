package backend

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"

	"cached/internal/base/panics"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/wire/endpoint"
)

// maxAddresses is how many addresses of each family a host may have. Each costs
// a probe, and a step in every choice.
const maxAddresses = 64

// address is one place at which a destination can be reached.
type address struct {
	netip.AddrPort // not valid for a Unix socket

	holddown holddown
	listens  atomic.Bool  // it has taken a connection at some time
	waiting  atomic.Int32 // fetches that have no response from it yet

	// The rest is guarded by pool.mu.
	standing
	idle     []*Conn // oldest first
	lastTurn uint64  // pool.turns when it was last chosen
	gone     bool    // the host no longer has it
}

func (a *address) is6() bool { return a.Addr().Is6() }

// addressSet is the addresses of a host, IPv4 first, or else why it has none.
type addressSet struct {
	list []*address
	err  error
}

// addresses returns a list that is never changed.
func (p *pool) addresses() []*address {
	if set := p.current.Load(); set != nil {
		return set.list
	}
	return nil
}

func (p *pool) find(addr netip.AddrPort) *address {
	for _, a := range p.addresses() {
		if a.AddrPort == addr {
			return a
		}
	}
	return nil
}

// findAddresses gives a new pool its addresses, or starts the lookups, so that no fetch
// but the first waits for one. If the host could not be parsed, it will have none.
func (p *pool) findAddresses(c *Config, parseErr error, onPanic panics.Reporter) {
	switch {
	case p.path != "":
		p.setAddresses([]netip.AddrPort{{}}, nil)
	case parseErr != nil:
		p.setAddresses(nil, parseErr)
	case p.address.CanMove():
		p.watcher = endpoint.Watch{Host: p.address, Known: c.checked, Resolver: c.Resolver, OnPanic: onPanic, OnChange: p.follow}.Start()
	case c.checked != nil:
		p.setAddresses(c.checked, nil)
	default:
		p.setAddresses(p.address.Resolve(context.Background(), c.Resolver))
	}
}

// follow takes in what a lookup has found.
func (p *pool) follow(change endpoint.Change) {
	host, before := p.address.Host, p.current.Load()
	switch {
	case len(change.Addrs) == 0:
		p.logger.Warn("a backend's name does not resolve, so it is sick until it does", "host", host, "error", change.Err)
	case before != nil && before.err != nil:
		p.logger.Info("a backend's name has addresses now", "host", host, "addresses", len(change.Addrs))
	}
	if before != nil && change.Moved() {
		p.log.Printf(0, txlog.Notice, "backend host %s: addresses changed to %v", host, change.Addrs)
	}
	if change.Err != nil {
		p.log.Printf(0, txlog.Error, "backend host %s: keeping addresses %v: %v", host, change.Addrs, change.Err)
	}
	if before != nil && !change.Moved() {
		return
	}
	addrs := p.withinLimit(change.Addrs)
	wasOver := before != nil && len(before.list) < len(change.Before)
	if len(addrs) < len(change.Addrs) && !wasOver {
		p.logger.Warn("a backend's name has more addresses than are used", "host", host, "addresses", len(change.Addrs), "used", len(addrs))
	}
	p.setAddresses(addrs, change.Err)
}

// withinLimit leaves out what exceeds maxAddresses. Those in use come first.
func (p *pool) withinLimit(addrs []netip.AddrPort) []netip.AddrPort {
	var kept []netip.AddrPort
	perFamily := make(map[bool]int)
	for _, inUse := range []bool{true, false} {
		for _, addr := range addrs {
			if is6 := addr.Addr().Is6(); perFamily[is6] < maxAddresses && (p.find(addr) != nil) == inUse {
				perFamily[is6]++
				kept = append(kept, addr)
			}
		}
	}
	slices.SortFunc(kept, netip.AddrPort.Compare)
	return kept
}

// setAddresses keeps all that is known of the addresses that stay. Calls do not overlap.
func (p *pool) setAddresses(addrs []netip.AddrPort, err error) {
	set := new(addressSet)
	if len(addrs) == 0 {
		set.err = err
	}
	for _, addr := range addrs {
		addr = thisMachine(addr)
		a := p.find(addr)
		if a == nil {
			a = &address{AddrPort: addr}
		}
		set.list = append(set.list, a)
	}

	var dropped []*Conn
	p.mu.Lock()
	for _, a := range p.addresses() {
		if !slices.Contains(set.list, a) {
			dropped = append(dropped, a.idle...)
			a.idle, a.gone = nil, true
		}
	}
	before := p.current.Swap(set)
	p.countAddresses()
	warm := slices.Clone(p.warm)
	p.mu.Unlock()

	for _, b := range warm {
		if before != nil && before.err != nil {
			b.Touch() // It was sick.
		}
		if b.prober != nil {
			b.prober.follow()
		}
	}
	if before == nil {
		close(p.ready)
	}
	for _, conn := range dropped {
		conn.discard()
	}
}

// thisMachine turns an unspecified address, as in ":8080", into the loopback.
func thisMachine(addr netip.AddrPort) netip.AddrPort {
	switch addr.Addr() {
	case netip.IPv4Unspecified():
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), addr.Port())
	case netip.IPv6Unspecified():
		return netip.AddrPortFrom(netip.IPv6Loopback(), addr.Port())
	}
	return addr
}

// awaitAddresses waits for the first lookup. Once it has returned nil, the pool
// has addresses for good.
func (p *pool) awaitAddresses(ctx context.Context, timeout Timeout) error {
	if p.current.Load() == nil {
		ctx, cancel := withTimeout(ctx, timeout)
		defer cancel()
		select {
		case <-p.ready:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return p.current.Load().err
}

// refreshSoon asks for an early lookup, since a failure may mean that the host has moved.
func (p *pool) refreshSoon() {
	if p.watcher != nil {
		p.watcher.RefreshSoon()
	}
}

// isUnresolved reports whether the host is known to have no addresses.
func (b *Backend) isUnresolved() bool {
	if set := b.pool.current.Load(); set != nil {
		return set.err != nil
	}
	return b.config.unresolved
}

// isUnserved reports whether the origin listens only on the other family, as is
// common for "localhost". The failures of such an address are no news.
func (p *pool) isUnserved(a *address) bool {
	otherListens := false
	for _, other := range p.addresses() {
		if other.listens.Load() {
			if other.is6() == a.is6() {
				return false
			}
			otherListens = true
		}
	}
	return otherListens
}

// countAddresses updates the gauges of the warm backends. The caller holds p.mu.
func (p *pool) countAddresses() {
	for _, b := range p.warm {
		b.countAddresses()
	}
}

// countAddresses updates the backend's gauges. The caller holds pool.mu.
func (b *Backend) countAddresses() {
	all := b.pool.addresses()
	healthy := all
	if b.prober != nil {
		healthy = *b.prober.healthy.Load()
	}
	var usable uint64
	for _, a := range healthy {
		if a.fault == inService && !a.gone {
			usable++
		}
	}
	counters := b.counters.Load()
	counters.Set(stats.VBEAddresses, uint64(len(all)))
	counters.Set(stats.VBEAddressesUsable, usable)
}
