package stats

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
)

// A Section is the values of MAIN, or of one group, at a reading.
type Section struct {
	Kind     Kind
	Instance string
	// ID tells a group from an earlier one of the same name. It is 0 for MAIN.
	ID uint64
	// Values is in the order of Kind.Defs, and valid only during the visit.
	Values []uint64
}

// Name returns the prefix of the section's counters, such as "MAIN" or "SMA.s0".
func (s Section) Name() string {
	if s.Instance == "" {
		return s.Kind.String()
	}
	return s.Kind.String() + "." + s.Instance
}

// Read runs the collectors, then visits MAIN and each group, oldest first. It
// does not allocate. The visitor must not read the registry.
func (r *Registry) Read(visit func(Section)) {
	r.reading.Lock()
	defer r.reading.Unlock()

	r.mu.Lock()
	collectors := r.collectors
	r.mu.Unlock()
	for _, collect := range collectors {
		(*collect)()
	}
	visit(Section{Kind: MAIN, Values: r.sumShards()})

	r.mu.Lock()
	groups := r.groups
	r.mu.Unlock()
	for _, g := range groups {
		if g.removed.Load() {
			continue
		}
		values := r.scratch[:0]
		for i := range g.values {
			values = append(values, g.values[i].Load())
		}
		visit(Section{Kind: g.kind, Instance: g.instance, ID: g.id, Values: values})
	}
}

func (r *Registry) sumShards() []uint64 {
	sums := &r.scratch
	for c := range sums {
		sums[c] = r.set[c].Load()
	}
	for i := range r.shards {
		shard := &r.shards[i]
		for c := range sums {
			sums[c] += uint64(shard.values[c].Load())
		}
	}
	// A gauge raised in one shard and lowered in another can be caught below zero.
	for c, sum := range sums {
		if int64(sum) < 0 {
			sums[c] = 0
		}
	}
	return sums[:]
}

// Value takes a reading and returns one MAIN counter from it.
func (r *Registry) Value(c Counter) uint64 {
	var value uint64
	r.Read(func(s Section) {
		if s.Kind == MAIN {
			value = s.Values[c]
		}
	})
	return value
}

// A Sample is one counter at a reading.
type Sample struct {
	Name  string // in full, such as "MAIN.cache_hit"
	Value uint64
	Kind  Kind
	Def   *Def
}

// Snapshot takes a reading and returns, in varnishstat's order, the counters
// that the patterns select.
//
// Patterns are shell globs, matched against the full name and, for MAIN, the
// bare name too. One that starts with "^" excludes what it matches. When there
// are only such patterns, or none, everything else is selected.
func (r *Registry) Snapshot(patterns ...string) ([]Sample, error) {
	f, err := newFilter(patterns)
	if err != nil {
		return nil, err
	}
	var samples []Sample
	r.Read(func(s Section) {
		prefix, defs := s.Name()+".", s.Kind.Defs()
		for i, value := range s.Values {
			samples = append(samples, Sample{prefix + defs[i].Name, value, s.Kind, &defs[i]})
		}
	})
	samples = slices.DeleteFunc(samples, f.rejects)
	slices.SortStableFunc(samples, func(a, b Sample) int { return cmp.Compare(a.Kind, b.Kind) })
	return samples, nil
}

type filter struct{ include, exclude []string }

func newFilter(patterns []string) (filter, error) {
	var f filter
	for _, pattern := range patterns {
		glob, excludes := strings.CutPrefix(pattern, "^")
		if _, err := path.Match(glob, ""); err != nil {
			return filter{}, fmt.Errorf("counter pattern %q: %w", pattern, err)
		}
		if excludes {
			f.exclude = append(f.exclude, glob)
		} else {
			f.include = append(f.include, glob)
		}
	}
	return f, nil
}

func (f filter) rejects(s Sample) bool {
	matches := func(glob string) bool {
		ok, _ := path.Match(glob, s.Name) // newFilter checked the syntax
		if !ok && s.Kind == MAIN {
			ok, _ = path.Match(glob, s.Def.Name)
		}
		return ok
	}
	return slices.ContainsFunc(f.exclude, matches) ||
		len(f.include) > 0 && !slices.ContainsFunc(f.include, matches)
}
