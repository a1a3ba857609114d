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
)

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
func (all Backends) List(args []string, asJSON bool) (text string, isJSON bool, err error) {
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
	return backend.FormatTable(reports, details), false, nil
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
