package registry

import (
	"fmt"
	"time"

	"cached/internal/vcl"
	"cached/internal/vcl/syntax"
)

// A Switch is the outcome of a deploy, a reload or a rollback. It encodes as their reply.
type Switch struct {
	Active    string   `json:"active"`
	Previous  string   `json:"previous,omitempty"`
	Discarded []string `json:"discarded,omitempty"`
	Warnings  string   `json:"warnings,omitempty"`
}

// Check loads a file as Deploy would, vcl_init included, and discards it again. It stays
// cold, so none of its probes runs.
func (r *Registry) Check(loader syntax.Loader, file string) (warnings string, err error) {
	const name = "deploy_check"
	r.deploying.Lock()
	defer r.deploying.Unlock()
	warnings, err = r.LoadWith(loader, name, string(stateCold), func() (*vcl.Source, error) { return loader.Load(file) })
	if err != nil {
		return "", err
	}
	return warnings, r.Discard([]string{name})
}

// Deploy loads a file under a new name and switches to it, or changes nothing. It keeps
// the VCL that was active, for Rollback, and discards what earlier deploys have left.
func (r *Registry) Deploy(loader syntax.Loader, file string) (s Switch, err error) {
	r.deploying.Lock()
	defer r.deploying.Unlock()
	s.Active = r.freeName("deploy_" + time.Now().UTC().Format(nameTime))
	s.Warnings, err = r.LoadWith(loader, s.Active, string(stateAuto), func() (*vcl.Source, error) { return loader.Load(file) })
	if err != nil {
		return Switch{}, err
	}
	if _, err := r.Use(s.Active); err != nil {
		_ = r.Discard([]string{s.Active}) // It fails if somebody else has done so.
		return Switch{}, err
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.active.replaced = true
	if r.previous != nil {
		s.Previous, r.previous.replaced = r.previous.name, true
	}
	s.Discarded = r.discardSpare(func(e *entry) bool { return e.replaced })
	return s, nil
}

// discardSpare discards the chosen VCLs, but for the active and the previous one, and returns their names.
func (r *Registry) discardSpare(chosen func(*entry) bool) (names []string) {
	for _, e := range r.entries {
		// A state other than auto, or a label, says that the operator has plans for it.
		if chosen(e) && e != r.active && e != r.previous && e.state == stateAuto && r.users(e) == nil {
			names = append(names, e.name)
			e.discard()
		}
	}
	r.reconcile()
	return names
}

// nameTime is the layout of the time in the names that deploys and reloads give.
const nameTime = "20060102_150405"

func (r *Registry) freeName(stem string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	// A name that was just discarded is not used again, so that logs can tell the two apart.
	if stem != r.lastStem {
		r.lastStem, r.stemUses = stem, 0
	}
	for {
		r.stemUses++
		name := stem
		if r.stemUses > 1 {
			name = fmt.Sprint(stem, "_", r.stemUses)
		}
		if r.named(name) == nil {
			return name
		}
	}
}

// Rollback switches to the VCL that was active before the latest switch. It goes back
// one step only, so that a repeat cannot bring back the VCL that it has just left.
func (r *Registry) Rollback() (Switch, error) {
	r.deploying.Lock()
	defer r.deploying.Unlock()
	r.mu.Lock()
	from, to := r.active, r.previous
	gone := to == nil || to.discarded
	r.mu.Unlock()
	if gone {
		return Switch{}, cannot("There is no earlier VCL to go back to. vcl.list shows the loaded ones, and vcl.use switches to one.")
	}
	if _, err := r.Use(to.name); err != nil {
		return Switch{}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.previous = nil
	return Switch{Active: to.name, Previous: from.name}, nil
}
