package directors

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"cached/internal/observe/txlog"
	"cached/vmod"
)

// ring places each member at several points among the 32-bit keys. It is
// immutable, and every member has at least one point.
type ring struct {
	members []member
	points  []point // by position
}

type point struct {
	position uint32
	member   int32
}

// label is what a member's points are derived from.
func (m member) label() string { return cmp.Or(m.ident, m.Name()) }

func newRing(members []member) *ring {
	r := &ring{members: members}
	for i, m := range members {
		label := m.label()
		for replica := range m.replicas {
			r.points = append(r.points, point{hash32(label + strconv.Itoa(replica)), int32(i)})
		}
	}
	// Points do coincide: replica 10 of "s1" is replica 0 of "s11".
	slices.SortFunc(r.points, func(a, b point) int {
		return cmp.Or(cmp.Compare(a.position, b.position), cmp.Compare(a.member, b.member))
	})
	return r
}

// locate returns the first point at or after key. Keys past the last point
// stay with it and do not wrap around, which is how Varnish assigns them.
func (r *ring) locate(key uint32) int {
	i, _ := slices.BinarySearchFunc(r.points, key, func(p point, key uint32) int { return cmp.Compare(p.position, key) })
	return min(i, len(r.points)-1)
}

// walk yields each member once, in the order in which a key prefers them.
type walk struct {
	ring *ring
	at   int
	seen []bool
	left int
}

// walkFrom starts at a point. Scratch is zeroed room that saves an allocation
// if it is large enough.
func (r *ring) walkFrom(start int, scratch []bool) walk {
	n := len(r.members)
	return walk{ring: r, at: start, seen: slices.Grow(scratch, n)[:n], left: n}
}

// next returns a member's index, or -1 after the last.
func (w *walk) next() int {
	for w.left > 0 {
		i := w.ring.points[w.at].member
		w.at = (w.at + 1) % len(w.ring.points)
		if !w.seen[i] {
			w.seen[i] = true
			w.left--
			return int(i)
		}
	}
	return -1
}

func (w *walk) nextHealthy(ctx vmod.Context) int {
	for {
		if i := w.next(); i < 0 || w.ring.members[i].Healthy(ctx) {
			return i
		}
	}
}

const (
	defaultReplicas = 67
	// maxRingPoints bounds the sum of replicas times weight over all members.
	maxRingPoints = 1 << 22
)

// changeSet is the edits that one transaction has made to a shard director.
// They take effect together, at .reconfigure() or when the transaction ends.
type changeSet struct {
	shard *shard
	clear bool // start from no members
	edits []edit
}

type edit struct {
	member
	remove bool
}

func (s *shard) changes(ctx vmod.Context) *changeSet {
	changes := s.pending.Get(ctx)
	changes.shard = s
	return changes
}

func queueAdd(ctx vmod.Context, s *shard, d vmod.Director, ident string, rampup vmod.Option[float64], weight float64) bool {
	m := member{Director: d, ident: strings.Clone(ident), rampup: rampup, weight: weight}
	if m.Director == nil {
		failShard(ctx, s.name, "None backend cannot be added")
		return false
	}
	if usable := m.weight >= 1; !usable { // NaN is not usable either.
		logShard(ctx, txlog.Notice, s.name, ".add_backend(weight=%f) ignored", m.weight)
		m.weight = 1
	}
	changes := s.changes(ctx)
	changes.edits = append(changes.edits, edit{member: m})
	return true
}

func queueRemove(ctx vmod.Context, s *shard, d vmod.Director, ident string) bool {
	if d == nil && ident == "" {
		failShard(ctx, s.name, ".remove_backend(): either backend or ident are required")
		return false
	}
	changes := s.changes(ctx)
	changes.edits = append(changes.edits, edit{member{Director: d, ident: strings.Clone(ident)}, true})
	return true
}

func queueClear(ctx vmod.Context, s *shard) bool {
	*s.changes(ctx) = changeSet{shard: s, clear: true}
	return true
}

func reconfigure(ctx vmod.Context, s *shard, replicas int64) bool {
	if replicas <= 0 {
		logShard(ctx, txlog.Error, s.name, ".reconfigure() invalid replicas argument %d", replicas)
		return false
	}
	return s.changes(ctx).commit(ctx, replicas)
}

// Finish implements vmod.Finisher.
func (c *changeSet) Finish(ctx vmod.Context) { c.commit(ctx, defaultReplicas) }

// commit applies the edits and forgets them. Replicas applies to the members
// that they add.
func (c *changeSet) commit(ctx vmod.Context, replicas int64) bool {
	if !c.clear && len(c.edits) == 0 || ctx.DryRun() {
		return true
	}
	s := c.shard
	s.module.edits.Lock()
	defer s.module.edits.Unlock()
	members, ok := c.apply(ctx, replicas)
	*c = changeSet{shard: s}
	if !ok {
		return false
	}
	r := newRing(members)
	s.ring.Store(r)
	s.snapshot.Store(&members)

	if len(members) == 0 {
		logShard(ctx, txlog.Error, s.name, ".reconfigure() no backends")
		return false
	}
	if s.debugs(debugRing) {
		for i, p := range r.points {
			logDebug(ctx, "hashcircle[%5d] = {point = %8x, host = %2d}", i, p.position, p.member)
		}
	}
	return true
}

// apply returns the members after the edits. A removal leaves a vacancy that
// is filled by an addition or else from the end: the order breaks ties on the
// ring, so it has to be the one that Varnish arrives at.
func (c *changeSet) apply(ctx vmod.Context, replicas int64) (members []member, ok bool) {
	s := c.shard
	if !c.clear {
		members = slices.Clone(s.members())
	}
	for _, e := range c.edits {
		if e.remove {
			for i, m := range members {
				if e.removes(m) {
					members[i] = member{}
				}
			}
			continue
		}
		if s.within(e.Director) {
			failShard(ctx, s.name, "adding %s would make the director contain itself", e.Name())
			return nil, false
		}
		e.replicas = int(min(float64(replicas)*e.weight, maxRingPoints+1))
		members = s.place(ctx, members, e.member)
	}
	members = closeVacancies(members)

	points := 0
	for _, m := range members {
		points += m.replicas
		if points > maxRingPoints {
			failShard(ctx, s.name, "replicas times weights come to more than %d points", maxRingPoints)
			return nil, false
		}
	}
	return members, true
}

// removes matches by ident if there is one, and else every entry of the backend.
func (e edit) removes(m member) bool {
	if e.ident == "" {
		return m.Director == e.Director
	}
	return !m.vacant() && m.label() == e.ident
}

func (m member) vacant() bool { return m.Director == nil }

func (s *shard) place(ctx vmod.Context, members []member, added member) []member {
	label := added.label()
	if i := slices.IndexFunc(members, func(m member) bool { return !m.vacant() && m.label() == label }); i >= 0 {
		name := members[i].Name()
		if members[i].ident != "" {
			name += "/" + members[i].ident
		}
		logShard(ctx, txlog.Notice, s.name, "backend %s already exists - skipping", name)
		return members
	}
	if i := slices.IndexFunc(members, member.vacant); i >= 0 {
		members[i] = added
		return members
	}
	return append(members, added)
}

func closeVacancies(members []member) []member {
	for i := 0; i < len(members); {
		if last := len(members) - 1; members[i].vacant() {
			members[i], members = members[last], members[:last]
		} else {
			i++
		}
	}
	return members
}
