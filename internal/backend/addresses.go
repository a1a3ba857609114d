package backend

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"
	"cached/internal/wire/endpoint"
)

// A host name is looked up again after refreshInterval, or as soon as
// minRefreshInterval allows when a connection has failed. Go's resolver does
// not tell the records' lifetimes.
const (
	refreshInterval    = 5 * time.Second
	minRefreshInterval = time.Second
)

// addressCache knows the current addresses of one host. For a host name, a
// goroutine keeps them up to date until close, so that no fetch but the first
// waits for a lookup.
type addressCache struct {
	current  atomic.Pointer[lookupResult]
	ready    chan struct{} // closed once current is set
	rotation atomic.Uint32

	refreshNow chan struct{}
	cancel     context.CancelFunc
	watcher    sync.WaitGroup
}

// lookupResult has addresses, sorted with IPv4 first, or else an error.
type lookupResult struct {
	addrs []netip.AddrPort
	err   error
	kept  error // the failure for which some addresses were kept from the lookup before
}

// changeFunc is told of new addresses, and of the first failed lookup in a row
// together with the addresses that stay in use.
type changeFunc func(now []netip.AddrPort, err error)

// newAddressCache starts the lookups. If parseErr says that the host could not be
// parsed, every connection fails with that error.
func newAddressCache(host endpoint.Endpoint, parseErr error, lookup nameLookup, changed changeFunc) *addressCache {
	ctx, cancel := context.WithCancel(context.Background())
	c := &addressCache{ready: make(chan struct{}), refreshNow: make(chan struct{}, 1), cancel: cancel}
	first := &lookupResult{err: parseErr}
	if parseErr == nil {
		if host.IsName() {
			c.watcher.Go(func() { c.watch(ctx, host, lookup, changed) })
			return c
		}
		first = lookUp(ctx, host, lookup, nil)
	}
	c.current.Store(first)
	close(c.ready)
	return c
}

func lookUp(ctx context.Context, host endpoint.Endpoint, lookup nameLookup, known []netip.AddrPort) *lookupResult {
	for _, addr := range known {
		lookup.known = append(lookup.known, addr.Addr())
	}
	addrs, err := host.Resolve(ctx, &lookup)
	for i, addr := range addrs {
		// An unspecified address, as in ":8080", means this machine.
		switch addr.Addr() {
		case netip.IPv4Unspecified():
			addrs[i] = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), addr.Port())
		case netip.IPv6Unspecified():
			addrs[i] = netip.AddrPortFrom(netip.IPv6Loopback(), addr.Port())
		}
	}
	return &lookupResult{addrs, err, lookup.kept}
}

func (r *lookupResult) failure() error { return cmp.Or(r.err, r.kept) }

func (c *addressCache) watch(ctx context.Context, host endpoint.Endpoint, lookup nameLookup, changed changeFunc) {
	latest := lookUp(ctx, host, lookup, nil)
	c.current.Store(latest)
	close(c.ready)
	for c.waitForRefresh(ctx) {
		wasFailing, known := latest.failure() != nil, c.current.Load().addrs
		latest = lookUp(ctx, host, lookup, known)
		if ctx.Err() != nil {
			return
		}
		if latest.err == nil && !slices.Equal(latest.addrs, known) {
			c.current.Store(latest)
			changed(latest.addrs, nil)
		}
		if err := latest.failure(); err != nil && !wasFailing {
			changed(c.current.Load().addrs, err)
		}
	}
}

// waitForRefresh returns true when a lookup is due, and false after close.
func (c *addressCache) waitForRefresh(ctx context.Context) bool {
	wake.Sleep(ctx, minRefreshInterval)
	select {
	case <-time.After(refreshInterval - minRefreshInterval):
	case <-c.refreshNow:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// refreshSoon asks for an early lookup.
func (c *addressCache) refreshSoon() { wake.Nudge(c.refreshNow) }

func (c *addressCache) has(addr netip.AddrPort) bool {
	current := c.current.Load()
	return current != nil && slices.Contains(current.addrs, addr)
}

// candidates returns the addresses to try for one connection, in order.
// Successive calls start at successive addresses of the preferred family, and
// the other family always gets a turn.
func (c *addressCache) candidates(ctx context.Context, timeout Timeout, preferIPv6 bool) ([]netip.AddrPort, error) {
	if c.current.Load() == nil {
		ctx, cancel := withTimeout(ctx, timeout)
		defer cancel()
		select {
		case <-c.ready:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	current := c.current.Load()
	if current.err != nil {
		c.refreshSoon()
		return nil, current.err
	}
	if len(current.addrs) == 1 {
		return current.addrs, nil
	}

	split := slices.IndexFunc(current.addrs, func(a netip.AddrPort) bool { return a.Addr().Is6() })
	if split < 0 {
		split = len(current.addrs)
	}
	preferred, other := current.addrs[:split], current.addrs[split:]
	if preferIPv6 {
		preferred, other = other, preferred
	}
	turn := c.rotation.Add(1) - 1
	addrs := appendRotated(nil, preferred, turn, maxDialAttempts-min(len(other), 1))
	return appendRotated(addrs, other, turn, maxDialAttempts-len(addrs)), nil
}

func appendRotated(dst, src []netip.AddrPort, turn uint32, limit int) []netip.AddrPort {
	for i := range uint32(min(len(src), limit)) {
		dst = append(dst, src[(turn+i)%uint32(len(src))])
	}
	return dst
}

func (c *addressCache) close() {
	c.cancel()
	c.watcher.Wait()
}
