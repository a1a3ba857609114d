// Package stats holds a daemon's counters. One table declares them; the stats
// command, shared memory, Prometheus metrics and the reference page all derive
// from it.
//
// Requests count in a [Shard], so that cores seldom write to the same cache
// line, and a reading adds the shards up. State that is counted elsewhere, such
// as the number of objects, is copied in just before each reading by a
// collector (see [Registry.OnCollect]). Stores and backends come and go, and
// each has a [Group].
//
// Counting takes no lock. A reading is not an atomic picture: it may see one of
// a request's counters and miss the next.
//
// Lock order: Registry.reading, then whatever collectors lock, then Registry.mu.
package stats

import (
	"cmp"
	"fmt"
	"path"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/cpu"
)

const (
	// Connections pick a shard, not cores, so it takes several shards per core
	// to make it unlikely that two running requests share one.
	shardsPerCore = 4
	maxShards     = 128
)

// A Registry is the counters of one daemon. It is safe for concurrent use.
type Registry struct {
	shards    []Shard
	nextShard atomic.Uint32
	set       [maxCounters]atomic.Uint64

	reading sync.Mutex // held for a whole reading, so collectors run one at a time
	scratch [maxCounters]uint64

	// Both slices are replaced, or appended to, but never changed in place, so
	// a reading walks them without mu.
	mu         sync.Mutex
	collectors []*func()
	groups     []*Group
	removed    int // how many of groups are removed
	lastID     uint64
}

// NewRegistry returns a registry with every counter at zero and no groups.
func NewRegistry() *Registry {
	return &Registry{shards: make([]Shard, min(shardsPerCore*runtime.GOMAXPROCS(0), maxShards))}
}

// Shard returns the next shard in turn. Keep it for the life of a connection.
func (r *Registry) Shard() *Shard {
	return &r.shards[r.nextShard.Add(1)%uint32(len(r.shards))]
}

// Set gives c a value that is kept elsewhere. What shards count is added to it.
func (r *Registry) Set(c Counter, value uint64) { r.set[c].Store(value) }

// OnCollect has collect called before each reading, several times a second, so
// it should be quick. It may set counters and add or remove groups, but not
// read the registry. Once cancel has returned, collect is not running and will
// not run again; cancel must not be called under a lock that a collector takes.
func (r *Registry) OnCollect(collect func()) (cancel func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.collectors = append(r.collectors, &collect)
	return func() {
		r.reading.Lock()
		defer r.reading.Unlock()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.collectors = slices.DeleteFunc(slices.Clone(r.collectors), func(c *func()) bool { return c == &collect })
	}
}

// Reset zeroes the cumulative MAIN counters and the latencies, as restarting
// Varnish's cache process does. Gauges describe things that outlive a restart,
// and are left alone.
func (r *Registry) Reset() {
	r.reading.Lock()
	defer r.reading.Unlock()
	for c, def := range MAIN.Defs() {
		if def.Type != Cumulative {
			continue
		}
		r.set[c].Store(0)
		for i := range r.shards {
			r.shards[i].values[c].Store(0)
		}
	}
	for i := range r.shards {
		r.shards[i].resetLatencies()
	}
}

// A Shard is a share of the MAIN counters. It is safe for concurrent use.
type Shard struct {
	values   [maxCounters]atomic.Int64
	requests [numHandlings]histogram
	fetches  histogram
	_        cpu.CacheLinePad
}

// Inc adds one to c.
func (s *Shard) Inc(c Counter) { s.values[c].Add(1) }

// Add adds n to c. Only for a gauge may n be negative.
func (s *Shard) Add(c Counter, n int64) {
	if n != 0 { // most byte counts of a request are zero, and a branch is cheaper than an atomic
		s.values[c].Add(n)
	}
}

// A Group is the counters of the daemon, a store, a backend or the node. It is
// safe for concurrent use, also after Remove.
type Group struct {
	registry *Registry
	kind     Kind
	instance string
	id       uint64
	removed  atomic.Bool
	first    GroupCounter // the counter of values[0]
	values   []atomic.Uint64
}

// NewGroup returns counters that nobody reads, and that need no Remove.
func NewGroup(kind Kind) *Group {
	return &Group{kind: kind, first: kind.first(), values: make([]atomic.Uint64, len(kind.Defs()))}
}

// AddGroup publishes a new set of counters. The instance is a store's name for
// SMA and DISK, "vcl.backend" for VBE, and otherwise empty.
func (r *Registry) AddGroup(kind Kind, instance string) *Group {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastID++
	g := NewGroup(kind)
	g.registry, g.instance, g.id = r, instance, r.lastID
	r.groups = append(r.groups, g)
	return g
}

// Inc adds one to c.
func (g *Group) Inc(c GroupCounter) { g.values[c-g.first].Add(1) }

// Add adds n to c. Only for a gauge may n be negative.
func (g *Group) Add(c GroupCounter, n int64) { g.values[c-g.first].Add(uint64(n)) }

// Set gives c a value.
func (g *Group) Set(c GroupCounter, value uint64) { g.values[c-g.first].Store(value) }

// Remove withdraws the group from later readings.
func (g *Group) Remove() {
	r := g.registry
	r.mu.Lock()
	defer r.mu.Unlock()
	if g.removed.Load() {
		return
	}
	g.removed.Store(true)
	r.removed++
	// Copying the list at every removal would make discarding a large VCL quadratic.
	if r.removed > len(r.groups)/2 {
		r.groups, r.removed = slices.DeleteFunc(slices.Clone(r.groups), func(g *Group) bool { return g.removed.Load() }), 0
	}
}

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
	sums := r.scratch[:len(MAIN.Defs())]
	for c := range sums {
		sums[c] = r.set[c].Load()
	}
	for i := range r.shards {
		shard := &r.shards[i]
		for c := range sums {
			sums[c] += uint64(shard.values[c].Load())
		}
		shard.addHandled(sums)
	}
	// A gauge raised in one shard and lowered in another can be caught below zero.
	for c, sum := range sums {
		if int64(sum) < 0 {
			sums[c] = 0
		}
	}
	return sums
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
