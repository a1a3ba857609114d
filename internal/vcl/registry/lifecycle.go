package registry

import (
	"slices"
	"time"

	"cached/internal/observe/stats"
	"cached/internal/txn"
	"cached/internal/vcl"
)

// A Runtime runs a VCL's first and last steps in a started cache.
type Runtime interface {
	// Init creates the program's backends and runs vcl_init.
	Init(name string, program *vcl.Program) error
	// Fini runs vcl_fini and releases what Init created.
	Fini(program *vcl.Program)
}

// recheckInterval is how often reconcile looks at a VCL that it is waiting for.
// Polling keeps the end of a transaction down to one atomic decrement.
const recheckInterval = 100 * time.Millisecond

// Startable returns the reason why Start would find nothing to run, if any.
func (r *Registry) Startable() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case len(r.entries) == 0:
		return cannot("No VCL loaded")
	case r.active == nil:
		return cannot("No active VCL")
	}
	return nil
}

// Start initialises every VCL, and lets transactions have them. If one fails,
// the registry stays stopped. Startable must have succeeded.
func (r *Registry) Start(runtime Runtime) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, e := range r.entries {
		if err := initialise(runtime, e); err != nil {
			for _, done := range slices.Backward(r.entries[:i]) {
				finish(runtime, done)
			}
			return err
		}
	}
	r.runtime = runtime
	r.reconcile()
	return nil
}

// Stop finishes every VCL, which stays loaded for the next Start. The caller
// has seen to it that no transaction is running.
func (r *Registry) Stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	runtime := r.runtime
	r.runtime = nil
	r.publish()
	for _, e := range slices.Backward(r.entries) {
		finish(runtime, e)
	}
	r.reconcile()
}

func initialise(runtime Runtime, e *entry) error {
	if e.isLabel() {
		return nil
	}
	if err := runtime.Init(e.name, e.program); err != nil {
		return cannot("VCL \"%s\" Failed initialization\nMessage:\n\t%v\n", e.name, err)
	}
	return nil
}

func finish(runtime Runtime, e *entry) {
	if !e.isLabel() {
		e.setWarm(false)
		runtime.Fini(e.program)
	}
}

func (e *entry) setWarm(warm bool) {
	switch {
	case warm && !e.isWarm:
		e.program.Warm()
	case !warm && e.isWarm:
		e.program.Cool()
	}
	e.isWarm = warm
}

// reconcile brings every VCL as near to its wanted condition as running
// transactions allow, and arranges to be called again for the rest. Every
// change to the registry ends with it.
func (r *Registry) reconcile() {
	waiting := r.advanceCooldowns()

	// Warm up before publishing, and cool down after: the routes never name a
	// cold VCL.
	for _, e := range r.entries {
		if r.runtime != nil && !e.isLabel() && e.wantWarm {
			e.setWarm(true)
		}
	}
	r.publish()
	r.entries = slices.DeleteFunc(r.entries, func(e *entry) bool {
		switch {
		case r.runtime == nil || e.wantWarm:
			return e.discarded
		case e.isWarm && e.busy() > 0:
			waiting = true
			return false
		case e.discarded:
			finish(r.runtime, e)
			return true
		default:
			e.setWarm(false)
			return false
		}
	})
	r.count()
	r.charge()

	if r.timer != nil {
		r.timer.Stop()
	}
	if waiting && r.runtime != nil {
		r.timer = time.AfterFunc(recheckInterval, func() {
			defer r.config.OnPanic.Contain("the VCL registry")
			r.mu.Lock()
			defer r.mu.Unlock()
			r.reconcile()
		})
	}
}

// advanceCooldowns starts, cancels and ends the cooldowns of VCLs in the state
// auto. It reports whether any is still running.
func (r *Registry) advanceCooldowns() (running bool) {
	now, cooldown := time.Now(), r.config.Params.Values().VCLCooldown
	needed := map[*entry]bool{r.active: true}
	for _, e := range r.entries {
		for _, used := range e.uses {
			needed[e], needed[used] = true, true
		}
	}
	for _, e := range r.entries {
		switch {
		case e.state != stateAuto || !e.wantWarm || needed[e]:
			e.idleSince = time.Time{}
		case e.idleSince.IsZero():
			e.idleSince, running = now, true
		case now.Sub(e.idleSince) < cooldown:
			running = true
		default:
			e.idleSince, e.wantWarm = time.Time{}, false
		}
	}
	return running
}

func (r *Registry) count() {
	var available, discarded uint64
	for _, e := range r.entries {
		switch {
		case e.discarded:
			discarded++
		case !e.isLabel():
			available++
		}
	}
	r.config.Stats.Set(stats.NVCL, available+discarded)
	r.config.Stats.Set(stats.NVCLAvail, available)
	r.config.Stats.Set(stats.NVCLDiscard, discarded)
}

// maxProbeWait bounds how long a switch waits for first probes. It is above a
// probe's default timeout, and below the 5 s that varnishadm waits for a reply.
const maxProbeWait = 3 * time.Second

// awaitProbes warms a VCL that is about to get traffic, and waits for the first
// probes of those backends whose health no other VCL could tell them. It leaves
// any error to the switch itself, and holds no lock while it waits.
func (r *Registry) awaitProbes(name string) {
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
	if e == nil || r.runtime == nil || e.state == stateCold {
		return nil
	}
	e.wantWarm = true
	r.reconcile()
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
