package cache

import (
	"time"
	"unsafe"

	"cached/ban"
)

// MaxSerial is the largest [Source].Serial.
const MaxSerial = 1<<(32-causeBits) - 1

// A fate is the cause of an object's end, in its low bits, and the serial number of the
// invalidation behind it, if there is one.
type fate uint32

const causeBits = 3

const (
	byExpiry fate = 1 + iota
	byEviction
	byBan
	byPurge
)

func (f fate) with(serial uint32) fate { return f | fate(serial)<<causeBits }
func (f fate) cause() fate             { return f & (1<<causeBits - 1) }
func (f fate) serial() uint32          { return uint32(f >> causeBits) }
func (f fate) invalidated() bool       { return f.cause() >= byBan }

func (f fate) reason() Reason {
	return [1 << causeBits]Reason{byExpiry: Expired, byEviction: Evicted, byBan: Banned, byPurge: Purged}[f.cause()]
}

func bannedBy(b *ban.Ban) fate { return byBan.with(b.Serial()) }

func (n *Invalidation) fate() fate {
	if n.Scope == ByBan {
		return byBan.with(n.Source.Serial)
	}
	return byPurge.with(n.Source.Serial)
}

// seal notes why the object is about to be removed or made stale. Expiry and eviction only
// finish what a soft invalidation began, so they do not take its place.
func (e *core) seal(f fate) {
	switch {
	case e.is(dead):
	case f.invalidated():
		e.fate.Store(uint32(f))
	default:
		e.fate.CompareAndSwap(0, uint32(f))
	}
}

func (e *core) sealed() fate { return fate(e.fate.Load()) }

// A removal is what is remembered of the objects that a key has lost.
type removal struct {
	fingerprint uint32
	// invalidation is the latest to hit the key. It outlasts later removals by other causes.
	invalidation fate
	at           uint32 // Unix seconds
	cause        uint8
	// missing counts the removed objects that no response has replaced yet.
	missing uint8
}

// latest returns why the key lacks objects, or zero if it does not.
func (r *removal) latest() fate {
	switch {
	case r == nil || r.missing == 0:
		return 0
	case fate(r.cause).invalidated():
		return r.invalidation
	}
	return fate(r.cause)
}

// removalLog is a shard's table of removals, under that shard's lock. It has a fixed
// size, and a key has a place in one group of a few.
type removalLog [][removalWays]removal

const (
	removalWays = 4
	// The cache remembers one removal for each bytesPerRemoval of its first store, within these bounds.
	bytesPerRemoval = 4 << 10
	minRemovals     = 16 << 10
	maxRemovals     = 1 << 20
)

func (l removalLog) group(hash uint64) *[removalWays]removal {
	return &l[uint32(hash)/shardCount%uint32(len(l))]
}

func (l removalLog) find(hash uint64) *removal {
	if l == nil {
		return nil
	}
	group := l.group(hash)
	for i := range group {
		if group[i].fingerprint == uint32(hash>>32) && group[i].at != 0 {
			return &group[i]
		}
	}
	return nil
}

// claim returns the key's entry. A new one takes the place of the oldest, and of one
// about an invalidation only if all are.
func (l removalLog) claim(hash uint64) *removal {
	if r := l.find(hash); r != nil {
		return r
	}
	worth := func(r *removal) uint64 { return uint64(min(r.invalidation, 1))<<32 | uint64(r.at) }
	group := l.group(hash)
	victim := &group[0]
	for i := range group {
		if worth(&group[i]) < worth(victim) {
			victim = &group[i]
		}
	}
	*victim = removal{fingerprint: uint32(hash >> 32)}
	return victim
}

// noteRemoval needs s.mu.
func (c *Cache) noteRemoval(s *shard, e *core) {
	f := e.sealed()
	if f == 0 || !e.servable() {
		return
	}
	if s.removals == nil {
		count := min(max(c.tags.evictor.Load().budget.Size()/bytesPerRemoval, minRemovals), maxRemovals)
		s.removals = make(removalLog, count/shardCount/removalWays)
		c.counts.removalBytes.Add(int64(len(s.removals)) * int64(unsafe.Sizeof(s.removals[0])))
	}
	r := s.removals.claim(e.hash)
	if f != r.latest() {
		r.missing = 0
	}
	r.at, r.cause = uint32(time.Now().Unix()), uint8(f.cause())
	if f.invalidated() {
		r.invalidation = f
	}
	if !e.is(superseded) {
		r.missing = min(r.missing, 254) + 1
	}
}

// noteArrival follows the storing of a response in place of one that was removed. It needs s.mu.
func (s *shard) noteArrival(hash uint64) {
	if r := s.removals.find(hash); r != nil && r.missing > 0 {
		r.missing--
	}
}

// Invalidation returns the serial number of the invalidation that made this fetch
// necessary, or zero.
func (f *Fill) Invalidation() uint32 { return f.owedTo.serial() }
