package check

import (
	"errors"
	"net/netip"
	"strconv"
	"strings"

	"cached/internal/vcl/syntax"
	"cached/internal/wire/endpoint"
)

// hostBits is what becomes of an entry such as "10.0.0.1"/8.
type hostBits uint8

const (
	warnOfHostBits hostBits = iota // it means its network, as it did before Varnish 7
	refuseHostBits                 // +pedantic
	clearHostBits                  // -pedantic
)

// aclBuilder collects the entries of one ACL.
type aclBuilder struct {
	*ACL
	hostBits hostBits
	// fold merges entries, and report warns of each merger.
	fold, report bool
	seen         map[netip.Prefix]syntax.ACLEntry
	listed       map[netip.Prefix]bool // in Entries
}

func (c *checker) aclDecl(d *syntax.ACL) {
	sym := c.define(d.Name, symbolACL)
	b := aclBuilder{ACL: sym.value.(*ACLRef).ACL, seen: map[netip.Prefix]syntax.ACLEntry{}, listed: map[netip.Prefix]bool{}}
	b.Name, b.fold, b.report = sym.name, c.env.FoldACLs, true
	c.program.ACLEntries += len(d.Entries)
	for _, flag := range d.Flags {
		if flag.Option != nil && !flag.Name.Is("fold") {
			panic(syntax.Errorf(flag.Option.Name, "Only the ACL flag `fold` takes an option:"))
		}
		switch flag.Name.Text {
		case "fold":
			b.foldFlag(flag)
		case "log":
			b.Log = flag.On
		case "pedantic":
			b.hostBits = clearHostBits
			if flag.On {
				b.hostBits = refuseHostBits
			}
		case "table": // It trades speed for compile time in Varnish. Here there is one way.
		default:
			panic(syntax.Errorf(flag.Name, "Unknown ACL flag:").Hintf("Valid ACL flags are `log`, `fold`, `pedantic` and `table`."))
		}
	}
	for _, entry := range d.Entries {
		c.aclEntry(&b, entry)
	}
	if b.fold {
		c.foldACL(&b)
	}
}

func (c *checker) aclEntry(b *aclBuilder, entry syntax.ACLEntry) {
	host, mask := splitMask(entry)
	addrs, impliedBits := c.aclAddresses(entry, host)
	if mask != nil && len(addrs) > 0 && addrs[0].Is4() != addrs[len(addrs)-1].Is4() {
		panic(syntax.Errorf(mask.at, "Mask (/%d) specified, but string resolves to both IPv4 and IPv6 addresses.", mask.bits))
	}
	canMove := endpoint.Endpoint{Host: host}.CanMove()
	for _, addr := range addrs {
		bits := min(impliedBits, addr.BitLen())
		if mask != nil {
			bits = mask.fit(addr)
		}
		prefix := netip.PrefixFrom(addr, bits)
		if endpoint.IsStandIn(addr) && host != addr.String() {
			prefix = prefix.Masked() // Nothing is known of the real address's bits.
		}
		c.checkHostBits(b, entry, prefix)
		b.check(entry, prefix.Masked())
		if !canMove && !b.listed[prefix.Masked()] {
			b.listed[prefix.Masked()] = true
			b.Entries = append(b.Entries, newACLEntry(host, prefix, entry.Negated, entry.Mask != nil))
		}
	}
	if canMove {
		b.Hosts = append(b.Hosts, newACLHost(entry, host, mask, addrs))
	}
}

func newACLHost(entry syntax.ACLEntry, name string, mask *aclMask, addrs []netip.Addr) ACLHost {
	h := ACLHost{Name: name, Negated: entry.Negated, Optional: entry.Optional, mask: mask, maskOutside: entry.Mask != nil}
	for _, addr := range addrs {
		h.Addrs = append(h.Addrs, netip.AddrPortFrom(addr, 0))
	}
	switch {
	case len(addrs) > 0:
		h.maskIs4 = addrs[0].Is4()
	case mask != nil && !entry.Optional:
		h.maskIs4 = mask.fit(netip.IPv6Unspecified()) <= 32
	case mask != nil:
		h.maskIs4 = mask.bits <= 32
	}
	return h
}

// Entry returns what the host stands for at one of its addresses. A mask holds for
// one family only: the /24 of an IPv4 office would admit a continent in IPv6.
func (h *ACLHost) Entry(addr netip.Addr) ACLEntry {
	bits := addr.BitLen()
	if h.mask != nil && addr.Is4() == h.maskIs4 {
		bits = int(min(h.mask.bits, uint64(bits)))
	}
	return newACLEntry(h.Name, netip.PrefixFrom(addr, bits), h.Negated, h.maskOutside)
}

type aclMask struct {
	bits uint64
	at   syntax.Token
}

// splitMask finds an entry's mask, inside the quotes or after them.
func splitMask(entry syntax.ACLEntry) (host string, mask *aclMask) {
	host, digits, inside := strings.Cut(entry.Address.Text, "/")
	switch {
	case inside:
		bits, err := strconv.ParseUint(digits, 10, 64)
		if err != nil {
			panic(syntax.Errorf(entry.Address, ".../mask is not numeric."))
		}
		if entry.Mask != nil {
			panic(syntax.Errorf(entry.Mask, "/mask only allowed once."))
		}
		return host, &aclMask{bits, entry.Address}
	case entry.Mask != nil:
		return host, &aclMask{uint64(entry.Mask.Number()), *entry.Mask}
	}
	return host, nil
}

func (m *aclMask) fit(addr netip.Addr) int {
	switch {
	case addr.Is4() && m.bits > 32:
		panic(syntax.Errorf(m.at, "Too wide mask (/%d) for IPv4 address", m.bits))
	case m.bits > 128:
		panic(syntax.Errorf(m.at, "Too wide mask (/%d) for IPv6 address", m.bits))
	}
	return int(m.bits)
}

// aclAddresses returns what host stands for, IPv4 first, and how many bits of
// each address count if no mask is given.
func (c *checker) aclAddresses(entry syntax.ACLEntry, host string) (addrs []netip.Addr, bits int) {
	if addr, bits, ok := parseNetwork(host); ok {
		return []netip.Addr{addr}, bits
	}
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.WithZone("")}, 128
	}
	name, timeout := endpoint.Endpoint{Host: host}, LookupTimeout
	later := c.env.ResolveLater && name.CanMove()
	if later {
		timeout = briefLookupTimeout
	}
	found, err := c.resolve(name, timeout)
	if host == "" {
		found, err = nil, errors.New("the address is empty")
	}
	switch {
	case err == nil:
	case entry.Optional:
		c.warnf(entry.Address, "Warning: %s ignored\n  -- %v", host, err)
	case later && entry.Negated:
		c.warnf(entry.Address, "The whole ACL matches nobody until %s resolves.", host)
	case later:
		c.warnf(entry.Address, "This entry matches nobody until %s resolves.", host)
	case name.CanMove():
		panic(syntax.Errorf(entry.Address, "DNS lookup(%s): %v", host, err).Hintf(resolveLaterHint))
	default:
		panic(syntax.Errorf(entry.Address, "DNS lookup(%s): %v", host, err))
	}
	for _, addr := range found {
		addrs = append(addrs, addr.Addr().WithZone(""))
	}
	return addrs, 128
}

// parseNetwork reads one to four decimal bytes: "10.1" is 10.1.0.0/16.
func parseNetwork(text string) (addr netip.Addr, bits int, ok bool) {
	var bytes [4]byte
	for part := range strings.SplitSeq(text, ".") {
		n, err := strconv.ParseUint(strings.TrimLeft(part, " "), 10, 8)
		if err != nil || bits == 32 {
			return netip.Addr{}, 0, false
		}
		bytes[bits/8] = byte(n)
		bits += 8
	}
	return netip.AddrFrom4(bytes), bits, true
}

func (c *checker) checkHostBits(b *aclBuilder, entry syntax.ACLEntry, written netip.Prefix) {
	prefix := written.Masked()
	switch {
	case prefix == written || b.hostBits == clearHostBits:
	case b.hostBits == refuseHostBits || prefix.Bits() == 0: // Who writes an address before /0 hardly means everybody.
		panic(syntax.Errorf(entry.Address, "Non-zero bits in masked part, (maybe use %v ?)", prefix).
			Hintf("To have such entries corrected instead, write: acl %s -pedantic {", b.Name))
	default:
		c.warnf(entry.Address, "Non-zero bits in masked part: the entry stands for all of %v. If one address is meant, remove the mask.", prefix)
	}
}

// check refuses a network that is both admitted and excluded.
func (b *aclBuilder) check(entry syntax.ACLEntry, prefix netip.Prefix) {
	first, ok := b.seen[prefix]
	if !ok {
		b.seen[prefix] = entry
	} else if first.Negated != entry.Negated {
		panic(syntax.Errorf(first.Address, "Conflicting ACL entries:").Notef(entry.Address, "vs:"))
	}
}

func newACLEntry(host string, written netip.Prefix, negated, showMask bool) ACLEntry {
	prefix := written.Masked()
	text := `"` + host + `"`
	if showMask {
		text += "/" + strconv.Itoa(prefix.Bits())
	}
	if prefix != written {
		text += " fixed: " + prefix.String()
	}
	return ACLEntry{Prefix: prefix, Negated: negated, Text: text}
}
