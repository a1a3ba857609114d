package accesslog

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"cached/internal/wire/header"
)

// Proxies is the networks whose X-Forwarded-For is believed.
type Proxies []netip.Prefix

// ParseProxies reads networks in CIDR notation, and single addresses.
func ParseProxies(texts []string) (Proxies, error) {
	var proxies Proxies
	for _, text := range texts {
		text = strings.TrimSpace(text)
		network, err := netip.ParsePrefix(text)
		if address, addressErr := netip.ParseAddr(text); addressErr == nil {
			network, err = address.Prefix(address.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("the proxy %q is neither an address nor a network such as 10.0.0.0/8", text)
		}
		if address := network.Addr(); address.Is4In6() && network.Bits() >= mappedBits {
			network = netip.PrefixFrom(address.Unmap(), network.Bits()-mappedBits)
		}
		proxies = append(proxies, network)
	}
	return proxies, nil
}

// mappedBits is the length of what precedes an IPv4 address that is written as IPv6.
const mappedBits = 96

func (p Proxies) contain(address netip.Addr) bool {
	address = address.Unmap().WithZone("")
	return slices.ContainsFunc(p, func(network netip.Prefix) bool { return network.Contains(address) })
}

// Client returns who is behind peer, given the fields as they were received. Each proxy
// appends its own peer, so the list is true from its end up to the first address that is
// not a proxy's. Anything before that is the client's own claim. At an entry that is no
// address, the proxy that wrote it stands for the client.
func (p Proxies) Client(peer netip.Addr, fields header.List) netip.Addr {
	if !p.contain(peer) {
		return peer
	}
	for _, field := range slices.Backward(fields) {
		if !header.EqualFold(field.Name, "X-Forwarded-For") {
			continue
		}
		for rest := field.Value; rest != ""; {
			comma := strings.LastIndexByte(rest, ',')
			entry := header.Trim(rest[comma+1:])
			rest = rest[:max(comma, 0)]
			if entry == "" {
				continue
			}
			address, ok := parseHop(entry)
			if !ok {
				return peer
			}
			if peer = address; !p.contain(peer) {
				return peer
			}
		}
	}
	return peer
}

// parseHop allows the port that some load balancers add. It refuses a zone, which may hold any text.
func parseHop(entry string) (netip.Addr, bool) {
	if strings.Contains(entry, "%") {
		return netip.Addr{}, false
	}
	if inner, bracketed := strings.CutPrefix(entry, "["); bracketed {
		entry, _, _ = strings.Cut(inner, "]")
	} else if strings.Count(entry, ":") == 1 {
		entry, _, _ = strings.Cut(entry, ":")
	}
	address, err := netip.ParseAddr(entry)
	return address.Unmap(), err == nil
}
