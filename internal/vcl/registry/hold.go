package registry

import (
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/cpu"

	"cached/internal/txn"
	"cached/vmod"
)

// routes is what transactions see of the registry. It never changes once it is
// published, and names only VCLs that are warm.
type routes struct {
	active *entry
	labels map[string]*entry
}

// A hold is one of the counters of a VCL's running transactions. Handing out
// the counter itself as the txn.VCL saves an allocation per request.
type hold struct {
	vcl   *entry
	count atomic.Int64
	_     cpu.CacheLinePad
}

// Connections pick a counter, not cores, so it takes several counters per core
// to make it unlikely that two running requests share one.
const (
	holdsPerCore = 4
	maxHolds     = 128
)

func newHolds(e *entry) []hold {
	holds := make([]hold, min(holdsPerCore*runtime.GOMAXPROCS(0), maxHolds))
	for i := range holds {
		holds[i].vcl = e
	}
	return holds
}

func (h *hold) Name() string                                  { return h.vcl.name }
func (h *hold) Call(sub txn.Sub, ctx *txn.Context) txn.Action { return h.vcl.program.Call(sub, ctx) }
func (h *hold) HasOwnHash() bool                              { return h.vcl.program.HasOwnHash() }
func (h *hold) UsesESI() bool                                 { return h.vcl.program.UsesESI() }
func (h *hold) DefaultBackend() vmod.Director                 { return h.vcl.program.DefaultBackend() }
func (h *hold) Release()                                      { h.count.Add(-1) }

func (h *hold) Retain() txn.VCL {
	h.count.Add(1)
	return h
}

// busy returns the number of transactions that hold e. Once e has left the
// routes, no counter rises from zero for good, so a total of zero is final even
// though the counters are read one by one.
func (e *entry) busy() int64 {
	var total int64
	for i := range e.holds {
		total += e.holds[i].count.Load()
	}
	return total
}

// Active returns a hold on the VCL in use, or nil if there is none.
func (r *Registry) Active(shard uint32) txn.VCL {
	return r.acquire(shard, func(table *routes) *entry { return table.active })
}

// Labelled returns a hold on the VCL that a label points to, or nil.
func (r *Registry) Labelled(label string, shard uint32) txn.VCL {
	return r.acquire(shard, func(table *routes) *entry { return table.labels[label] })
}

func (r *Registry) acquire(shard uint32, pick func(*routes) *entry) txn.VCL {
	for {
		table := r.routes.Load()
		e := pick(table)
		if e == nil {
			return nil
		}
		h := &e.holds[shard%uint32(len(e.holds))]
		h.count.Add(1)
		// Without a second look this could happen:
		//   we read the routes; vcl.use and vcl.discard run and find the VCL
		//   idle; vcl_fini runs; we count ourselves and call the finished VCL.
		if r.routes.Load() == table {
			return h
		}
		h.Release()
	}
}

// publish makes the active VCL and the labels visible to transactions.
func (r *Registry) publish() {
	table := new(routes)
	if r.runtime != nil {
		table.active = r.active.target()
		table.labels = map[string]*entry{}
		for _, e := range r.entries {
			if e.isLabel() {
				table.labels[e.name] = e.target()
			}
		}
	}
	r.routes.Store(table)
}
