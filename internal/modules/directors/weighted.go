package directors

import (
	"fmt"
	"math"
	"time"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/vmod"
)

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
		if end += weight; position*total < end {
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
