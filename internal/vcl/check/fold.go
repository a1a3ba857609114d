package check

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"cached/internal/vcl/syntax"
)

// foldFlag reads +fold, -fold or +fold(-report).
func (b *aclBuilder) foldFlag(flag syntax.Flag) {
	b.fold, b.report = flag.On, true
	switch option := flag.Option; {
	case option == nil:
	case !flag.On:
		panic(syntax.Errorf(option.Name, "-fold(...) is invalid, use -fold:"))
	case !option.Name.Is("report"):
		panic(syntax.Errorf(option.Name, "The only ACL fold sub-flag is `report`:"))
	default:
		b.report = option.On
	}
}

// foldACL drops the entries that a wider one makes needless, and joins the halves of a
// network. That shows only in the log: no address may get another verdict. So an ACL with a
// negated name, which could come to lie anywhere, is left as it is.
func (c *checker) foldACL(b *aclBuilder) {
	if slices.ContainsFunc(b.Hosts, func(h ACLHost) bool { return h.Negated }) {
		return
	}
	entries := make(map[netip.Prefix]ACLEntry, len(b.Entries))
	var byBits [129][]netip.Prefix
	for _, e := range b.Entries {
		entries[e.Prefix] = e
	}
	for _, e := range b.Entries {
		if outer, found := enclosing(entries, e.Prefix); found && !outer.Negated && !e.Negated {
			c.reportFold(b, outer.Prefix, "supersedes / removes:", e.Prefix, "")
			delete(entries, e.Prefix)
		} else if !e.Negated {
			byBits[e.Prefix.Bits()] = append(byBits[e.Prefix.Bits()], e.Prefix)
		}
	}
	for bits := len(byBits) - 1; bits > 0; bits-- {
		for _, left := range byBits[bits] {
			whole, right := netip.PrefixFrom(left.Addr(), bits-1), upperHalf(left)
			other, paired := entries[right]
			if _, taken := entries[whole]; taken || !paired || other.Negated || whole != whole.Masked() {
				continue
			}
			c.reportFold(b, left, "left of:", right, "removing the latter and expanding mask of the former by one to /"+strconv.Itoa(bits-1))
			text, _, _ := strings.Cut(entries[left].Text, " fixed: ")
			if quoted, showsMask := strings.CutSuffix(text, `"/`+strconv.Itoa(bits)); showsMask {
				text = quoted + `"/` + strconv.Itoa(bits-1)
			}
			delete(entries, left)
			delete(entries, right)
			entries[whole], b.seen[whole] = ACLEntry{Prefix: whole, Text: text + " fixed: folded"}, b.seen[left]
			byBits[bits-1] = append(byBits[bits-1], whole)
		}
	}
	b.Entries = b.Entries[:0]
	for _, e := range entries {
		b.Entries = append(b.Entries, e)
	}
}

// enclosing returns the narrowest entry around a network.
func enclosing(entries map[netip.Prefix]ACLEntry, inner netip.Prefix) (ACLEntry, bool) {
	for bits := inner.Bits() - 1; bits >= 0; bits-- {
		if e, found := entries[netip.PrefixFrom(inner.Addr(), bits).Masked()]; found {
			return e, true
		}
	}
	return ACLEntry{}, false
}

// upperHalf sets the last bit of a network.
func upperHalf(p netip.Prefix) netip.Prefix {
	bytes, last := p.Addr().AsSlice(), p.Bits()-1
	bytes[last/8] |= 0x80 >> (last % 8)
	addr, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(addr, p.Bits())
}

func (c *checker) reportFold(b *aclBuilder, first netip.Prefix, relation string, second netip.Prefix, outcome string) {
	if !b.report || len(c.program.Warnings) > maxWarnings {
		return
	}
	warning := syntax.Errorf(b.seen[first].Address, "ACL entry:").Notef(b.seen[second].Address, "%s", relation)
	if outcome != "" {
		warning = warning.Hintf("%s", outcome)
	}
	c.warn(warning)
}
