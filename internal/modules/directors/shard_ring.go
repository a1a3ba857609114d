package directors

import (
	"cmp"
	"slices"
	"strconv"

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
