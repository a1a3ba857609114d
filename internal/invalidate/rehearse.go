package invalidate

import (
	"context"

	"cached/cache"
)

// Check returns the error with which [Batch.Do] would reject op, so that several can be done all or not at all.
func (op *Op) Check() error {
	_, err := op.parse(cache.Source{})
	return err
}

// maxRemembered bounds the objects that RehearseAll can keep from counting twice.
const maxRemembered = 250_000

// RehearseAll counts the objects that any of ops would hit now, and changes nothing.
func (inv *Invalidator) RehearseAll(ctx context.Context, ops []Op) (total cache.Count, err error) {
	counted := make(map[uint64]bool)
	for i, op := range ops {
		n, err := op.parse(cache.Source{})
		if err != nil {
			return total, err
		}
		count := func(o *cache.Object) {
			if counted[o.ID()] {
				return
			}
			total.Objects++
			if i < len(ops)-1 && len(counted) < maxRemembered {
				counted[o.ID()] = true
			}
		}
		var undecided int64
		if n.Scope == cache.ByBan {
			undecided, err = inv.Cache.Visit(ctx, n.Expr, count)
		} else {
			err = inv.Cache.VisitMatches(ctx, n, count)
		}
		if err != nil {
			return total, err
		}
		total.Undecided += undecided
	}
	return total, nil
}
