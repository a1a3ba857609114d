package directors

import (
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"cached/internal/backend"
	"cached/internal/txn"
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
			func(ctx vmod.Context, f *fallback, d vmod.Director) { f.removeKeepingPlace(ctx, d) }).Effect(),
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

// stackMembers is how many members a choice handles without allocating.
const stackMembers = 64

// appendWeights appends each member's weight, or zero for one that is sick or
// has no usable weight, and returns their sum too.
func appendWeights(ctx vmod.Context, weights []float64, members []member) ([]float64, float64) {
	total := 0.0
	for _, m := range members {
		weight := 0.0
		if m.weight > 0 && m.Healthy(ctx) {
			weight = min(m.weight, math.MaxFloat32) // so that the sum stays finite
		}
		weights = append(weights, weight)
		total += weight
	}
	return weights, total
}

// pickByWeight lays the healthy members end to end, each as long as its weight,
// and returns the one found at position, a fraction of the whole in [0, 1).
func pickByWeight(ctx vmod.Context, members []member, position float64) vmod.Director {
	weights, total := appendWeights(ctx, make([]float64, 0, stackMembers), members)
	end := 0.0
	for i, weight := range weights {
		end += weight
		if position*total < end {
			return members[i].Director
		}
	}
	return nil
}

// random chooses by chance, in proportion to weight.
type random struct{ group }

func (m *module) randomClass() vmod.Class {
	return vmod.NewClass[random](
		constructor[random](m, "random"),
		addWeightedMethod[random](), removeMethod[random](), lazyBackendMethod[random](),
	)
}

func (r *random) Resolve(ctx vmod.Context) vmod.Director {
	return pickByWeight(ctx, r.members(), txn.Of(ctx).Server.Random.Coarse())
}

func (r *random) Report(ctx vmod.Context) backend.Report {
	members := r.members()
	weights, total := appendWeights(ctx, nil, members)
	return r.report(ctx, members, listing{
		kind: "random", columns: "Weight\tHealth",
		settings: backend.Object{backend.Literal("total_weight", "%f", total)},
		row: func(i int, healthy bool) (string, backend.Object) {
			share := 0.0
			if total > 0 {
				share = 100 * weights[i] / total
			}
			return fmt.Sprintf("%6.2f%%\t%s", share, backend.HealthWord(healthy)),
				backend.Object{backend.Literal("weight", "%f", weights[i]), healthMember(healthy)}
		},
	})
}

// hash chooses by the hash of a string, in proportion to weight. It needs that
// string, so as a Director it has no health of its own and resolves to nothing.
type hash struct{ group }

func (m *module) hashClass() vmod.Class {
	return vmod.NewClass[hash](
		constructor[hash](m, "hash"),
		addWeightedMethod[hash](), removeMethod[hash](),
		vmod.Func2("backend", vmod.Backend, vmod.Self[hash](), vmod.Text.Param(""),
			func(ctx vmod.Context, h *hash, key string) vmod.Director {
				return pickByWeight(ctx, h.members(), math.Ldexp(float64(hash32(key)), -32))
			}),
	)
}

func (h *hash) Healthy(vmod.Context) bool {
	healthy, forced := h.Forced()
	return healthy || !forced
}

func (h *hash) Changed(vmod.Context) time.Time { return h.Touched() }

func (h *hash) Resolve(vmod.Context) vmod.Director { return nil }

func (h *hash) Report(vmod.Context) backend.Report {
	return backend.Report{Name: h.name, Type: "hash", Admin: h.AdminWord(false), Healthy: true, Changed: h.Touched()}
}
