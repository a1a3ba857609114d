package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/panics"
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

const (
	lookupTimeout = 10 * time.Second
	// otherFamilyTimeout is how long one family of addresses may take once the
	// other has been found.
	otherFamilyTimeout = 2 * time.Second
)

// family is IPv4 or IPv6, named as a resolver's network.
type family string

var families = [...]family{"ip4", "ip6"}

// among returns those of addrs that belong to the family.
func (f family) among(addrs []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return a.Unmap().Is4() != (f == "ip4") })
}

// nameLookup is an endpoint.Resolver for one lookup of a backend's host, which
// tells a family that has no addresses from one whose query failed. Go's resolver
// returns whichever of A and AAAA answered, without an error.
type nameLookup struct {
	resolver endpoint.Resolver // nil is the system's
	onPanic  panics.Reporter
	known    []netip.Addr // from the last lookup

	// kept is the failure for which some of the known addresses were returned.
	kept error
}

// LookupNetIP asks for both families together first. Asked alone, a family
// that the host lacks sends the resolver on to the next search domain.
func (l *nameLookup) LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error) {
	addrs, err := l.query(ctx, network, host)
	switch {
	case isNotFound(err):
		return nil, err
	case err != nil:
		return l.lookUpEachFamily(ctx, host, err)
	}
	for _, f := range families {
		if last := f.among(l.known); len(last) > 0 && len(f.among(addrs)) == 0 {
			addrs = slices.Concat(addrs, l.confirmFamily(ctx, f, host, last))
		}
	}
	return addrs, nil
}

// confirmFamily asks again for a family that an answer lacked, and returns those
// of its last addresses that still hold. If the query fails, they all do.
func (l *nameLookup) confirmFamily(ctx context.Context, f family, host string, last []netip.Addr) []netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, otherFamilyTimeout)
	defer cancel()
	addrs, err := l.query(ctx, string(f), host)
	if err != nil && !isNotFound(err) {
		l.kept = fmt.Errorf("%s: %w", f, err)
		return last
	}
	return slices.DeleteFunc(addrs, func(a netip.Addr) bool { return !slices.Contains(last, a.Unmap()) })
}

// lookUpEachFamily asks for IPv4 and IPv6 separately, after the query for both has
// failed: a name server that ignores one family is enough to cause that. It
// returns that failure unless a family has addresses.
func (l *nameLookup) lookUpEachFamily(ctx context.Context, host string, failure error) ([]netip.Addr, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		found   [len(families)][]netip.Addr
		errs    [len(families)]error
		queries sync.WaitGroup
	)
	for i, f := range families {
		queries.Go(func() {
			found[i], errs[i] = l.query(ctx, string(f), host)
			if errs[i] == nil {
				time.AfterFunc(otherFamilyTimeout, cancel)
			}
		})
	}
	queries.Wait()
	addrs := slices.Concat(found[:]...)
	if len(addrs) == 0 {
		return nil, failure
	}
	for i, f := range families {
		if last := f.among(l.known); len(last) > 0 && errs[i] != nil && !isNotFound(errs[i]) {
			addrs, l.kept = append(addrs, last...), fmt.Errorf("%s: %w", f, failure)
		}
	}
	return addrs, nil
}

// query asks the resolver. A panic in it becomes an error.
func (l *nameLookup) query(ctx context.Context, network, host string) (addrs []netip.Addr, err error) {
	// Without StrictErrors, "no such host" in one search domain hides a failure in another.
	resolver := cmp.Or[endpoint.Resolver](l.resolver, &net.Resolver{StrictErrors: network != "ip"})
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	panicked := l.onPanic.Run("the lookup of "+host, func() { addrs, err = resolver.LookupNetIP(ctx, network, host) })
	return addrs, cmp.Or(panicked, err)
}

// isNotFound reports whether err is the answer that there are no such addresses.
// A hosts file that has only the other family gives an AddrError.
func isNotFound(err error) bool {
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok {
		return dnsErr.IsNotFound
	}
	_, ok := errors.AsType[*net.AddrError](err)
	return ok
}
