package check

import (
	"errors"
	"net/netip"
	"strconv"
	"strings"

	"cached/internal/vcl/syntax"
	"cached/internal/wire/endpoint"
)

// aclBuilder collects the entries of one ACL.
type aclBuilder struct {
	*ACL
	pedantic bool
	seen     map[netip.Prefix]syntax.ACLEntry
}

func (c *checker) aclDecl(d *syntax.ACL) {
	sym := c.define(d.Name, symbolACL)
	b := aclBuilder{ACL: sym.value.(*ACLRef).ACL, pedantic: true, seen: map[netip.Prefix]syntax.ACLEntry{}}
	b.Name = sym.name
	c.program.ACLEntries += len(d.Entries)
	for _, flag := range d.Flags {
		switch flag.Name.Text {
		case "log":
			b.Log = flag.On
		case "pedantic":
			b.pedantic = flag.On
		case "table": // It trades speed for compile time in Varnish. Here there is one way.
		default:
			panic(syntax.Errorf(flag.Name, "Unknown ACL flag:").Hintf("Valid ACL flags are `log`, `pedantic` and `table`."))
		}
	}
	for _, entry := range d.Entries {
		host, mask := splitMask(entry)
		addrs, impliedBits := c.aclAddresses(entry, host)
		if mask != nil && len(addrs) > 0 && addrs[0].Is4() != addrs[len(addrs)-1].Is4() {
			panic(syntax.Errorf(mask.at, "Mask (/%d) specified, but string resolves to both IPv4 and IPv6 addresses.", mask.bits))
		}
		for _, addr := range addrs {
			bits := min(impliedBits, addr.BitLen())
			if mask != nil {
				bits = mask.fit(addr)
			}
			prefix := netip.PrefixFrom(addr, bits)
			if endpoint.IsStandIn(addr) && host != addr.String() {
				prefix = prefix.Masked() // Nothing is known of the real address's bits.
			}
			b.add(entry, host, prefix)
		}
	}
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
	found, err := c.resolve(endpoint.Endpoint{Host: host})
	if host == "" {
		found, err = nil, errors.New("the address is empty")
	}
	switch {
	case err != nil && entry.Optional:
		c.warnf(entry.Address, "Warning: %s ignored\n  -- %v", host, err)
	case err != nil:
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

func (b *aclBuilder) add(entry syntax.ACLEntry, host string, written netip.Prefix) {
	prefix := written.Masked()
	text := `"` + host + `"`
	if entry.Mask != nil {
		text += "/" + strconv.Itoa(prefix.Bits())
	}
	if prefix != written {
		if b.pedantic {
			panic(syntax.Errorf(entry.Address, "Non-zero bits in masked part, (maybe use %v ?)", prefix).
				Hintf("To have such entries corrected instead, write: acl %s -pedantic {", b.Name))
		}
		text += " fixed: " + prefix.String()
	}
	if first, ok := b.seen[prefix]; ok {
		if first.Negated != entry.Negated {
			panic(syntax.Errorf(first.Address, "Conflicting ACL entries:").Notef(entry.Address, "vs:"))
		}
		return
	}
	b.seen[prefix] = entry
	b.Entries = append(b.Entries, ACLEntry{Prefix: prefix, Negated: entry.Negated, Text: text})
}
