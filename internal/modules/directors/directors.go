// Package directors is VCL's directors module: objects that choose a backend
// by turns, by order, by chance or by a hash.
//
// Hashes and the shard ring are the same as Varnish's, so that caches of both
// kinds in one fleet send a key to the same origin.
//
// A director's members are an immutable snapshot, so choosing takes no lock.
// Edits replace the snapshot under module.edits, the only lock, which also lets
// them refuse a director that would contain itself.
package directors

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/vmod"
)

// module is the state of the module in one VCL.
type module struct {
	edits  sync.Mutex
	params map[string]*shardParam // by name; written only in vcl_init
}

// Module declares the module for one VCL.
func Module() *vmod.Module {
	m := &module{params: make(map[string]*shardParam)}
	return &vmod.Module{
		Name:      "directors",
		Functions: []vmod.Function{vmod.Func1("lookup", vmod.Backend, vmod.Text.Param(""), lookup).MeantFor(vmod.SubInit | vmod.SubFini)},
		Classes: []vmod.Class{
			m.roundRobinClass(), m.fallbackClass(), m.randomClass(), m.hashClass(), m.shardClass(), m.shardParamClass(),
		},
	}
}

func lookup(ctx vmod.Context, name string) vmod.Director {
	if !ctx.In(initOrFini) {
		ctx.Fail("lookup() may only be called from vcl_init / vcl_fini")
		return nil
	}
	for _, d := range txn.Of(ctx).Directors {
		if d.Name() == name {
			return d
		}
	}
	return nil
}

// initOrFini is where no transaction is running.
const initOrFini = vmod.SubInit | vmod.SubFini

// hash32 is the last four bytes of the SHA-256, little-endian.
func hash32(text string) uint32 {
	sum := sha256.Sum256([]byte(text))
	return binary.LittleEndian.Uint32(sum[sha256.Size-4:])
}

// member is one entry of a director.
type member struct {
	vmod.Director
	weight float64

	// Only for shard.
	ident    string // empty is the director's name
	rampup   vmod.Option[float64]
	replicas int
}

// group is what every director has: a name, members and admin health.
type group struct {
	backend.Admin
	name     string
	module   *module
	snapshot atomic.Pointer[[]member]
}

// grouper is a director of this module.
type grouper interface {
	txn.ManagedDirector
	base() *group
}

// register names a new director and adds it to its VCL.
func (m *module) register(ctx vmod.Context, name string, d grouper) {
	g := d.base()
	g.name, g.module = name, m
	g.snapshot.Store(new([]member))
	g.Touch()
	loading := txn.Of(ctx)
	loading.Directors = append(loading.Directors, d)
}

func (g *group) base() *group { return g }

func (g *group) members() []member { return *g.snapshot.Load() }

func (g *group) Name() string { return g.name }

func (g *group) Succeed(previous vmod.Director) {
	if other, ok := previous.(grouper); ok {
		g.Inherit(&other.base().Admin)
	}
}

func (g *group) Healthy(ctx vmod.Context) bool {
	if healthy, forced := g.Forced(); forced {
		return healthy
	}
	return slices.ContainsFunc(g.members(), func(m member) bool { return m.Healthy(ctx) })
}

// Changed looks at the members up to the first healthy one, since the others
// have no say in the verdict.
func (g *group) Changed(ctx vmod.Context) (changed time.Time) {
	if _, forced := g.Forced(); forced {
		return g.Touched()
	}
	for _, m := range g.members() {
		changed = later(changed, m.Changed(ctx))
		if m.Healthy(ctx) {
			break
		}
	}
	return changed
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// within reports whether g is d or is among its members at any depth. It needs
// module.edits.
func (g *group) within(d vmod.Director) bool {
	seen := make(map[*group]bool)
	var search func(member) bool
	search = func(m member) bool {
		if foreign, ok := m.Director.(vmod.Group); ok {
			return slices.ContainsFunc(foreign.Members(), func(d vmod.Director) bool { return search(member{Director: d}) })
		}
		inner, ok := m.Director.(grouper)
		if !ok || seen[inner.base()] {
			return false
		}
		seen[inner.base()] = true
		return inner.base() == g || slices.ContainsFunc(inner.base().members(), search)
	}
	return search(member{Director: d})
}

func (g *group) add(ctx vmod.Context, d vmod.Director, weight float64) {
	g.module.edits.Lock()
	defer g.module.edits.Unlock()
	switch {
	case d == nil:
		ctx.Fail("%s: None backend cannot be added", g.name)
	case g.within(d):
		ctx.Fail("%s: adding %s would make the director contain itself", g.name, d.Name())
	default:
		// Appending in place is safe: older snapshots end before the new entry.
		members := append(g.members(), member{Director: d, weight: weight})
		g.snapshot.Store(&members)
	}
}

// remove takes out the first entry for d, and returns its index or -1.
func (g *group) remove(ctx vmod.Context, d vmod.Director) int {
	if d == nil {
		ctx.Fail("%s: None backend cannot be removed", g.name)
		return -1
	}
	g.module.edits.Lock()
	defer g.module.edits.Unlock()
	members := g.members()
	i := slices.IndexFunc(members, func(m member) bool { return m.Director == d })
	if i >= 0 {
		members = slices.Concat(members[:i], members[i+1:])
		g.snapshot.Store(&members)
	}
	return i
}

// firstHealthy returns the index of the first healthy member from start on,
// wrapping around, or -1.
func firstHealthy(ctx vmod.Context, members []member, start int) int {
	for step := range members {
		if i := (start + step) % len(members); members[i].Healthy(ctx) {
			return i
		}
	}
	return -1
}

// listing is a director's own part of backend.list -p.
type listing struct {
	kind     string
	columns  string         // headings after the first, separated by tabs
	settings backend.Object // JSON ahead of the members
	// row returns a member's cells after its name, and its JSON.
	row func(i int, healthy bool) (string, backend.Object)
}

func (g *group) report(ctx vmod.Context, members []member, l listing) backend.Report {
	r := backend.Report{Name: g.name, Type: l.kind, Admin: g.AdminWord(true), Total: len(members), Changed: g.Touched()}
	var text strings.Builder
	text.WriteString("\n\n\tBackend\t" + l.columns + "\n")
	var entries backend.Object
	for i, m := range members {
		healthy := m.Healthy(ctx)
		if healthy {
			r.Good++
		}
		r.Changed = later(r.Changed, m.Changed(ctx))
		cells, entry := l.row(i, healthy)
		text.WriteString("\t" + m.Name() + "\t" + cells + "\n")
		entries = append(entries, backend.Nested(m.Name(), entry...))
	}
	r.Healthy = r.Good > 0
	r.DetailText = text.String()
	r.DetailJSON = slices.Concat(l.settings, backend.Object{backend.Nested("backends", entries...)})
	return r
}

func healthMember(healthy bool) backend.Member {
	return backend.Text("health", backend.HealthWord(healthy))
}

// pointerTo lets the methods that several classes share reach a T's group.
type pointerTo[T any] interface {
	*T
	grouper
}

func constructor[T any, P pointerTo[T]](m *module, class string) vmod.Function {
	return vmod.Func1(class, vmod.Object[T](), vmod.ObjectName(), func(ctx vmod.Context, name string) *T {
		d := new(T)
		m.register(ctx, name, P(d))
		return d
	})
}

func addMethod[T any, P pointerTo[T]]() vmod.Function {
	return vmod.Proc2("add_backend", vmod.Self[T](), vmod.Backend.Param(""),
		func(ctx vmod.Context, self *T, d vmod.Director) { P(self).base().add(ctx, d, 0) }).Effect()
}

func addWeightedMethod[T any, P pointerTo[T]]() vmod.Function {
	return vmod.Proc3("add_backend", vmod.Self[T](), vmod.Backend.Param(""), vmod.Real.Param("weight").Default(1),
		func(ctx vmod.Context, self *T, d vmod.Director, weight float64) { P(self).base().add(ctx, d, weight) }).Effect()
}

func removeMethod[T any, P pointerTo[T]]() vmod.Function {
	return vmod.Proc2("remove_backend", vmod.Self[T](), vmod.Backend.Param(""),
		func(ctx vmod.Context, self *T, d vmod.Director) { P(self).base().remove(ctx, d) }).Effect()
}

// lazyBackendMethod returns the director itself, so that the choice is made
// when a fetch needs it.
func lazyBackendMethod[T any, P pointerTo[T]]() vmod.Function {
	return vmod.Func1("backend", vmod.Backend, vmod.Self[T](), func(_ vmod.Context, self *T) vmod.Director { return P(self) })
}
