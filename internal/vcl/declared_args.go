package vcl

import (
	"net/netip"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/vmod"
)

// Match implements vmod.AddressList.
func (a *acl) Match(ip netip.Addr) (netip.Prefix, bool) {
	if entry := a.table.Load().find(ip.Unmap().WithZone("")); entry != nil && !entry.Negated {
		return entry.Prefix, true
	}
	return netip.Prefix{}, false
}

// aclArgument gives a module an ACL.
func aclArgument(v value) func(vmod.Context) vmod.AddressList {
	list := as[*acl](v)
	return func(ctx vmod.Context) vmod.AddressList { return list(txn.Of(ctx)) }
}

// probeArgument gives a module a probe.
func probeArgument(v value) func(vmod.Context) vmod.HealthCheck {
	probe := as[*backend.Probe](v)
	return func(ctx vmod.Context) vmod.HealthCheck { return txn.ProbeRef{Probe: probe(txn.Of(ctx))} }
}
