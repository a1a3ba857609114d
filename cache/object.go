package cache

import (
	"iter"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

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

// Object is a stored response. Its head never changes.
//
// All that does change, but for where the body is, is in the core. A core can outlast its Object and
// get another, and an Object that is no longer the core's own stays as good to read and to invalidate.
type Object struct {
	*core

	key       Key
	head      packed // the items named by headItem, then the names and values of the fields
	fieldsAt  uint32
	status    uint16
	flags     uint8
	residency residency // which of the evictor's queues it is in, under the evictor's lock

	// Once stream is nil, the body is in chunked, or in body if there is none.
	stream  atomic.Pointer[stream]
	chunked atomic.Pointer[chunkedBody]
	body    string // as a slice, it would take the struct into the next size class

	store        *Store
	older, newer *Object // in the evictor's queue
	size         int64   // charged to the store, under the evictor's lock
}

// newObject returns an object with a core of its own. Unless that may have to
// outlast the object, the two share a block.
func newObject(separable bool) (o *Object) {
	if separable {
		o = objectApart(new(core))
	} else {
		both := new(struct {
			core   core
			object Object
		})
		o, both.object.core = &both.object, &both.core
	}
	o.object.Store(o)
	return o
}

// apartPadding takes an Object out of the size class of cores. The runtime would mix the two in its
// pages, and could use the room of the heads that have left memory for nothing else. It skips the next
// class too, where the garbage of each fetch would scatter objects of one age over many pages.
const apartPadding = 32

// objectApart returns a blank object that its core can outlast.
func objectApart(e *core) *Object {
	padded := new(struct {
		Object
		_ [apartPadding]byte
	})
	padded.core = e
	return &padded.Object
}

// setBody takes over a body that is in one piece.
func (o *Object) setBody(body []byte) { o.body = unsafe.String(unsafe.SliceData(body), len(body)) }

func (o *Object) bodyBytes() []byte { return unsafe.Slice(unsafe.StringData(o.body), len(o.body)) }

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
func (o *Object) Lifetime() Lifetime { return o.lifetime() }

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
// arriving, or be in the tier. If the start is no longer
// held, the reader fails with [ErrTooSlow].
func (o *Object) Body() Reader {
	r, _ := o.open()
	return r
}

func (o *Object) open() (Reader, error) { return o.openFor(nil) }

// openFor takes the observer of a lookup, which may be nil. It fails as [tiering.promote] does.
func (o *Object) openFor(observer Observer) (r Reader, err error) {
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
		return Reader{data: o.bodyBytes()}, nil
	}
	if b.absent() {
		return o.tiering().openCold(o, b.length, observer)
	}
	return b.reader(), nil
}

func (b *chunkedBody) reader() Reader {
	return Reader{data: b.first, chunks: b.rest, lease: b.lease.take()}
}

// copyHead gives a new object what never changes of another.
func (o *Object) copyHead(from *Object) {
	o.key, o.head, o.fieldsAt, o.status, o.flags, o.store = from.key, from.head, from.fieldsAt, from.status, from.flags, from.store
	o.hash, o.kind, o.hashed, o.id, o.xid = from.hash, from.kind, from.hashed, from.id, from.xid
}

// marker returns a copy of o without a body.
func (o *Object) marker(l Lifetime) *Object {
	m := newObject(false)
	m.copyHead(o)
	m.kind, m.head = max(o.kind, Uncacheable), packed(strings.Clone(string(o.head)))
	m.set(state(o.state.Load()) & (hasHost | personal | failure))
	m.lastHit.Store(o.lastHit.Load())
	m.setLifetime(l)
	return m
}
