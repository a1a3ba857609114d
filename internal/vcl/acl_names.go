package vcl

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"cached/internal/backend"
	"cached/internal/observe/txlog"
	"cached/internal/vcl/check"
	"cached/internal/wire/endpoint"
)

// lookupSpacing keeps a VCL with very many names from flooding the name server.
const lookupSpacing = 100 * time.Millisecond

// aclSet holds a program's ACLs, and follows the host names in them while it is warm. It
// outlives Fini, so that the cache starts again from the last answers and not from the load's.
type aclSet struct {
	resolver endpoint.Resolver
	acls     map[*check.ACL]*acl
	watchers []*endpoint.Watcher

	mu    sync.Mutex // orders the rebuilding of tables
	names map[string]*aclName
}

// aclName is a host name, and the ACLs that list it.
type aclName struct {
	addrs []netip.AddrPort
	users []*acl
}

func newACLSet(resolver endpoint.Resolver) *aclSet {
	return &aclSet{resolver: resolver, acls: make(map[*check.ACL]*acl), names: make(map[string]*aclName)}
}

// get returns the ACL for a declaration. It is called only while no name is followed.
func (s *aclSet) get(declared *check.ACL) *acl {
	if a := s.acls[declared]; a != nil {
		return a
	}
	a := &acl{ACL: declared}
	s.acls[declared] = a
	for _, host := range declared.Hosts {
		name := cmp.Or(s.names[host.Name], new(aclName))
		s.names[host.Name] = name
		if !slices.Contains(name.users, a) {
			name.users = append(name.users, a)
		}
		if len(name.addrs) == 0 && len(host.Addrs) > 0 {
			s.move(name, host.Addrs)
		}
	}
	a.build(s.addressesOf)
	return a
}

func (s *aclSet) addressesOf(host string) []netip.AddrPort {
	if name := s.names[host]; name != nil {
		return name.addrs
	}
	return nil
}

func (s *aclSet) move(name *aclName, addrs []netip.AddrPort) {
	name.addrs = addrs
	for _, a := range name.users {
		// An ACL without a table is still being made.
		if a.table.Load() != nil {
			a.build(s.addressesOf)
		}
	}
}

// follow starts the lookups, unless they are running.
func (s *aclSet) follow(env backend.Env) {
	if s.watchers != nil {
		return
	}
	env.Logger = cmp.Or(env.Logger, slog.New(slog.DiscardHandler))
	interval := max(endpoint.RefreshInterval, time.Duration(len(s.names))*lookupSpacing)
	for host, name := range s.names {
		watch := endpoint.Watch{
			Host: endpoint.Endpoint{Host: host}, Known: name.addrs, Interval: interval, Resolver: s.resolver, OnPanic: env.OnPanic,
			OnChange: func(change endpoint.Change) {
				if change.Moved() {
					s.mu.Lock()
					defer s.mu.Unlock()
					s.move(name, change.Addrs)
				}
				logACLChange(env, host, change)
			},
		}
		s.watchers = append(s.watchers, watch.Start())
	}
}

func logACLChange(env backend.Env, host string, change endpoint.Change) {
	var ips []netip.Addr
	for _, addr := range change.Addrs {
		ips = append(ips, addr.Addr())
	}
	switch {
	case len(ips) == 0:
		env.Logger.Warn("a name in an ACL does not resolve", "vcl", env.VCL, "host", host, "error", change.Err)
	case len(change.Before) == 0:
		env.Logger.Info("a name in an ACL has addresses now", "vcl", env.VCL, "host", host, "addresses", len(ips))
	}
	if change.Moved() {
		env.Log.Printf(0, txlog.Notice, "ACL host %s: addresses changed to %v", host, ips)
	}
	if change.Err != nil {
		env.Log.Printf(0, txlog.Error, "ACL host %s: keeping addresses %v: %v", host, ips, change.Err)
	}
}

// stop ends the lookups. The ACLs keep the last answers.
func (s *aclSet) stop() {
	for _, w := range s.watchers {
		w.Stop()
	}
	s.watchers = nil
}
