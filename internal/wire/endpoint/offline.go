package endpoint

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/netip"
	"regexp"
	"strings"
)

// Offline is a Resolver that asks nobody. It gives each well-formed name an address of
// its own, from a range that no network uses.
type Offline struct{}

var (
	standIns = netip.MustParsePrefix("240.0.0.0/5")
	// hostName wants a letter in the last label, so that a mistyped address is no name.
	hostName = regexp.MustCompile(`^(?:[\w-]{1,63}\.)*[\w-]*[a-zA-Z][\w-]*\.?$`)
)

// LookupNetIP implements Resolver.
func (Offline) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if !hostName.MatchString(host) {
		return nil, errors.New("neither an address nor a host name")
	}
	sum := sha256.Sum256([]byte(strings.ToLower(strings.TrimSuffix(host, "."))))
	return []netip.Addr{netip.AddrFrom4([4]byte{240 | sum[0]&7, sum[1], sum[2], sum[3]})}, nil
}

// IsStandIn reports whether addr may be one that Offline has made up.
func IsStandIn(addr netip.Addr) bool { return standIns.Contains(addr) }
