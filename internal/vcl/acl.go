package vcl

import (
	"net/netip"
	"slices"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl/check"
)

// acl finds the longest prefix that holds an address, in time logarithmic in
// the number of entries.
//
// Two prefixes are either disjoint or one inside the other. Sorted by address,
// and the wider first, the last one that starts at or before an address either
// holds it or lies inside every one that does.
type acl struct {
	name    string
	log     bool
	entries []aclEntry
}

type aclEntry struct {
	check.ACLEntry
	parent int // index of the narrowest entry around this one, or -1
}

func newACL(declared *check.ACL) *acl {
	a := &acl{name: declared.Name, log: declared.Log, entries: make([]aclEntry, len(declared.Entries))}
	for i, entry := range declared.Entries {
		a.entries[i].ACLEntry = entry
	}
	slices.SortFunc(a.entries, func(x, y aclEntry) int { return x.Prefix.Compare(y.Prefix) })
	for i := range a.entries {
		a.entries[i].parent = a.enclosing(i-1, a.entries[i].Prefix.Addr())
	}
	return a
}

// enclosing walks out from entry i to the first that holds ip, or to -1.
func (a *acl) enclosing(i int, ip netip.Addr) int {
	for i >= 0 && !a.entries[i].Prefix.Contains(ip) {
		i = a.entries[i].parent
	}
	return i
}

func (a *acl) match(ctx *txn.Context, ip netip.Addr) bool {
	after, _ := slices.BinarySearchFunc(a.entries, ip, func(entry aclEntry, ip netip.Addr) int {
		if ip.Less(entry.Prefix.Addr()) {
			return 1
		}
		return -1
	})
	i := a.enclosing(after-1, ip)
	if a.log {
		a.logVerdict(ctx.Log, i)
	}
	return i >= 0 && !a.entries[i].Negated
}

func (a *acl) logVerdict(log *txlog.Buffer, i int) {
	switch {
	case i < 0:
		log.Record(txlog.VCLACL).Word("NO_MATCH").Word(a.name).End()
	case a.entries[i].Negated:
		log.Record(txlog.VCLACL).Word("NEG_MATCH").Word(a.name).Word(a.entries[i].Text).End()
	default:
		log.Record(txlog.VCLACL).Word("MATCH").Word(a.name).Word(a.entries[i].Text).End()
	}
}
