package registry

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"cached/internal/base/fspath"
	"cached/internal/vcl"
	"cached/internal/vcl/syntax"
)

// The values of the parameter max_vcl_handling that do something.
const (
	warnOfTooMany = 1
	refuseTooMany = 2
)

const seeMaxVCL = "(See max_vcl and max_vcl_handling parameters)"

// Loader returns the loader of VCL files that the parameters describe.
func (r *Registry) Loader() syntax.Loader {
	params := r.config.Params.Values()
	dirs := filepath.SplitList(params.VCLPath)
	for i, dir := range dirs {
		// varnishreload reloads the files that vcl.show names, from anywhere.
		if absolute, err := fspath.Abs(dir); err == nil {
			dirs[i] = absolute
		}
	}
	return syntax.Loader{Path: dirs, BareNames: !params.VCCUnsafePath}
}

// Load compiles the source that read returns and, if the cache is started,
// initialises it. It returns the warnings to show. A failure changes nothing.
func (r *Registry) Load(name, initialState string, read func() (*vcl.Source, error)) (warnings string, err error) {
	return r.LoadWith(r.Loader(), name, initialState, read)
}

// LoadWith is Load with another loader for the includes.
func (r *Registry) LoadWith(loader syntax.Loader, name, initialState string, read func() (*vcl.Source, error)) (warnings string, err error) {
	r.mu.Lock()
	err, labels := r.checkLoad(name), r.namesOf(true)
	r.mu.Unlock()
	if err != nil {
		return "", err
	}
	e := &entry{name: name, path: loader.Path, sent: loader.Given != nil}
	e.state, err = parseState(initialState)
	if err != nil {
		return "", err
	}
	// Compiling waits for files and name servers, so it must not hold the lock
	// that vcl.use, backend.list, stop and every scrape need.
	e.program, err = r.compile(loader, read, labels)
	if err != nil {
		return "", err
	}
	return r.add(e)
}

// checkLoad returns the reason why no VCL can be loaded under that name, if any.
func (r *Registry) checkLoad(name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	if r.named(name) != nil {
		return badArgument("Already a VCL named %s", name)
	}
	params, loaded := r.config.Params.Values(), len(r.namesOf(false))
	if loaded >= params.MaxVCL && params.MaxVCLHandling == refuseTooMany {
		return cannot("Too many (%d) VCLs already loaded\n%s", loaded, seeMaxVCL)
	}
	return nil
}

// add enters a compiled VCL, unless the registry has changed against it meanwhile.
func (r *Registry) add(e *entry) (warnings string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkLoad(e.name); err != nil {
		return "", err
	}
	e.size = e.program.Size()
	if err := r.checkRoom(e); err != nil {
		return "", err
	}
	for _, name := range e.program.Labels() {
		label := r.named(name)
		if label == nil || !label.isLabel() {
			return "", cannot("Label %s was discarded while the VCL was being compiled", name)
		}
		e.uses = append(e.uses, label)
	}
	if r.runtime != nil {
		if err := initialise(r.runtime, e); err != nil {
			return "", err
		}
	}
	params, loaded := r.config.Params.Values(), len(r.namesOf(false))
	e.holds, e.wantWarm = newHolds(e), e.state != stateCold
	r.entries = append(r.entries, e)
	r.reconcile()

	if text := e.program.Warnings(); text != "" {
		warnings = "Message from VCC-compiler:\n" + text
	}
	if loaded >= params.MaxVCL && params.MaxVCLHandling == warnOfTooMany {
		warnings += fmt.Sprintf("%d VCLs loaded\nRemember to vcl.discard the old/unused VCLs.\n%s", loaded+1, seeMaxVCL)
	}
	return warnings, nil
}

func (r *Registry) compile(loader syntax.Loader, read func() (*vcl.Source, error), labels []string) (program *vcl.Program, err error) {
	source, err := read()
	if err == nil {
		program, err = vcl.Compile(*source, r.compileOptions(loader, labels))
	}
	if err != nil {
		return nil, badArgument("Message from VCC-compiler:\n%s\nVCL compilation failed", strings.TrimSuffix(err.Error(), "\n"))
	}
	return program, nil
}

func (r *Registry) compileOptions(loader syntax.Loader, labels []string) vcl.Options {
	return vcl.Options{
		Profile: r.config.Params.Values().Profile,
		Loader:  loader, Modules: r.config.Modules, Stores: r.config.Stores, Labels: labels,
		AllowUnused: !r.config.Params.Values().VCCErrUnref, Resolver: r.config.Resolver, ResolveLater: r.config.Params.Values().ResolveLater,
	}
}

// namesOf returns the names of the labels, or of the VCLs.
func (r *Registry) namesOf(labels bool) []string {
	var names []string
	for _, e := range r.entries {
		if e.isLabel() == labels && !e.discarded {
			names = append(names, e.name)
		}
	}
	return names
}

// Use makes a VCL or label the one that new requests get, and reports whether
// that is a change. Running requests finish on the VCL that they have.
func (r *Registry) Use(name string) (changed bool, err error) {
	r.awaitProbes(name)
	r.mu.Lock()
	defer r.mu.Unlock()
	e, err := r.find(name)
	if err != nil || e == r.active {
		return false, err
	}
	if err := e.requireWarm(); err != nil {
		return false, err
	}
	handOver(r.active, e)
	r.active, r.previous = e, r.active
	r.reconcile()
	return true, nil
}

func (e *entry) requireWarm() error {
	if e.state == stateCold {
		return cannot("VCL '%s' is cold - set to auto or warm first", e.name)
	}
	e.wantWarm = true
	return nil
}

// SetState sets a VCL to "auto", "cold" or "warm".
func (r *Registry) SetState(name, text string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	e, err := r.find(name)
	if err != nil {
		return err
	}
	if e.isLabel() {
		return badArgument("Labels are always warm")
	}
	next, err := parseState(text)
	switch {
	case err != nil:
		return err
	case next == stateCold && r.users(e) != nil:
		return cannot("A labeled VCL cannot be set cold")
	case next == stateCold && e == r.active:
		return cannot("Cannot set the active VCL cold.")
	case next != stateAuto:
		e.wantWarm = next == stateWarm
	}
	e.state = next
	r.reconcile()
	return nil
}

// Label points a label, new or not, at a VCL.
func (r *Registry) Label(labelName, vclName string) error {
	r.awaitProbes(vclName)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := checkName(labelName); err != nil {
		return err
	}
	label := r.named(labelName)
	if label != nil && !label.isLabel() {
		return badArgument("%s is not a label", labelName)
	}
	target, err := r.find(vclName)
	if err != nil {
		return err
	}
	if target.isLabel() {
		return cannot("VCL labels cannot point to labels")
	}
	if chain, loops := target.pathTo(label, map[*entry]bool{}); loops {
		return badArgument("%sPointing label %s at %s would create a loop", chain, labelName, vclName)
	}
	if err := target.requireWarm(); err != nil {
		return err
	}
	handOver(label, target)
	if label == nil {
		label = &entry{name: labelName, state: stateLabel, wantWarm: true}
		r.entries = append(r.entries, label)
	}
	label.uses = []*entry{target}
	r.reconcile()
	return nil
}

// pathTo reports whether e depends on goal, and if so describes each step, from
// the last to the first.
func (e *entry) pathTo(goal *entry, visited map[*entry]bool) (steps string, found bool) {
	if e == goal || visited[e] {
		return "", e == goal
	}
	visited[e] = true
	for _, next := range e.uses {
		switch steps, found := next.pathTo(goal, visited); {
		case found && e.isLabel():
			return steps + fmt.Sprintf("Label %s points to vcl %s\n", e.name, next.name), true
		case found:
			return steps + fmt.Sprintf("Vcl %s uses Label %s\n", e.name, next.name), true
		}
	}
	return "", false
}

// Discard unloads every VCL and label that a shell pattern matches, or none if
// one of them cannot go. A busy VCL lingers, nameless, until it is idle.
func (r *Registry) Discard(patterns []string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	chosen := map[*entry]bool{}
	for _, pattern := range patterns {
		matched := false
		for _, e := range r.entries {
			if e.discarded || !nameMatches(pattern, e.name) {
				continue
			}
			if e == r.active {
				return cannot("Cannot discard active VCL program %s\n", e.name)
			}
			chosen[e], matched = true, true
		}
		if !matched {
			return badArgument("No VCL name matches %s\n", pattern)
		}
	}
	for _, e := range r.entries {
		if !chosen[e] {
			continue
		}
		if users := r.users(e); slices.ContainsFunc(users, func(user *entry) bool { return !chosen[user] }) {
			return stillInUse(e, users)
		}
	}
	r.entries = slices.DeleteFunc(r.entries, func(e *entry) bool { return chosen[e] && e.isLabel() })
	for e := range chosen {
		e.discard()
	}
	r.reconcile()
	return nil
}

func (e *entry) discard() { e.state, e.uses, e.wantWarm, e.discarded = stateCold, nil, false, true }

func stillInUse(e *entry, users []*entry) error {
	const maxListed = 5
	var list strings.Builder
	for _, user := range users[:min(len(users), maxListed)] {
		list.WriteString("\t" + user.name + "\n")
	}
	if len(users) > maxListed {
		list.WriteString("\t[...]")
	}
	if e.isLabel() {
		return cannot("Cannot discard VCL label %s, other VCLs depend on it:\n%s", e.name, list.String())
	}
	return cannot("Cannot discard labeled VCL program %s:\n%s", e.name, list.String())
}
