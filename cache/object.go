package cache

import (
	"iter"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"cached/ban"
	"cached/internal/wire/header"
)

// Kind says what an object stands for.
type Kind uint8

// The kinds of object. The last two are stored as markers, without a body.
const (
	Cacheable   Kind = iota
	Uncacheable      // hit-for-miss: fetch without waiting, and store the response if it allows
	Pass             // hit-for-pass: fetch without waiting, and store nothing
)

// Lifetime says how long an object is fresh (TTL), then served while it is
// fetched again (Grace), then kept for revalidation (Keep).
type Lifetime struct {
	// Origin is the time of the fetch minus the response's Age.
	Origin           time.Time
	TTL, Grace, Keep time.Duration
}

// state is a set of facts about an object. Each only ever becomes true, except
// visited, superseded, wanted and unexported.
type state uint32

const (
	active   state = 1 << iota // entered in every structure
	dead                       // hidden from lookups
	softened                   // stale whatever the clock says
	visited                    // hit since the eviction hand last passed
	// The object survived a ban on the strength of its stored URL or host, so it
	// is good only for requests that have the same.
	reliedOnURL
	reliedOnHost
	superseded // hidden by a newer response, which removes it once it is complete
	withdrawn  // out of the tier for good
	wanted     // a fetch may revalidate it, and would then copy its body
	unexported // an [Export] has yet to send it

	// The rest are set when the object is made.
	unusable // made with no TTL, and so never served
	hasHost
	personal  // fetched with credentials
	tiered    // may have a copy in the tier
	inherited // from an earlier run
	failure   // [Response].Failure
)

// Object is a stored response. Its head never changes.
type Object struct {
	// A lookup reads these.
	key     Key
	next    atomic.Pointer[Object]
	mark    atomic.Pointer[ban.Ban] // nil once reclaimed
	state   atomic.Uint32
	status  uint16
	kind    Kind
	flags   uint8
	origin  atomic.Int64 // Unix nanoseconds
	ttl     atomic.Int64
	grace   atomic.Int64
	keep    atomic.Int64
	hits    atomic.Int64
	lastHit atomic.Int64

	head     packed // the items named by headItem, then the names and values of the fields
	fieldsAt uint32
	xid      uint32

	// Once stream is nil, the body is in chunked, or in body if there is none.
	stream  atomic.Pointer[stream]
	body    []byte
	chunked atomic.Pointer[chunkedBody]

	id       uint64 // that of the fill that made it
	store    *Store
	location atomic.Uint64 // of its body in the tier, or zero; changed under the journal's lock
	hashed   ban.Parts     // what went into the key as it is

	residency    residency     // which of the evictor's queues it is in, under the evictor's lock
	fate         atomic.Uint32 // what has removed it or made it stale, if anything: a fate
	older, newer *Object       // in that queue
	size         int64         // charged to the store, under the same lock
	deadline     int64         // under the expiry queue's lock
	queued       int32         // one more than the position in that queue, or zero
	slot         uint32        // in the tag index
}

// chunkedBody is a body that is held apart from its head. It never changes: a body
// leaves memory and comes back by a swap of the pointer, so readers need no lock.
type chunkedBody struct {
	first  []byte
	rest   [][]byte
	length int64
	extra  []byte
	lease  *lease
}

func (b *chunkedBody) setChunks(chunks [][]byte) {
	if len(chunks) > 0 {
		b.first = chunks[0]
	}
	if len(chunks) > 1 {
		b.rest = chunks[1:]
	}
}

// absent reports whether the body of a complete object is only in the tier.
func (b *chunkedBody) absent() bool { return b.first == nil && b.length > 0 }

// held returns the memory that the body takes.
func (b *chunkedBody) held() int64 {
	n := cap(b.first)
	for _, chunk := range b.rest {
		n += cap(chunk)
	}
	return int64(n)
}

type headItem int

const (
	varyItem headItem = iota
	protoItem
	reasonItem
	urlItem
	hostItem
)

func (o *Object) item(n headItem) string {
	item, rest := o.head.cut()
	for range n {
		item, rest = rest.cut()
	}
	return item
}

func (o *Object) is(s state) bool { return state(o.state.Load())&s != 0 }

// set returns the previous state.
func (o *Object) set(s state) state { return state(o.state.Or(uint32(s))) }

func (o *Object) unset(s state) { o.state.And(^uint32(s)) }

// tiering is for an object that is tiered.
func (o *Object) tiering() *tiering { return o.store.evictor.cache.tiering.Load() }

// hide is the first step of removal. If mustReclaim, the second is the caller's.
func (o *Object) hide() (killed, mustReclaim bool) {
	var old state
	if o.is(tiered) {
		old = o.tiering().withdraw(o, dead)
	} else {
		old = o.set(dead)
	}
	return old&dead == 0, old&(dead|active) == active
}

// XID returns the number of the transaction that fetched the object.
func (o *Object) XID() uint32 { return o.xid }

// ID numbers the objects of a cache in the order in which their fetches began.
func (o *Object) ID() uint64 { return o.id }

// Key returns the key that the object is stored under.
func (o *Object) Key() Key { return o.key }

// Proto returns the response's protocol version.
func (o *Object) Proto() string { return o.item(protoItem) }

// Status returns the response's status code.
func (o *Object) Status() int { return int(o.status) }

// Reason returns the response's reason phrase.
func (o *Object) Reason() string { return o.item(reasonItem) }

// Kind returns what the object stands for. A response too large for its store
// is Uncacheable, if that was known at the start.
func (o *Object) Kind() Kind { return o.kind }

// Flags returns [Response].Flags.
func (o *Object) Flags() uint8 { return o.flags }

// Store returns the store that the object is charged to.
func (o *Object) Store() *Store { return o.store }

// Hits returns how many lookups have been served the object.
func (o *Object) Hits() int64 { return o.hits.Load() }

// URL returns the URL of the lookup that caused the fetch.
func (o *Object) URL() string { return o.item(urlItem) }

// Host returns the Host header of the lookup that caused the fetch.
func (o *Object) Host() string { return o.item(hostItem) }

// Header returns the value of the nth line with that name, counting from zero.
func (o *Object) Header(name string, n int) (string, bool) {
	for field, value := range o.Fields() {
		if header.EqualFold(field, name) {
			if n == 0 {
				return value, true
			}
			n--
		}
	}
	return "", false
}

// Fields yields the header lines in order.
func (o *Object) Fields() iter.Seq2[string, string] {
	// Unlike a method value, a literal is inlined, and the caller's loop stays off the heap.
	return func(yield func(string, string) bool) { o.head[o.fieldsAt:].pairs(yield) }
}

// Lifetime returns the object's lifetime, as soft invalidations have left it.
func (o *Object) Lifetime() Lifetime {
	return Lifetime{time.Unix(0, o.origin.Load()), time.Duration(o.ttl.Load()), time.Duration(o.grace.Load()), time.Duration(o.keep.Load())}
}

// Extra returns what was passed to [Fill.Finish].
func (o *Object) Extra() []byte {
	if b := o.chunked.Load(); b != nil {
		return b.extra
	}
	return nil
}

// Len returns the length of the body so far, and whether that is all of it.
func (o *Object) Len() (n int64, complete bool) {
	if s := o.stream.Load(); s != nil {
		return s.length()
	}
	if b := o.chunked.Load(); b != nil {
		return b.length, true
	}
	return int64(len(o.body)), true
}

// Body returns a reader from the start of the body, which may still be
// arriving, or have to be read from the tier first. If the start is no longer
// held, the reader fails with [ErrTooSlow].
func (o *Object) Body() Reader {
	r, _ := o.open()
	return r
}

func (o *Object) open() (r Reader, err error) {
	if s := o.stream.Load(); s != nil {
		cursor, ok := s.open()
		r.cursor = cursor
		if !ok {
			return r, errLost
		}
		r.lease = s.lease.take()
		return r, nil
	}
	b := o.chunked.Load()
	if b == nil {
		return Reader{data: o.body}, nil
	}
	if b.absent() {
		if b, err = o.tiering().promote(o); err != nil {
			return Reader{cursor: &cursor{stream: new(stream), err: ErrTooSlow}}, err
		}
	}
	return Reader{data: b.first, chunks: b.rest, lease: b.lease.take()}, nil
}

func (o *Object) setLifetime(l Lifetime) {
	o.origin.Store(l.Origin.UnixNano())
	o.ttl.Store(int64(l.TTL))
	o.grace.Store(int64(max(l.Grace, 0)))
	o.keep.Store(int64(max(l.Keep, 0)))
	if l.TTL <= 0 {
		o.set(unusable)
	}
}

func (o *Object) freshAt(now int64) bool {
	return later(o.origin.Load(), o.ttl.Load()) > now && !o.is(softened)
}

// servesAt reports whether o is a good response that is fresh or within its grace.
func (o *Object) servesAt(now int64) bool {
	return o.servable() && !o.is(failure) && later(later(o.origin.Load(), o.ttl.Load()), o.grace.Load()) > now
}

func (o *Object) servable() bool { return o.kind == Cacheable && !o.is(unusable) }

// end returns when the object is of no more use.
func (o *Object) end() int64 {
	return later(later(later(o.origin.Load(), o.ttl.Load()), o.grace.Load()), o.keep.Load())
}

// later adds a duration to a time. Three long durations would overflow.
func later(t, d int64) int64 {
	if d > 0 && t > math.MaxInt64-d {
		return math.MaxInt64
	}
	return t + d
}

// marker returns a copy of o without a body.
func (o *Object) marker(l Lifetime) *Object {
	m := &Object{
		key: o.key, status: o.status, kind: max(o.kind, Uncacheable), flags: o.flags, xid: o.xid,
		head: packed(strings.Clone(string(o.head))), fieldsAt: o.fieldsAt, id: o.id, store: o.store, hashed: o.hashed,
	}
	m.state.Store(o.state.Load() & uint32(hasHost|personal|failure))
	m.lastHit.Store(o.lastHit.Load())
	m.setLifetime(l)
	return m
}
