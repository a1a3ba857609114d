package directors

import (
	"slices"
	"sync/atomic"

	"cached/internal/backend"
	"cached/vmod"
)

// roundRobin gives its healthy members one turn each.
type roundRobin struct {
	group
	next atomic.Int64
}

func (m *module) roundRobinClass() vmod.Class {
	return vmod.NewClass[roundRobin](
		constructor[roundRobin](m, "round_robin"),
		addMethod[roundRobin](), removeMethod[roundRobin](), lazyBackendMethod[roundRobin](),
	)
}

func (r *roundRobin) Resolve(ctx vmod.Context) vmod.Director {
	members := r.members()
	for {
		next := r.next.Load()
		i := firstHealthy(ctx, members, int(next))
		if i < 0 {
			return nil
		}
		if r.next.CompareAndSwap(next, int64((i+1)%len(members))) {
			return members[i].Director
		}
	}
}

func (r *roundRobin) Report(ctx vmod.Context) backend.Report {
	return r.report(ctx, r.members(), listing{
		kind: "round-robin", columns: "Weight\tHealth",
		row: func(_ int, healthy bool) (string, backend.Object) {
			return "-\t" + backend.HealthWord(healthy), backend.Object{healthMember(healthy)}
		},
	})
}

// fallback uses its first healthy member. If sticky, it stays with a member
// for as long as that is healthy.
type fallback struct {
	group
	sticky  bool
	current atomic.Int64
}

func (m *module) fallbackClass() vmod.Class {
	return vmod.NewClass[fallback](
		vmod.Func2("fallback", vmod.Object[fallback](), vmod.ObjectName(), vmod.Bool.Param("sticky").Default(false),
			func(ctx vmod.Context, name string, sticky bool) *fallback {
				f := &fallback{sticky: sticky}
				m.register(ctx, name, f)
				return f
			}),
		addMethod[fallback](), lazyBackendMethod[fallback](),
		vmod.Proc2("remove_backend", vmod.Self[fallback](), vmod.Backend.Param(""),
			func(ctx vmod.Context, f *fallback, d vmod.Director) { f.removeKeepingPlace(ctx, d) }),
	)
}

func (f *fallback) removeKeepingPlace(ctx vmod.Context, d vmod.Director) {
	current := f.current.Load()
	switch removed := int64(f.remove(ctx, d)); {
	case removed >= 0 && removed < current:
		f.current.Store(current - 1)
	case current >= int64(len(f.members())):
		f.current.Store(0)
	}
}

// Succeed also stays with the member in use, lest a reload undo a failover.
func (f *fallback) Succeed(previous vmod.Director) {
	f.group.Succeed(previous)
	other, ok := previous.(*fallback)
	if !ok {
		return
	}
	if members, current := other.members(), int(other.current.Load()); current < len(members) {
		i := slices.IndexFunc(f.members(), func(m member) bool { return m.Name() == members[current].Name() })
		f.current.Store(int64(max(i, 0)))
	}
}

func (f *fallback) Resolve(ctx vmod.Context) vmod.Director {
	members, current, start := f.members(), f.current.Load(), 0
	if f.sticky {
		start = int(current)
	}
	i := firstHealthy(ctx, members, start)
	if i < 0 {
		return nil
	}
	if int64(i) != current {
		f.current.CompareAndSwap(current, int64(i))
	}
	return members[i].Director
}

func (f *fallback) Report(ctx vmod.Context) backend.Report {
	current := int(f.current.Load())
	return f.report(ctx, f.members(), listing{
		kind: "fallback", columns: "Current\tHealth",
		settings: backend.Object{backend.Literal("sticky", "%t", f.sticky)},
		row: func(i int, healthy bool) (string, backend.Object) {
			mark := ""
			if i == current {
				mark = "*"
			}
			return mark + "\t" + backend.HealthWord(healthy),
				backend.Object{backend.Literal("current", "%t", i == current), healthMember(healthy)}
		},
	})
}
