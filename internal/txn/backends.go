package txn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"cached/internal/backend"
	"cached/internal/wire/endpoint"
	"cached/vmod"
)

// Backends is what the modules of one VCL have added to its backends and directors. It
// implements vmod.Backends. Its lock comes before those of package backend.
type Backends struct {
	// Probe is the one that the VCL has named "default", or nil.
	Probe *backend.Probe

	env      backend.Env
	resolver endpoint.Resolver

	mu           sync.Mutex
	added        map[ManagedDirector]uint64 // with the order in which they came
	count        uint64
	warm, closed bool
}

// NewBackends returns an empty, cold set. A nil resolver is the system's.
func NewBackends(env backend.Env, resolver endpoint.Resolver) *Backends {
	return &Backends{env: env, resolver: resolver, added: make(map[ManagedDirector]uint64)}
}

// Backends implements vmod.VCL.
func (l *Life) Backends() vmod.Backends { return l.Added }

// List returns all that is there now, the oldest first. s may be nil.
func (s *Backends) List() []ManagedDirector {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Keys(s.added), func(a, b ManagedDirector) int { return cmp.Compare(s.added[a], s.added[b]) })
}

// Warm starts the probes, also of the backends that are added later.
func (s *Backends) Warm() { s.change(true, false) }

// Cool undoes Warm.
func (s *Backends) Cool() { s.change(false, false) }

// Close ends every backend. One that is added later is closed from the start.
func (s *Backends) Close() { s.change(false, true) }

func (s *Backends) change(warm, closed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.warm, s.closed = warm, closed
	for d := range s.added {
		s.align(d)
	}
}

// align brings d to the state of the set. The caller holds s.mu.
func (s *Backends) align(d ManagedDirector) {
	if s.closed {
		delete(s.added, d)
	}
	switch origin, ok := d.(*Origin); {
	case !ok:
	case s.closed:
		origin.Backend.Close()
	case s.warm:
		origin.Backend.Warm()
	default:
		origin.Backend.Cool()
	}
}

func (s *Backends) add(d ManagedDirector) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.count++
	s.added[d] = s.count
	s.align(d)
}

func (s *Backends) remove(d ManagedDirector) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.added, d)
}

// AddDirector implements vmod.Backends.
func (s *Backends) AddDirector(kind string, d vmod.Director) vmod.Listed {
	listed := &listedDirector{kind: kind, inner: d, set: s}
	listed.Touch()
	s.add(listed)
	return listed
}

// AddOrigin implements vmod.Backends.
func (s *Backends) AddOrigin(o vmod.Origin) (vmod.Listed, error) {
	config := backend.Config{
		Name: o.Name, Host: o.Host, Port: strconv.Itoa(int(o.Port)), HostHeader: o.HostHeader, Resolver: s.resolver,
		ConnectTimeout: o.ConnectTimeout, FirstByteTimeout: o.FirstByteTimeout, BetweenBytesTimeout: o.BetweenBytesTimeout,
		MaxConnections: max(o.MaxConnections, 0), ProxyHeader: o.ProxyHeader,
	}
	address, err := endpoint.Parse(o.Host, o.Port)
	switch {
	case !IsWord(o.Name):
		return nil, fmt.Errorf("%q cannot name a backend", o.Name)
	case err != nil || address.Host != o.Host || !IsWord(o.Host):
		return nil, fmt.Errorf("%q is neither a host's name nor an address", o.Host)
	case o.Port == 0:
		return nil, errors.New("the port must not be 0")
	case o.HostHeader != "" && !IsWord(o.HostHeader) || o.ProbeURL != "" && !IsWord(o.ProbeURL):
		return nil, errors.New("a host header or a probe's URL must not hold spaces or control characters")
	case o.ProxyHeader < 0 || o.ProxyHeader > 2:
		return nil, errors.New("proxy_header must be 0, 1 or 2")
	}
	if declared, ok := o.Probe.(ProbeRef); ok {
		probe := *declared.Probe
		probe.URL = cmp.Or(o.ProbeURL, probe.URL)
		config.Probe = &probe
	}
	if o.TLS {
		config.TLS = &backend.TLS{SkipVerifyPeer: o.SkipVerifyPeer, SkipVerifyHost: o.SkipVerifyHost}
	}
	if o.WaitLimit.Given {
		config.WaitLimit = &o.WaitLimit.Value
	}
	if o.WaitTimeout.Given {
		config.WaitTimeout = &o.WaitTimeout.Value
	}
	if o.Via != nil {
		proxy, isBackend := o.Via.(*Origin)
		if !isBackend || address.IsName() {
			return nil, errors.New("via must be a backend, and lead to an address")
		}
		if err := cmp.Or(config.Check(context.Background()), config.Tunnel(proxy.Backend.Config(), o.Authority)); err != nil {
			return nil, err
		}
	}
	return s.addBackend(config, s.env), nil
}

// DefaultProbe implements vmod.Backends.
func (s *Backends) DefaultProbe() vmod.HealthCheck {
	if s.Probe == nil {
		return nil
	}
	return ProbeRef{s.Probe}
}

// IsWord reports whether text can stand as one word in a request or in a log record.
func IsWord(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r == 0x7f })
}

// AddHandler implements vmod.Backends.
func (s *Backends) AddHandler(name string, h http.Handler) vmod.Listed {
	env := s.env
	if env.Mock == nil {
		env.Mock = (&handlerServer{handler: h, onPanic: env.OnPanic}).dial
	}
	return s.addBackend(backend.Config{Name: name, Host: "0.0.0.0"}, env)
}

func (s *Backends) addBackend(config backend.Config, env backend.Env) *Origin {
	origin := &Origin{Backend: backend.New(config, env), set: s}
	s.add(origin)
	return origin
}

// Remove implements vmod.Listed. A backend that VCL has declared stays.
func (o *Origin) Remove() {
	if o.set != nil {
		o.set.remove(o)
		o.Backend.Close()
	}
}

// AwaitProbe implements vmod.Backends.
func (*Backends) AwaitProbe(ctx context.Context, d vmod.Director) {
	const step = 50 * time.Millisecond // between two looks at ctx
	origin, waiting := d.(*Origin)
	for waiting && ctx.Err() == nil {
		deadline := time.Now().Add(step)
		origin.Backend.AwaitProbe(deadline)
		waiting = !time.Now().Before(deadline)
	}
}

// LookUp implements vmod.Backends.
func (s *Backends) LookUp(ctx context.Context, host string) (addrs []netip.Addr, err error) {
	if host == "" {
		return nil, errors.New("the host's name is empty")
	}
	found, err := endpoint.Endpoint{Host: host}.LookUp(ctx, s.resolver)
	for _, addr := range found {
		addrs = append(addrs, addr.Addr())
	}
	return addrs, err
}

// Offline implements vmod.Backends.
func (s *Backends) Offline() bool { return s.env.Mock != nil }

// ProbeRef is a declared probe as a module gets it.
type ProbeRef struct{ Probe *backend.Probe }

// URL implements vmod.HealthCheck.
func (p ProbeRef) URL() string { return p.Probe.URL }

// listedDirector puts a module's director under the admin commands.
type listedDirector struct {
	backend.Admin
	kind  string
	inner vmod.Director
	set   *Backends
}

func (d *listedDirector) Name() string { return d.inner.Name() }

func (d *listedDirector) Remove() { d.set.remove(d) }

func (d *listedDirector) Healthy(ctx vmod.Context) bool {
	if healthy, forced := d.Forced(); forced {
		return healthy
	}
	return d.inner.Healthy(ctx)
}

func (d *listedDirector) Changed(ctx vmod.Context) time.Time {
	if _, forced := d.Forced(); forced {
		return d.Touched()
	}
	return d.inner.Changed(ctx)
}

func (d *listedDirector) Resolve(ctx vmod.Context) vmod.Director {
	if healthy, forced := d.Forced(); forced && !healthy {
		return nil
	}
	return d.inner.Resolve(ctx)
}

func (d *listedDirector) Members() []vmod.Director {
	if group, ok := d.inner.(vmod.Group); ok {
		return group.Members()
	}
	return nil
}

func (d *listedDirector) Succeed(previous vmod.Director) {
	if other, ok := previous.(*listedDirector); ok {
		d.Inherit(&other.Admin)
	}
}

func (d *listedDirector) Report(ctx vmod.Context) backend.Report {
	members := d.Members()
	r := backend.Report{
		Name: d.Name(), Type: d.kind, Admin: d.AdminWord(true), Total: len(members),
		Healthy: d.inner.Healthy(ctx), Changed: d.Touched(),
	}
	if changed := d.inner.Changed(ctx); changed.After(r.Changed) {
		r.Changed = changed
	}
	var text strings.Builder
	var entries backend.Object
	text.WriteString("\n\n\tBackend\tHealth\n")
	for _, m := range members {
		healthy := m.Healthy(ctx)
		if healthy {
			r.Good++
		}
		text.WriteString("\t" + m.Name() + "\t" + backend.HealthWord(healthy) + "\n")
		entries = append(entries, backend.Nested(m.Name(), backend.Text("health", backend.HealthWord(healthy))))
	}
	r.DetailText, r.DetailJSON = text.String(), backend.Object{backend.Nested("backends", entries...)}
	return r
}
