package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"cached/internal/base/panics"
)

// LookUp is like Resolve, but also succeeds with a name server that fails for one
// family of addresses, and has a time limit of its own.
func (e Endpoint) LookUp(ctx context.Context, resolver Resolver) ([]netip.AddrPort, error) {
	return e.Resolve(ctx, &nameLookup{resolver: resolver})
}

// lookupResult has addresses, sorted with IPv4 first, or else an error.
type lookupResult struct {
	addrs []netip.AddrPort
	err   error
	kept  error // the failure for which some addresses were kept from the lookup before
}

func (r lookupResult) failure() error { return cmp.Or(r.err, r.kept) }

func lookUpAgain(ctx context.Context, host Endpoint, lookup nameLookup, known []netip.AddrPort) lookupResult {
	for _, addr := range known {
		lookup.known = append(lookup.known, addr.Addr())
	}
	addrs, err := host.Resolve(ctx, &lookup)
	return lookupResult{addrs, err, lookup.kept}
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

// nameLookup is a Resolver for one lookup of a host, which
// tells a family that has no addresses from one whose query failed. Go's resolver
// returns whichever of A and AAAA answered, without an error.
type nameLookup struct {
	resolver Resolver // nil is the system's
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
	resolver := cmp.Or[Resolver](l.resolver, &net.Resolver{StrictErrors: network != "ip"})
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
