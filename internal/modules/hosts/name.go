package hosts

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"cached/vmod"
)

// name is the director for one key.
type name struct {
	Key
	table  *Table
	label  string
	port   uint16
	listed vmod.Listed   // may be nil
	handle vmod.Director // what VCL gets

	found   atomic.Pointer[finding]
	ready   chan struct{} // closed after the first lookup
	used    atomic.Int64  // Unix milliseconds
	turn    atomic.Uint32
	dropped atomic.Bool

	// The rest is guarded by Table.mu.
	pinned, settled bool
	due             time.Time
	retry           time.Duration      // the last wait after a failure
	cancel          context.CancelFunc // of the lookup under way
	held            map[*server]int    // with the number of lookups that have lacked it
}

// finding is what lookups have made of a name. It never changes.
type finding struct {
	members []member // by rank
	err     error    // why there are none
	changed time.Time
}

// member is the backend of an address, or the director of a service's target. Only
// the lowest rank that has healthy members gets requests.
type member struct {
	vmod.Director
	rank, weight int
}

func (n *name) Name() string { return n.label }

// touch writes rarely, so that cores can share the line.
func (n *name) touch() {
	const grain = 10
	if now := time.Now().UnixMilli(); now-n.used.Load() >= grain {
		n.used.Store(now)
	}
}

// settle ends the wait for the first lookup. The caller holds Table.mu.
func (n *name) settle() {
	if !n.settled {
		n.settled = true
		close(n.ready)
	}
}

// isNeededLess puts foreign names first, and then goes by worth. The caller holds Table.mu.
func (n *name) isNeededLess(other *name, flooded bool) bool {
	worth, otherWorth := n.worth(flooded), other.worth(flooded)
	switch {
	case n.Foreign != other.Foreign:
		return n.Foreign
	case worth != otherWorth:
		return worth < otherWorth
	}
	return n.used.Load() < other.used.Load()
}

// worth is least for a name that led nowhere, so that made-up names do not cost one that works its
// place. A request waits for one in its first lookup, which is worth most unless there is a flood of them.
func (n *name) worth(flooded bool) int {
	switch {
	case !n.settled && !flooded:
		return 2
	case len(n.found.Load().members) > 0:
		return 1
	}
	return 0
}

var errNoAnswer = errors.New("the first lookup has not ended")

// await returns what is known of the name. A request waits for the first lookup.
func (n *name) await(ctx vmod.Context) (*name, *finding) {
	if _, _, inRequest := ctx.Target(); !inRequest || ctx.DryRun() {
		return n, n.found.Load()
	}
	if n.dropped.Load() {
		successor, err := n.table.get(ctx, n.Key)
		if err != nil {
			return n, &finding{err: err}
		}
		n = successor
	}
	n.touch()
	select {
	case <-n.ready:
	default:
		select {
		case <-n.ready:
		case <-time.After(n.table.FirstLookupTimeout):
		case <-ctx.Done():
		}
	}
	return n, n.found.Load()
}

func (n *name) Healthy(ctx vmod.Context) bool {
	_, found := n.await(ctx)
	if ctx.DryRun() && len(found.members) == 0 && found.err == nil {
		return true // A real request would look the name up.
	}
	return slices.ContainsFunc(found.members, func(m member) bool { return m.Healthy(ctx) })
}

func (n *name) Changed(ctx vmod.Context) time.Time {
	found := n.found.Load()
	changed := found.changed
	for _, m := range found.members {
		if t := m.Changed(ctx); t.After(changed) {
			changed = t
		}
	}
	return changed
}

func (n *name) Members() (all []vmod.Director) {
	for _, m := range n.found.Load().members {
		all = append(all, m.Director)
	}
	return all
}

func (n *name) Resolve(ctx vmod.Context) vmod.Director {
	n, found := n.await(ctx)
	if len(found.members) == 0 {
		err := found.err
		if err == nil {
			err = errNoAnswer
		}
		ctx.WriteLog(vmod.TagError, n.label+": "+err.Error())
		return nil
	}
	chosen := n.choose(ctx, found.members)
	if n.table.Debug.Load() {
		ctx.WriteLog(vmod.TagDebug, n.label+": chose "+chosen.Name())
	}
	return chosen
}

// choose takes addresses in turn, and targets by weight. If none is healthy it returns
// one all the same, so that the fetch says what is wrong with it.
func (n *name) choose(ctx vmod.Context, members []member) vmod.Director {
	var room [MaxMembers]*member
	healthy, total := room[:0], 0
	for i := range members {
		m := &members[i]
		if len(healthy) > 0 && m.rank != healthy[0].rank {
			break
		}
		if m.Healthy(ctx) {
			healthy, total = append(healthy, m), total+m.weight
		}
	}
	switch {
	case len(healthy) == 0:
		return members[0].Director
	case total == 0:
		return healthy[n.turn.Add(1)%uint32(len(healthy))].Director
	}
	draw := rand.IntN(total) //nolint:gosec // It only spreads the load.
	for draw >= healthy[0].weight {
		draw, healthy = draw-healthy[0].weight, healthy[1:]
	}
	return healthy[0].Director
}
