package vcl

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/backend"
	"cached/internal/observe/stats"
	"cached/internal/wire/endpoint"
)

// movingHosts is DNS that a test changes. It never answers for silent.test.
type movingHosts struct {
	mu      sync.Mutex
	hosts   hosts
	lookups int
}

func (m *movingHosts) set(host string, ips ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.hosts[host] = nil
	for _, ip := range ips {
		m.hosts[host] = append(m.hosts[host], netip.MustParseAddr(ip))
	}
}

func (m *movingHosts) LookupNetIP(ctx context.Context, _, host string) ([]netip.Addr, error) {
	if host == "silent.test" {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lookups++
	if addrs := m.hosts[host]; addrs != nil {
		return append([]netip.Addr(nil), addrs...), nil
	}
	return nil, &net.DNSError{Name: host, Err: "no such host", IsNotFound: true}
}

// aclRig is a warm VCL with the one ACL "a". It runs under synctest.
type aclRig struct {
	*rig
	t   *testing.T
	dns *movingHosts
	log strings.Builder
}

// newACLRig loads the entries, with app.test at 192.0.2.1.
func newACLRig(t *testing.T, entries string, later bool) *aclRig {
	r := &aclRig{t: t, dns: &movingHosts{hosts: hosts{}}}
	r.dns.set("app.test", "192.0.2.1")
	options := testOptions()
	options.Resolver, options.ResolveLater = r.dns, later
	r.rig = newRigWith(t, preamble+"acl a { "+entries+" } sub vcl_recv { if (client.ip ~ a) {} }", options)
	r.start()
	t.Cleanup(func() { r.program.Fini(r.ctx) })
	return r
}

func (r *aclRig) start() {
	env := backend.Env{VCL: "test", Params: r.params, Stats: stats.NewRegistry(), Logger: slog.New(slog.NewTextHandler(&r.log, nil))}
	if err := r.program.Init(r.ctx, env); err != nil {
		r.t.Fatal(err)
	}
	r.program.Warm()
}

// move changes a name, and waits for the next lookup.
func (r *aclRig) move(host string, ips ...string) {
	synctest.Wait()
	r.dns.set(host, ips...)
	time.Sleep(endpoint.RefreshInterval)
	synctest.Wait()
}

// want checks addresses. One with a "!" must not match.
func (r *aclRig) want(ips string) {
	r.t.Helper()
	expect(r.t, "ACLs", len(r.program.acls.acls), 1)
	for _, a := range r.program.acls.acls {
		for word := range strings.FieldsSeq(ips) {
			text, negated := strings.CutPrefix(word, "!")
			ip := netip.MustParseAddr(text)
			expect(r.t, text, a.match(r.ctx, ip), !negated)
			expect(r.t, "allocations", testing.AllocsPerRun(100, func() { a.match(r.ctx, ip) }), 0)
		}
	}
}

func TestACLFollowsItsNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newACLRig(t, `"app.test"; "192.0.2.1"; ("vpn.test");`, false)
		r.want("192.0.2.1 !192.0.2.2")
		r.move("app.test", "192.0.2.2", "2001:db8::2")
		r.want("192.0.2.1 192.0.2.2 2001:db8::2")
		r.move("app.test", "192.0.2.3")
		r.move("vpn.test", "192.0.2.9")
		r.want("!192.0.2.2 !2001:db8::2 192.0.2.3 192.0.2.9")
		r.move("app.test")
		r.want("192.0.2.3")

		r.program.Fini(r.ctx)
		r.start()
		r.want("192.0.2.3")

		r.program.Cool()
		r.move("app.test", "192.0.2.4")
		r.want("192.0.2.3 !192.0.2.4")
		r.program.Warm()
		synctest.Wait()
		r.want("!192.0.2.3 192.0.2.4")
	})
}

func TestACLNameThatResolvesLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newACLRig(t, `"app.test"; "late.test";`, true)
		expect(t, "warned", strings.Contains(r.program.Warnings(), "matches nobody until late.test resolves"), true)
		time.Sleep(time.Minute)
		r.want("192.0.2.1 !192.0.2.2")
		r.move("late.test", "192.0.2.2")
		r.want("192.0.2.1 192.0.2.2")
		r.program.Cool()
		if log := r.log.String(); strings.Count(log, "\n") != 2 || !strings.Contains(log, "does not resolve") || !strings.Contains(log, "has addresses now") {
			t.Errorf("log:\n%s", log)
		}
	})
}

func TestNegatedNameNeverWidensAnACL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newACLRig(t, `"192.0.2.0"/24; "192.0.2.7"; ! "late.test"; ! ("optional.test");`, true)
		r.want("!192.0.2.2 !192.0.2.7")
		r.move("late.test", "192.0.2.2")
		r.want("!192.0.2.2 192.0.2.3 192.0.2.7")
		r.move("late.test", "192.0.2.7")
		r.want("192.0.2.2 !192.0.2.7")
		r.move("late.test")
		r.want("192.0.2.2 !192.0.2.7")
	})
}

func TestMaskOfANameKeepsToItsFamily(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newACLRig(t, `"four.test"/24; "six.test/64";`, true)
		r.move("four.test", "192.0.2.9", "2001:db8::1")
		r.move("six.test", "198.51.100.1", "2001:db8:6::1")
		r.want("192.0.2.200 2001:db8::1 !2001:db8::2 198.51.100.1 !198.51.100.2 2001:db8:6::2")
	})
}

func TestManyNamesAreLookedUpLessOften(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var entries strings.Builder
		for i := range 200 {
			fmt.Fprintf(&entries, `("host%d.test");`, i)
		}
		r := newACLRig(t, entries.String(), false)
		count := func() int {
			time.Sleep(time.Minute)
			r.dns.mu.Lock()
			defer r.dns.mu.Unlock()
			return r.dns.lookups
		}
		before := count()
		expect(t, "lookups in a minute", count()-before, int(time.Minute/lookupSpacing))
	})
}

func TestResolveLater(t *testing.T) {
	const use = " sub vcl_recv { if (client.ip ~ a) {} }"
	for text, mayResolve := range map[string]bool{
		`backend b { .host = "none.test:8080"; }`:           true,
		`backend b { .host = "silent.test"; }`:              true,
		`acl a { "none.test"; }` + use:                      true,
		`acl a { ! "silent.test"; }` + use:                  true,
		`backend b { .host = "none.test:99999"; }`:          false,
		`backend b { .host = "192.0.2.300"; }`:              false,
		`acl a { "192.0.2.300"; }` + use:                    false,
		`acl a { "none test"; }` + use:                      false,
		`sub vcl_recv { if (client.ip == "none.test") {} }`: false,
	} {
		synctest.Test(t, func(t *testing.T) {
			options := testOptions()
			options.Resolver, options.AllowUnused = new(movingHosts), true
			source := Source{Name: "test.vcl", Text: preamble + text}
			if _, err := Compile(source, options); err == nil || strings.Contains(err.Error(), "resolve_later") != mayResolve {
				t.Errorf("%s: %v", text, err)
			}
			options.ResolveLater = true
			began := time.Now()
			if _, err := Compile(source, options); (err == nil) != mayResolve || time.Since(began) > 2*time.Second {
				t.Errorf("%s: %v after %v", text, err, time.Since(began))
			}
		})
	}
}
