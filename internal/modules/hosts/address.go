package hosts

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"cached/vmod"
)

// admit says why an address must not be used, if it must not. Whoever chooses a name chooses
// its addresses too, so the test is on those, and the backend then connects to no other.
//
// An entry such as "0.0.0.0"/0 is the usual way to choose a family, and vouches for nothing.
func (t *Table) admit(addr netip.Addr, foreign bool) error {
	if t.backends.Offline() {
		return nil
	}
	vouched := false
	if t.Whitelist != nil {
		entry, matches := t.Whitelist.Match(addr)
		if !matches {
			return fmt.Errorf("%s is not in the whitelist", addr)
		}
		vouched = entry.Bits() > 0
	}
	switch {
	case vouched:
	case addr.IsLinkLocalUnicast():
		return fmt.Errorf("%s is link-local, and needs an entry other than /0 in the whitelist", addr)
	case foreign && !isPublic(addr):
		return fmt.Errorf("%s is not public, so a host that a request or a redirect names needs an entry other than /0 in the whitelist", addr)
	}
	return nil
}

// special are the ranges that netip takes for global, but that lead to no public host, or
// through a translator to any.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"),
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("::/3"),
	netip.MustParsePrefix("2001::/32"),
	netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("fec0::/10"),
}

func isPublic(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !slices.ContainsFunc(special, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func isAddress(host string) bool {
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.Zone() == ""
}

// isHost reports whether host is an address, or could be a name in lower case.
func isHost(host string) bool {
	const longest = 254
	isOdd := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '.' && r != '-' && r != '_'
	}
	return isAddress(host) || host != "" && len(host) <= longest && !strings.ContainsFunc(host, isOdd)
}

// Split takes apart the value of a Host header. The host is in lower case, and without brackets.
func Split(authority string) (host, port string) {
	host = strings.ToLower(authority)
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host, port = host[:colon], host[colon+1:]
	}
	if len(host) > 1 && host[0] == '[' && host[len(host)-1] == ']' {
		host = host[1 : len(host)-1]
	}
	return host, port
}

func bracketed(host string) string {
	if strings.Contains(host, ":") {
		return "[" + host + "]"
	}
	return host
}

// Seconds converts a duration of VCL. One that is not positive becomes zero.
func Seconds(seconds float64) time.Duration { return vmod.ToDuration(seconds, 80*365*24*time.Hour) }
