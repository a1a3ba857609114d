package vcl

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl/check"
)

// acl is an ACL at run time. Its table is replaced whole when a name in it moves, so
// a match takes no lock.
type acl struct {
	*check.ACL
	table atomic.Pointer[aclTable]
}

// aclTable finds the longest prefix that holds an address, in time logarithmic in
// the number of entries.
//
// Two prefixes are either disjoint or one inside the other. Sorted by address,
// and the wider first, the last one that starts at or before an address either
// holds it or lies inside every one that does.
type aclTable []aclEntry

type aclEntry struct {
	check.ACLEntry
	parent int // index of the narrowest entry around this one, or -1
}

// build makes the table anew, from the addresses that the ACL's hosts have now.
func (a *acl) build(addressesOf func(host string) []netip.AddrPort) {
	entries := slices.Clone(a.Entries)
	for _, host := range a.Hosts {
		addrs := addressesOf(host.Name)
		if len(addrs) == 0 && host.Negated && !host.Optional {
			// Any address may be the one that is to be kept out.
			entries = nil
			break
		}
		for _, addr := range addrs {
			entries = append(entries, host.Entry(addr.Addr().WithZone("")))
		}
	}
	table := newACLTable(entries)
	a.table.Store(&table)
}

// newACLTable sorts entries in place. If a name has moved to where another entry says
// the opposite, the negated one holds.
func newACLTable(entries []check.ACLEntry) aclTable {
	slices.SortStableFunc(entries, func(x, y check.ACLEntry) int { return x.Prefix.Compare(y.Prefix) })
	t := make(aclTable, 0, len(entries))
	for _, entry := range entries {
		last := len(t) - 1
		switch {
		case last < 0 || t[last].Prefix != entry.Prefix:
			t = append(t, aclEntry{entry, t.enclosing(last, entry.Prefix.Addr())})
		case entry.Negated && !t[last].Negated:
			t[last].ACLEntry = entry
		}
	}
	return t
}

// enclosing walks out from entry i to the first that holds ip, or to -1.
func (t aclTable) enclosing(i int, ip netip.Addr) int {
	for i >= 0 && !t[i].Prefix.Contains(ip) {
		i = t[i].parent
	}
	return i
}

// find returns the entry that decides for ip, or nil.
func (t aclTable) find(ip netip.Addr) *aclEntry {
	after, _ := slices.BinarySearchFunc(t, ip, func(entry aclEntry, ip netip.Addr) int {
		if ip.Less(entry.Prefix.Addr()) {
			return 1
		}
		return -1
	})
	if i := t.enclosing(after-1, ip); i >= 0 {
		return &t[i]
	}
	return nil
}

func (a *acl) match(ctx *txn.Context, ip netip.Addr) bool {
	entry := a.table.Load().find(ip)
	if a.Log {
		a.logVerdict(ctx.Log, entry)
	}
	return entry != nil && !entry.Negated
}

func (a *acl) logVerdict(log *txlog.Buffer, entry *aclEntry) {
	switch {
	case entry == nil:
		log.Record(txlog.VCLACL).Word("NO_MATCH").Word(a.Name).End()
	case entry.Negated:
		log.Record(txlog.VCLACL).Word("NEG_MATCH").Word(a.Name).Word(entry.Text).End()
	default:
		log.Record(txlog.VCLACL).Word("MATCH").Word(a.Name).Word(entry.Text).End()
	}
}
