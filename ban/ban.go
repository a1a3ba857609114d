// Package ban holds ban expressions, the list of bans in force, and the index
// that checks an object against all of them at once.
//
// # Marks
//
// Bans are numbered as they are added. Each object holds a mark: a counted
// reference to the newest ban it has been checked through. An object whose mark
// is the head of the list needs no check. A fetch under way holds a [Pin], a
// mark that also keeps every newer ban from being completed or superseded.
//
// # The index
//
// Each ban is filed under its most selective condition. The index only
// nominates: every candidate is verified against its whole expression, so a
// false candidate costs time and nothing else. It must never leave out a ban
// that matches; the tests hold it equal to a linear walk of the list.
//
// # Memory and locks
//
// The owner of a list watches [Stats].Memory, and bounds it with [List.Collapse].
//
// An [Expr] copies its input and never changes. The package keeps no reference
// to an [Object] or a [Request]. A [List] is safe for concurrent use. Its lock
// is striped, so that checks on different cores share no cache line, and is
// never held while a regular expression runs. The lock of the pins comes after it.
package ban

import (
	"math"
	"sync/atomic"
	"time"
)

// Ban is an entry of a [List].
type Ban struct {
	seq     uint64
	added   int64 // Unix nanoseconds
	exempt  uint64
	refs    atomic.Int64
	removed atomic.Int64
	serial  uint32
	reads   Parts
	soft    bool
	// These outlive the expression, for the gauges.
	testsRequest, testsObject bool

	// The list's lock guards the rest.
	expr         *Expr // nil once completed
	fingerprint  uint64
	footprint    int64 // what completing it frees
	older, newer *Ban
	location
}

// unlisted is the reference count of a ban that has left the list. It is far
// enough below zero to stay there while late holders try to add to it.
const unlisted = math.MinInt64 / 2

// Seq returns the ban's number. Newer bans have higher numbers.
func (b *Ban) Seq() uint64 { return b.seq }

// Added returns when the ban was added.
func (b *Ban) Added() time.Time { return time.Unix(0, b.added) }

// Serial returns [Options].Serial.
func (b *Ban) Serial() uint32 { return b.serial }

// Soft reports whether matches are to become stale rather than be removed.
func (b *Ban) Soft() bool { return b.soft }

// CountRemoval credits the ban with one more object.
func (b *Ban) CountRemoval() { b.removed.Add(1) }

// Removed returns how many objects the ban has been credited with.
func (b *Ban) Removed() int64 { return b.removed.Load() }

// Hold takes a reference to b, for use as a mark; [List.Release] gives it back.
// It fails if b has left the list.
func (b *Ban) Hold() bool { return b.refs.Add(1) > 0 }

// missing returns the parts of the request that b needs and s lacks.
func (b *Ban) missing(s *Subject) Parts {
	return needs(b.reads, b.testsRequest, s.Compat) &^ s.Known
}

func (b *Ban) appliesTo(s *Subject) bool {
	return b.missing(s) == 0 && (b.exempt == 0 || b.exempt != s.ID)
}
