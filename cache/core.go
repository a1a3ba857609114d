package cache

import (
	"math"
	"sync/atomic"
	"time"

	"cached/ban"
)

// state is a set of facts about an object. Each only ever becomes true, except
// visited, superseded, wanted, unexported and charged.
type state uint32

const (
	active   state = 1 << iota // entered in every structure
	linked                     // entered in its shard
	inIndex                    // and there in a variantIndex
	dead                       // hidden from lookups
	softened                   // stale whatever the clock says
	visited                    // hit since the eviction hand last passed
	// The object survived a ban on the strength of its stored URL or host, so it
	// is good only for requests that have the same.
	reliedOnURL
	reliedOnHost
	superseded // hidden by a newer response, which removes it once it is complete
	condemned  // hidden from lookups by a purge, which removes it once it has met the earlier bans
	withdrawn  // out of the tier for good
	wanted     // a fetch may revalidate it, and would then copy its body
	unexported // an [Export] has yet to send it
	charged    // headless, and on its store's budget; changed under the evictor's lock

	// The rest are set when the object is made.
	unusable // made with no TTL, and so never served
	hasHost
	personal  // fetched with credentials
	tiered    // may have a copy in the tier
	inherited // from an earlier run
	failure   // [Response].Failure
)

// core is the part of an object that finds it and invalidates it: what the hash table, the
// tag index and the expiry queue refer to. It is all that memory holds of a headless object,
// so it is kept to 128 bytes.
type core struct {
	// A hit reads these.
	hash uint64 // of the key. Keys that share it lose objects to each other, but lookups tell them apart.
	next atomic.Pointer[core]
	// object is the rest, or else a stand-in that has only a selector and a store.
	// Once others can see the core, it changes under the evictor's lock.
	object atomic.Pointer[Object]
	mark   atomic.Pointer[ban.Ban] // nil once reclaimed
	state  atomic.Uint32
	kind   Kind
	hashed ban.Parts    // what went into the key as it is
	weight uint16       // in the tag index
	origin atomic.Int64 // Unix nanoseconds
	ttl    atomic.Int64
	grace  atomic.Int64

	// It writes these, in another cache line.
	hits    atomic.Int64
	lastHit atomic.Int64

	keep     atomic.Int64
	id       uint64        // that of the fill that made it
	location atomic.Uint64 // of its body in the tier, or zero; changed under the journal's lock
	deadline int64         // under the expiry queue's lock
	queued   int32         // one more than the position in that queue, or zero
	slot     uint32        // in the tag index
	fate     atomic.Uint32 // what has removed it or made it stale, if anything: a fate
	xid      uint32
}

// resident returns the object, or nil if it is headless.
func (e *core) resident() *Object {
	if o := e.object.Load(); o.core != nil {
		return o
	}
	return nil
}

func (e *core) selector() selector { return e.object.Load().selector() }

func (e *core) evictor() *evictor { return e.object.Load().store.evictor }

func (e *core) lifetime() Lifetime {
	return Lifetime{time.Unix(0, e.origin.Load()), time.Duration(e.ttl.Load()), time.Duration(e.grace.Load()), time.Duration(e.keep.Load())}
}

func (e *core) is(s state) bool { return state(e.state.Load())&s != 0 }

// set returns the previous state.
func (e *core) set(s state) state { return state(e.state.Or(uint32(s))) }

func (e *core) unset(s state) { e.state.And(^uint32(s)) }

// tiering is for an object that is tiered.
func (e *core) tiering() *tiering { return e.evictor().cache.tiering.Load() }

// hide is the first step of removal. If mustReclaim, the second is the caller's.
func (e *core) hide() (killed, mustReclaim bool) {
	var old state
	if e.is(tiered) {
		old = e.tiering().withdraw(e, dead)
	} else {
		old = e.set(dead)
	}
	return old&dead == 0, old&(dead|active) == active
}

func (e *core) setLifetime(l Lifetime) {
	e.origin.Store(l.Origin.UnixNano())
	e.ttl.Store(int64(l.TTL))
	e.grace.Store(int64(max(l.Grace, 0)))
	e.keep.Store(int64(max(l.Keep, 0)))
	if l.TTL <= 0 {
		e.set(unusable)
	}
}

func (e *core) freshAt(now int64) bool {
	return later(e.origin.Load(), e.ttl.Load()) > now && !e.is(softened)
}

// servesAt reports whether the object is a good response that is fresh or within its grace.
func (e *core) servesAt(now int64) bool {
	return e.servable() && !e.is(failure) && later(later(e.origin.Load(), e.ttl.Load()), e.grace.Load()) > now
}

func (e *core) servable() bool { return e.kind == Cacheable && !e.is(unusable) }

// end returns when the object is of no more use.
func (e *core) end() int64 {
	return later(later(later(e.origin.Load(), e.ttl.Load()), e.grace.Load()), e.keep.Load())
}

// later adds a duration to a time. Three long durations would overflow.
func later(t, d int64) int64 {
	if d > 0 && t > math.MaxInt64-d {
		return math.MaxInt64
	}
	return t + d
}
