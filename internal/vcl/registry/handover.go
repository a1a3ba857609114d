package registry

import (
	"time"

	"cached/internal/txn"
)

// maxProbeWait bounds how long a switch waits for first probes. It is above a
// probe's default timeout, and below the 5 s that varnishadm waits for a reply.
const maxProbeWait = 3 * time.Second

// prepare warms a VCL that is about to get traffic, and waits for the first
// probes of those backends whose health no other VCL could tell them. It leaves
// any error to the switch itself, and holds no lock while it waits.
func (r *Registry) prepare(name string) {
	deadline := time.Now().Add(maxProbeWait)
	for _, d := range r.warmUp(name) {
		if origin, ok := d.(*txn.Origin); ok {
			origin.Backend.AwaitProbe(deadline)
		}
	}
}

// warmUp returns the directors of the VCL, or nil if it cannot be warmed.
func (r *Registry) warmUp(name string) []txn.ManagedDirector {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.named(name)
	if e == nil || r.runtime == nil || e.requireWarm() != nil {
		return nil
	}
	r.settle()
	return e.target().program.Directors()
}

// handOver lets each backend and director of a VCL succeed its namesake in the
// VCL whose traffic it is about to take. Doing so now, and not at the load,
// covers what the operator has said since, and a switch back to an older VCL.
func handOver(from, to *entry) {
	if from == nil || from.target() == to.target() {
		return
	}
	previous := make(map[string]txn.ManagedDirector)
	for _, d := range from.target().program.Directors() {
		previous[d.Name()] = d
	}
	for _, d := range to.target().program.Directors() {
		if namesake := previous[d.Name()]; namesake != nil {
			d.Succeed(namesake)
		}
	}
}
