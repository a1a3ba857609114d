package registry

import (
	"fmt"
	"slices"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/internal/vcl"
	"cached/internal/vcl/syntax"
)

// State is the loaded VCLs and the labels, for the process that takes over.
type State struct {
	Entries          []SavedEntry
	Active, Previous string
}

// SavedEntry is a VCL, or a label.
type SavedEntry struct {
	Name, State string
	Uses        []string
	// Sources are the texts as they were loaded, whatever has become of their files. The first is the main one.
	Sources []vcl.Source
	Path    []string // where includes were sought

	Warm, Replaced, Sent bool
}

// State returns what [Registry.Inherit] takes.
func (r *Registry) State() (s State) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.entries {
		if e.discarded {
			continue
		}
		saved := SavedEntry{Name: e.name, State: string(e.state), Uses: names(e.uses), Path: e.path, Warm: e.wantWarm, Replaced: e.replaced, Sent: e.sent}
		if !e.isLabel() {
			for _, source := range e.program.Sources() {
				if source.Name != txn.BuiltinFile {
					saved.Sources = append(saved.Sources, *source)
				}
			}
		}
		s.Entries = append(s.Entries, saved)
		if e == r.active {
			s.Active = e.name
		}
		if e == r.previous {
			s.Previous = e.name
		}
	}
	return s
}

// Inherit compiles the VCLs of another process into an empty registry, whose cache is stopped.
func (r *Registry) Inherit(s State) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, saved := range s.Entries {
		e := &entry{name: saved.Name, state: state(saved.State), path: saved.Path, wantWarm: saved.Warm, replaced: saved.Replaced, sent: saved.Sent}
		if !e.isLabel() {
			var err error
			e.program, err = r.compileSaved(saved)
			if err != nil {
				return fmt.Errorf("VCL '%s' does not compile:\n%w", e.name, err)
			}
			e.size, e.holds = e.program.Size(), newHolds(e)
		}
		r.entries = append(r.entries, e)
	}
	// A label may point to a VCL that was loaded after those that use the label.
	for i, saved := range s.Entries {
		for _, name := range saved.Uses {
			r.entries[i].uses = append(r.entries[i].uses, r.named(name))
		}
	}
	r.active, r.previous = r.named(s.Active), r.named(s.Previous)
	r.reconcile()
	return nil
}

// compileSaved is lenient where parameters decide, since they may have changed after the load.
func (r *Registry) compileSaved(saved SavedEntry) (*vcl.Program, error) {
	loader := syntax.Loader{Path: saved.Path, Given: make(map[string]string), OnlyGiven: true}
	for _, source := range saved.Sources {
		loader.Given[source.Name] = source.Text
	}
	options := r.compileOptions(loader, saved.Uses)
	options.AllowUnused = true
	// One that has long been out of use may well name hosts that are gone.
	options.ResolveLater = options.ResolveLater || !saved.Warm
	return vcl.Compile(saved.Sources[0], options)
}

// Health is what is known of a backend or a director, and what the operator has said of it.
type Health struct {
	VCL, Name string
	State     backend.State
}

// Health returns what [Registry.InheritHealth] takes.
func (r *Registry) Health() (all []Health) {
	for _, b := range r.Backends() {
		h := Health{VCL: b.VCL, Name: b.Name()}
		switch d := b.ManagedDirector.(type) {
		case *txn.Origin:
			h.State = d.Backend.State()
		case administered:
			h.State.Admin = d.AdminState()
		}
		all = append(all, h)
	}
	return all
}

// administered is a director that keeps a backend.set_health.
type administered interface {
	AdminState() backend.AdminState
	RestoreAdmin(backend.AdminState)
}

// InheritHealth follows Start, so that no request has to wait for a first probe.
func (r *Registry) InheritHealth(all []Health) {
	for _, b := range r.Backends() {
		i := slices.IndexFunc(all, func(h Health) bool { return h.VCL == b.VCL && h.Name == b.Name() })
		if i < 0 {
			continue
		}
		switch d := b.ManagedDirector.(type) {
		case *txn.Origin:
			d.Backend.Restore(all[i].State)
		case administered:
			d.RestoreAdmin(all[i].State.Admin)
		}
	}
}
