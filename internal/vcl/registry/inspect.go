package registry

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/internal/vcl"
)

// Info describes a VCL or label. It encodes as an item of "vcl.list -j".
type Info struct {
	Status      string     `json:"status"`         // active, available or discarded
	State       string     `json:"state"`          // auto, cold, warm or label
	Temperature string     `json:"temperature"`    // warm, cold, or busy while it waits to cool
	Busy        *int64     `json:"busy,omitempty"` // transactions; nil while the cache is stopped
	Name        string     `json:"name"`
	Label       *LabelInfo `json:"label,omitempty"`
	Labels      int        `json:"labels,omitempty"` // that point to this VCL

	Uses   []string `json:"-"` // a label's VCL, or the labels that a VCL returns to
	UsedBy []string `json:"-"`
}

// Discarded reports whether the VCL is only waiting for its last transaction.
func (i Info) Discarded() bool { return i.Status == "discarded" }

// LabelInfo is the part of an Info that only labels have.
type LabelInfo struct {
	Name string `json:"name"`           // of the VCL that the label points to
	Refs int    `json:"refs,omitempty"` // VCLs that return to the label
}

// List describes every VCL and label, oldest first.
func (r *Registry) List() []Info {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reconcile()
	list := make([]Info, len(r.entries))
	for i, e := range r.entries {
		info := Info{Status: "available", State: string(e.state), Temperature: "cold", Name: e.name}
		info.Uses, info.UsedBy = names(e.uses), names(r.users(e))
		switch {
		case e == r.active:
			info.Status = "active"
		case e.discarded:
			info.Status = "discarded"
		}
		switch {
		case e.wantWarm:
			info.Temperature = "warm"
		case e.isWarm:
			info.Temperature = "busy"
		}
		if r.runtime != nil {
			info.Busy = new(e.busy())
		}
		if e.isLabel() {
			info.Label = &LabelInfo{Name: e.target().name, Refs: len(info.UsedBy)}
		} else {
			info.Labels = len(info.UsedBy)
		}
		list[i] = info
	}
	return list
}

func names(entries []*entry) []string {
	list := make([]string, len(entries))
	for i, e := range entries {
		list[i] = e.name
	}
	return list
}

// Sources returns the files of a VCL, then the built-in VCL. The empty name
// stands for the active VCL.
func (r *Registry) Sources(name string) ([]*vcl.Source, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.active
	if name != "" {
		e = r.named(name)
	}
	if e == nil {
		return nil, badArgument("No VCL named '%s'", name)
	}
	return e.target().program.Sources(), nil
}

// Backend is a backend or a director of a loaded VCL.
type Backend struct {
	txn.ManagedDirector
	VCL    string
	Active bool // the VCL is the one in use
}

// Backends is what the commands backend.list and backend.set_health work on.
type Backends []Backend

// Backends returns those of every initialised VCL, but for a discarded one whose
// name has been taken again.
func (r *Registry) Backends() (all Backends) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.entries {
		if r.runtime == nil || e.isLabel() || e.discarded && r.named(e.name) != nil {
			continue
		}
		for _, d := range e.program.Directors() {
			all = append(all, Backend{d, e.name, e == r.active.target()})
		}
	}
	return all
}

// List answers backend.list, given its arguments. With asJSON, or a -j
// among the flags, the text is a JSON object. Errors are about the arguments.
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func (all Backends) List(args []string, asJSON, tight bool) (text string, isJSON bool, err error) {
	details := false
	for ; len(args) > 0 && strings.HasPrefix(args[0], "-"); args = args[1:] {
		for _, flag := range args[0][1:] {
			switch flag {
			case 'j':
				asJSON = true
			case 'p':
				details = !details
			default:
				return "", false, fmt.Errorf("Invalid flag %c", flag)
			}
		}
	}
	if len(args) > 1 {
		return "", false, errors.New("Too many arguments")
	}
	ctx := &txn.Context{Now: time.Now()}
	var reports []backend.Report
	for _, b := range all.matching(strings.Join(args, "")) {
		report := b.Report(ctx)
		report.Name = b.VCL + "." + b.Name()
		reports = append(reports, report)
	}
	if asJSON {
		return backend.FormatJSON(reports, details), true, nil
	}
	return backend.FormatTable(reports, details, tight), false, nil
}

// SetHealth answers backend.set_health. Errors are about the arguments.
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func (all Backends) SetHealth(pattern, state string) error {
	health, ok := backend.ParseAdminHealth(state)
	if !ok {
		return fmt.Errorf("Invalid state %s", state)
	}
	found := all.matching(pattern)
	if len(found) == 0 {
		return errors.New("No Backends matches")
	}
	for _, b := range found {
		b.SetAdminHealth(health)
	}
	return nil
}

// matching returns those whose "vcl.name" matches a shell pattern. A pattern without
// a dot is for names in the active VCL, and the empty one matches all of those.
func (all Backends) matching(pattern string) Backends {
	return slices.DeleteFunc(slices.Clone(all), func(b Backend) bool {
		if strings.Contains(pattern, ".") {
			return !nameMatches(pattern, b.VCL+"."+b.Name())
		}
		return !b.Active || !nameMatches(cmp.Or(pattern, "*"), b.Name())
	})
}

// nameMatches applies an admin command's shell pattern. A malformed one matches nothing.
func nameMatches(pattern, name string) bool {
	matched, _ := path.Match(strings.ReplaceAll(pattern, "[!", "[^"), name)
	return matched
}
