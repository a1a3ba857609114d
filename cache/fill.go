package cache

import (
	"bytes"
	"errors"
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"cached/ban"
	"cached/internal/wire/header"
)

const (
	// maxInline is the largest body that shares one block with its head.
	maxInline = 16 << 10
	// oversizeTTL caps the marker of an object that did not fit, since the store
	// may have room later.
	oversizeTTL = 2 * time.Minute
)

var (
	errBegun    = errors.New("the fill already has a response")
	errNotBegun = errors.New("the fill has no response under way")
	errNoStore  = errors.New("the response names no store")
)

// Response is the head of a fetched response. The cache keeps nothing of it.
type Response struct {
	XID    uint32
	Proto  string
	Status int
	Reason string
	Header iter.Seq2[string, string]
	// Vary holds comma-separated header names, whose values come from Request.
	Vary    string
	Request ban.Request

	Lifetime Lifetime
	// Store may be nil for a private fill, which is then charged to none.
	Store *Store
	Kind  Kind
	// Length is that of the body, or -1 if unknown. It is only a hint.
	Length int64
	// Flags mean nothing to the cache.
	Flags uint8
	// Buffered keeps the object from lookups until the body is complete. The
	// whole body must fit in Store, whether or not it is cacheable.
	Buffered bool
	// ReadAhead, if positive, is how far the writing of a body that is not stored may
	// run ahead of its fastest reader, while there is memory to spare.
	ReadAhead int64
	// Revalidated says that the body is that of [Result].Stale. Whatever has
	// invalidated that object since the lookup then covers this one too.
	Revalidated bool
	// Failure marks an error page. Any other response replaces the objects that it
	// hides. This one leaves them, since they are needed most while the origin is
	// down, and is not stored while one of them can be served.
	Failure bool
}

// Fill is one fetch: the right and the duty to supply a response. Only one
// goroutine at a time may call its methods, and Close must be the last.
type Fill struct {
	cache *Cache
	shard *shard // nil for a private fill
	id    uint64

	// What the lookup knew.
	key          Key
	url, host    string
	initialState state
	hashed       ban.Parts
	stale        *Object
	staleBody    Reader  // keeps a body that is only in the tier
	marker       *Object // the hit-for-miss marker that led here
	began        time.Time
	forced       bool // by AlwaysMiss
	distrusted   bool
	owedTo       fate // what took away the object that it fetches again

	// Where the fill stands among invalidations.
	pin       ban.Pin
	lastPurge *tagPurge
	ended     atomic.Bool // it has left its flight

	// The shard's lock guards these until the fill has ended.
	position  int
	predicted selector
	purgedAt  uint64 // number of the first purge that covers the fill, or zero
	purged    bool
	purgedBy  fate
	softening *softening

	// The response under way, if object is not nil. The lock is for giveWay alone.
	writing      sync.Mutex
	object       *Object
	predecessors []*core // what it has superseded
	revalidated  bool
	buffered     bool
	stored       bool // the body is being kept for the cache
	tooLarge     bool
	discarded    bool // a buffered body has given way to others
	triedSpool   bool
	writer       writer
}

// newFill needs s.mu.
func (c *Cache) newFill(s *shard, q *Query, sibling selector) *Fill {
	f := &Fill{
		cache: c, shard: s, id: c.lastID.Add(1), key: q.Key, predicted: sibling.predict(q),
		began: time.Now(), forced: q.AlwaysMiss, distrusted: c.config.Load().distrusts(),
	}
	f.url = strings.Clone(q.Request.URL())
	if host, ok := q.Request.Header("Host", 0); ok {
		f.host, f.initialState = strings.Clone(host), hasHost
	}
	if hasCredentials(q.Request) {
		f.initialState |= personal
	}
	if q.HashedURL {
		f.hashed |= ban.URL
	}
	if q.HashedHost {
		f.hashed |= ban.Host
	}
	// Read under the lock, so that a change of setting either is seen here or finds f.
	if !c.config.Load().BanCompat {
		f.pinInvalidations()
	}
	s.join(f)
	return f
}

func hasCredentials(r ban.Request) bool {
	return slices.ContainsFunc(credentials[:], func(name string) bool {
		_, ok := r.Header(name, 0)
		return ok
	})
}

// Private returns a fill whose response is never stored or shared.
func (c *Cache) Private() *Fill {
	f := &Fill{cache: c}
	f.ended.Store(true)
	return f
}

// HasWaiters reports whether any lookup is waiting on the fill's key.
func (f *Fill) HasWaiters() bool {
	if f.ended.Load() {
		return false
	}
	f.shard.mu.Lock()
	defer f.shard.mu.Unlock()
	return len(f.shard.flights[f.key].waiters) > 0
}

// Begin supplies the head of the response. Unless r is Buffered, the object
// becomes visible and the waiters wake. The error is [ErrNoSpace] for a
// buffered response that is known not to fit, and for a large head that does not.
func (f *Fill) Begin(r *Response) (*Object, error) {
	switch {
	case f.object != nil || f.shard != nil && f.ended.Load():
		return nil, errBegun
	case f.shard != nil && r.Store == nil:
		return nil, errNoStore
	}
	o, inline, blockSize := f.newObject(r)
	isLarge := len(o.head) > largeHead && r.Store != nil
	if isLarge && !r.Store.evictor.allowsHead(int64(blockSize)) {
		return nil, ErrNoSpace
	}
	f.object, f.revalidated, f.buffered = o, r.Revalidated && f.stale != nil, r.Buffered
	f.stored, f.discarded, f.triedSpool = f.shard != nil && r.Kind == Cacheable, false, false
	overhead := objectOverhead + int64(blockSize)
	if f.stored {
		overhead += o.indexOverhead()
	}
	if o.is(tiered) {
		overhead += chunkedOverhead
	}
	f.writer = newWriter(f.cache, r, overhead, inline)
	o.stream.Store(f.writer.stream)

	if fits := f.startBody(); !fits {
		if f.buffered {
			f.Fail(ErrNoSpace)
			return nil, ErrNoSpace
		}
		o.kind, f.tooLarge, f.stored = Uncacheable, f.stored, false
		f.publish(o.marker(oversize(r.Lifetime)))
	} else if !f.buffered {
		f.publishResponse()
	}
	if isLarge && f.writer.charged.Size() == 0 {
		f.writer.startRelay() // which charges the head
	}
	return o, nil
}

func oversize(l Lifetime) Lifetime {
	return Lifetime{Origin: l.Origin, TTL: min(l.TTL, time.Since(l.Origin)+oversizeTTL)}
}

// newObject packs the head into a block, which has room for the body too if
// that is known to be small.
func (f *Fill) newObject(r *Response) (o *Object, inline []byte, blockSize int) {
	mayBeTiered := f.shard != nil && f.cache.tiering.Load() != nil
	o = newObject(mayBeTiered)
	o.key, o.status, o.kind, o.flags, o.xid = f.key, uint16(r.Status), r.Kind, r.Flags, r.XID
	o.hash, o.id, o.store, o.hashed = f.cache.hashOf(&f.key), f.id, r.Store, f.hashed
	o.set(f.initialState)
	if r.Failure {
		o.set(failure)
	}
	o.setLifetime(r.Lifetime)
	if mayBeTiered && o.servable() {
		o.set(tiered)
	}
	o.lastHit.Store(time.Now().UnixNano())
	var vary selector
	if f.shard != nil && r.Request != nil {
		vary = newSelector(r.Vary, &f.key, r.Request)
		if hasCredentials(r.Request) {
			o.set(personal)
		}
	}

	head := f.cache.scratch.Get().(*[]byte)
	defer f.cache.scratch.Put(head)
	*head = (*head)[:0]
	for _, item := range [...]string{varyItem: string(vary), protoItem: r.Proto, reasonItem: r.Reason, urlItem: f.url, hostItem: f.host} {
		*head = appendItem(*head, item)
	}
	o.fieldsAt = uint32(len(*head))
	if r.Header != nil {
		for name, value := range r.Header {
			*head = appendItem(appendItem(*head, name), value)
			// VCL copies credentials here for its bans, and origins renew a visitor's cookie.
			if o.is(tiered) && (isCredential(name) || o.is(personal) && header.EqualFold(name, "Set-Cookie")) {
				o.unset(tiered)
			}
		}
	}

	room := 0
	// A body that is to leave memory without its head needs a block of its own.
	// Slack in the block of a response that is not stored is soon given back.
	small := 0 < r.Length && r.Length <= maxInline && !o.is(tiered) && len(*head) <= largeHead
	if small && (f.shard == nil || r.Kind != Cacheable || fitsOneBlock(len(*head), int(r.Length))) {
		room = int(r.Length)
	}
	block := append(allocate(len(*head)+room), *head...)
	// The body is only ever written past the end of the head.
	o.head = packed(unsafe.String(&block[0], len(block)))
	return o, block[len(block) : len(block) : len(block)+room], cap(block)
}

// Reader returns a reader for the client that caused the fetch. Call it after
// Begin and, unless the response is Buffered, before the first Write.
func (f *Fill) Reader() Reader {
	if f.object == nil {
		return Reader{}
	}
	return f.object.Body()
}

// Write appends to the body. A body that is not being stored passes through a
// bounded window: Write then waits for the readers, and fails with
// [ErrNoReaders] once there are none. A Buffered body fails with [ErrNoSpace].
func (f *Fill) Write(p []byte) (int, error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	w := &f.writer
	if w.stream == nil {
		return 0, errNotBegun
	}
	if f.discarded {
		return 0, ErrNoSpace
	}
	n := f.store(p)
	switch {
	case n == len(p):
		return n, nil
	case f.buffered:
		return n, ErrNoSpace
	case f.stored && !f.object.is(dead):
		f.overflow()
	}
	relayed, err := w.relay(p[n:])
	return n + relayed, err
}

// store appends as much of p as there is room for, in memory or in the tier.
func (f *Fill) store(p []byte) (n int) {
	w := &f.writer
	if !f.buffered && (!f.stored || f.object.is(dead)) && !w.spoolsForReaders() {
		w.leaveSpool()
		return 0
	}
	size := max(w.expected, w.written+int64(len(p)))
	if f.prefersSpool(size) {
		f.startSpool(size)
	}
	if w.spool != nil {
		if n = f.writeSpool(p); n == len(p) || !f.stored && !f.buffered {
			return n
		}
	}
	n += w.keep(p[n:])
	if n < len(p) {
		if spooling := f.startSpool(size); spooling {
			return n + f.store(p[n:])
		}
	} else if w.written != w.expected {
		w.charged.Stall(f.giveWay)
	}
	return n
}

// giveWay frees the memory of a body whose sender has stalled. A streamed one is relayed
// from then on, and a buffered one is lost.
func (f *Fill) giveWay() {
	if !f.writing.TryLock() {
		return // The sender has gone on.
	}
	defer f.writing.Unlock()
	switch {
	case f.writer.stream == nil || f.writer.spool != nil:
	case f.buffered:
		f.discarded = true
		f.writer.discard(ErrNoSpace)
	case f.stored:
		f.writer.startRelay()
		f.overflow()
	}
}

// Cutter returns a function that cuts off the watched readers of the response under
// way. Any goroutine may call it, at any time.
func (f *Fill) Cutter() func() {
	if f.writer.lease == nil {
		return func() {}
	}
	l := f.writer.lease
	return func() { l.cutOffAfter(0) }
}

// overflow replaces an object that outgrew its store by a marker, so that later
// requests for it do not queue behind one another.
func (f *Fill) overflow() {
	f.stored, f.tooLarge = false, true
	if f.cache.kill(f.object.core) {
		f.cache.insertMarker(f.object.marker(oversize(f.object.Lifetime())))
	}
}

// OutOfRoom reports whether a response that was to be stored is not, for want of memory.
func (f *Fill) OutOfRoom() bool {
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.tooLarge
}

// Finish completes the body. The object keeps a copy of extra, which means
// nothing to the cache. After [ErrNoSpace], the fill is as after Fail.
func (f *Fill) Finish(extra []byte) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	w, o := &f.writer, f.object
	if w.stream == nil {
		return errNotBegun
	}
	if f.discarded {
		f.fail(ErrNoSpace)
		return ErrNoSpace
	}
	extra = bytes.Clone(extra)
	if finished := f.finishSpool(extra); finished {
		return nil
	}
	chunks, whole := w.trimmed()
	leased := w.written > maxInline
	size := w.overhead + w.retained + int64(cap(extra))
	if leased {
		size += chunkedOverhead + leaseOverhead
	}
	if (f.stored || f.buffered) && !w.relaying && !w.charge(size) {
		if f.buffered {
			f.fail(ErrNoSpace)
			return ErrNoSpace
		}
		f.overflow()
	}

	switch {
	case leased || len(chunks) > 1 || len(extra) > 0 || o.is(tiered):
		b := &chunkedBody{length: w.written, extra: extra}
		if whole {
			b.setChunks(chunks)
		}
		if leased {
			b.lease = w.lease
		}
		o.chunked.Store(b)
	case whole && len(chunks) == 1:
		o.setBody(chunks[0])
	}
	if whole {
		o.stream.Store(nil)
	}
	if f.buffered {
		f.publishResponse()
	}
	if f.stored && !w.relaying {
		o.store.adopt(o, &w.charged)
	}
	// A client that has the whole body must not find the predecessor next time.
	f.dropPredecessors()
	w.end(nil)
	return nil
}

// Fail ends the response under way, if any: its readers get err and it leaves
// the cache. If it had not become visible, Begin may be called again.
func (f *Fill) Fail(err error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.fail(err)
}

func (f *Fill) fail(err error) {
	if f.writer.stream == nil {
		return
	}
	if err == nil {
		err = ErrAbandoned
	}
	if f.cache.kill(f.object.core) && !f.object.is(superseded) {
		f.reinstatePredecessors()
	} else {
		f.dropPredecessors() // what invalidated the response must not uncover them
	}
	f.writer.leaveSpool()
	f.writer.end(err)
	f.writer.close()
	if f.shard == nil || !f.ended.Load() {
		f.object = nil
	}
}

// Close abandons an unfinished response and wakes the waiters, one of which
// fetches in turn. It may be called more than once.
func (f *Fill) Close() {
	f.Fail(ErrAbandoned)
	f.writer.close()
	f.staleBody.Close()
	if f.stale != nil {
		f.stale.unset(wanted)
	}
	if !f.ended.Load() {
		for _, w := range f.abandon() {
			f.cache.wake(w)
		}
	}
}

// abandon ends the fill without a response, and returns the waiters, which the caller must wake.
func (f *Fill) abandon() []*waiter {
	f.shard.mu.Lock()
	waiters := f.shard.leave(f)
	f.shard.mu.Unlock()
	f.unpinInvalidations()
	return waiters
}
