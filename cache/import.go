package cache

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"
	"unsafe"

	"cached/memory"
)

const (
	// keyPatience is how long a lookup waits for the exporter, before it makes do with a miss.
	keyPatience = 200 * time.Millisecond
	// maxQuestions is how many may wait for their answers. Further ones wait to be asked.
	maxQuestions = 1024
)

// Import takes the bans and objects of an [Export] into a cache that serves meanwhile. A lookup
// that finds nothing fresh asks for its key first, and each invalidation goes to both caches.
type Import struct {
	cache *Cache
	wire
	// tiering is set if the exporter's locations and journal hold for this cache.
	// The bans are then in force already, and otherwise come with the objects.
	tiering *tiering
	bans    *inheritedBans

	questions chan question
	asked     chan question // in the order of the answers
	done      chan struct{}

	// These belong to the goroutine that reads.
	locations []uint64
	objects   int64
	expected  []expectedObject
}

// expectedObject is a headless object that has arrived, and whose record is yet to be read.
type expectedObject struct {
	*core
	store   *Store
	through uint64
}

type question struct {
	kind    frameKind
	content []byte
	answer  chan int64
}

// Import begins to take over from another cache, and returns once that one's bans are in force. It
// comes after [Cache.Attach] and before any other use, and [Cache.Restore] only after its end.
// sameTier says that the tier is the exporter's, just as that left it.
//
// onEnd hears how many objects have arrived, and why no more will. The first invalidation
// that the exporter misses waits for it to return.
func (c *Cache) Import(conn net.Conn, sameTier bool, onEnd func(objects int64, err error)) (*Import, error) {
	im := &Import{
		cache: c, wire: newWire(conn, patienceBeats),
		questions: make(chan question), asked: make(chan question, maxQuestions), done: make(chan struct{}),
	}
	if t := c.tiering.Load(); t != nil && sameTier {
		im.tiering, im.bans = t, &t.backlog.inheritedBans
	} else {
		im.bans = new(inheritedBans)
		im.bans.begin(c.bans)
	}
	if err := im.readBans(); err != nil {
		im.finish()
		return nil, fmt.Errorf("reading the bans: %w", err)
	}
	c.importing.Store(im)
	c.spawn("asking a predecessor", im.ask)
	c.spawn("importing objects", func() {
		defer close(im.done)
		defer c.importing.Store(nil)
		err := errors.New("an internal error")
		defer func() { onEnd(im.objects, err) }()
		err = im.receive()
		im.finish()
	})
	return im, nil
}

// Done is closed when no more objects will arrive.
func (im *Import) Done() <-chan struct{} { return im.done }

func (im *Import) finish() {
	_ = im.conn.Close() // Nothing more is to be said.
	if im.tiering == nil {
		im.bans.release(im.cache.bans)
		return
	}
	slices.Sort(im.locations)
	im.tiering.backlog.imported, im.locations = im.locations, nil
}

func (im *Import) readBans() error {
	for {
		kind, frame, err := im.read()
		switch {
		case err != nil || kind == lastBanFrame:
			return err
		case kind != banFrame:
			return fmt.Errorf("a frame of kind %d is no ban", kind)
		case im.tiering != nil:
			continue
		}
		d, n := decoderOf(frame), new(Invalidation)
		number, serial := d.uint(8), uint32(d.uint(4))
		if err := n.UnmarshalBinary([]byte(d.rest)); err != nil || n.Scope != ByBan {
			n = BanEverything(Source{})
		}
		n.Source.Serial = serial
		im.bans.add(number, im.cache.addBan(n))
	}
}

// ask passes the questions on, so that nobody else waits for the connection.
func (im *Import) ask() {
	for {
		var q question
		select {
		case q = <-im.questions:
		case <-im.cache.life.Done():
			_ = im.conn.Close() // which ends the reading
			return
		case <-im.done:
			return
		}
		select {
		case im.asked <- q:
		case <-im.done:
			return
		}
		im.write(q.kind, q.content)
		_ = im.out.Flush() // After a failure no answer comes, and the reading finds out why.
	}
}

// await returns the answer to a question, or zero if the import ends or timeout fires first.
func (im *Import) await(kind frameKind, content []byte, timeout <-chan time.Time) int64 {
	q := question{kind, content, make(chan int64, 1)}
	for questions := im.questions; ; questions = nil {
		select {
		case questions <- q:
		case n := <-q.answer:
			return n
		case <-im.done:
			return 0
		case <-timeout:
			return 0
		}
	}
}

// hurry has the objects of a key come ahead of the others.
func (im *Import) hurry(key Key) { im.await(keyFrame, key[:], time.After(keyPatience)) }

// invalidate has the exporter apply n, and returns how many objects that has purged before they
// were sent. The import may be nil.
func (im *Import) invalidate(n *Invalidation) int64 {
	if im == nil {
		return 0
	}
	return im.await(invalidationFrame, n.appendExactly(nil), nil)
}

func (im *Import) receive() error {
	for {
		kind, frame, err := im.read()
		if kind != objectFrame { // An answer must not overtake the objects that were sent before it.
			im.enterExpected()
		}
		switch {
		case err != nil || kind == endFrame:
			return err
		case kind == objectFrame:
			err = im.receiveObject(frame)
		case kind == answerFrame && len(im.asked) > 0:
			d := decoderOf(frame)
			(<-im.asked).answer <- d.int()
		case kind != heartbeatFrame:
			err = fmt.Errorf("a frame of kind %d is out of place", kind)
		}
		if err != nil {
			return err
		}
	}
}

func (im *Import) receiveObject(frame []byte) error {
	var t description
	c, o := im.cache, t.parse(frame, im.cache.tiering.Load() != nil)
	if o == nil {
		return errors.New("an object is cut short")
	}
	o.hash, o.id, o.store = c.hashOf(&o.key), c.lastID.Add(1), c.storeNamed(t.store)
	if im.tiering == nil {
		t.through, t.inJournal, t.location = t.mark, true, 0
	}
	if c.tiering.Load() == nil {
		o.unset(tiered)
	}
	if !t.inJournal || !t.hasBody && t.location == 0 {
		return im.skipBody(&t)
	}
	if t.head == "" {
		im.expect(o, &t)
		return nil
	}
	im.enterExpected()
	room := o.store.reservation(memory.Buffered)
	fits, err := im.receiveContent(o, &t, &room)
	if err != nil && fits {
		o.store.shrink(&room, 0)
	}
	if err != nil || !fits {
		return err
	}
	if t.location != 0 {
		o.location.Store(t.location)
		im.locations = append(im.locations, t.location)
	}
	// Once adopted, o may be written to the tier, which goes by its mark.
	entered := c.enterInherited(o, im.bans.mark(t.through), func(s *shard, config *Config) { im.vet(o, t.through, s, config) })
	o.store.adopt(o, &room)
	if entered {
		im.objects++
	}
	return nil
}

// expect takes a headless object. Their records are read many at a time.
func (im *Import) expect(o *Object, t *description) {
	if t.location == 0 {
		return
	}
	o.location.Store(t.location)
	im.expected = append(im.expected, expectedObject{o.core, o.store, t.through})
	if len(im.expected) == recordsAtOnce {
		im.enterExpected()
	}
}

// enterExpected leaves to Restore the objects whose records cannot be read.
func (im *Import) enterExpected() {
	if len(im.expected) == 0 {
		return
	}
	locations := make([]uint64, len(im.expected))
	for i, e := range im.expected {
		locations[i] = e.location.Load()
	}
	im.tiering.tier().ReadRecords(locations, func(i int, record []byte) {
		e := im.expected[i]
		o := im.tiering.parse(record)
		if o == nil || o.xid != e.xid {
			return
		}
		e.hash, o.core, o.store = o.hash, e.core, e.store
		im.locations = append(im.locations, locations[i])
		entered := im.cache.enterHeadless(o, im.bans.mark(e.through), func(s *shard, config *Config) { im.vet(o, e.through, s, config) })
		if entered {
			im.objects++
		}
	})
	clear(im.expected)
	im.expected = im.expected[:0]
}

func (im *Import) skipBody(t *description) (err error) {
	if t.hasBody {
		_, err = io.CopyN(io.Discard, im.in, t.length)
	}
	return err
}

// receiveContent gives o its head and body, laid out and charged as those of a fetch are.
func (im *Import) receiveContent(o *Object, t *description, room *memory.Reservation) (fits bool, err error) {
	apart := o.is(tiered) || t.length > maxInline || t.extra != ""
	inline := 0
	if !apart && fitsOneBlock(len(t.head), int(t.length)) {
		inline = int(t.length)
	}
	block := append(allocate(len(t.head)+inline), t.head...)
	o.head = packed(unsafe.String(&block[0], len(block)))

	body := chunkedBody{length: t.length, extra: append([]byte(nil), t.extra...)}
	size := objectOverhead + int64(cap(block)+cap(body.extra)) + o.indexOverhead()
	separate := t.hasBody && t.length > int64(inline)
	if separate {
		size += bodySize(t.length)
	}
	if apart {
		size += chunkedOverhead
	}
	if t.hasBody && t.length > maxInline {
		body.lease, size = newLease(o.store), size+leaseOverhead
	}
	if !o.store.reserve(room, demand{total: size}) {
		return false, im.skipBody(t)
	}

	switch {
	case inline > 0:
		body.first = block[len(block) : len(block)+inline]
	case separate && t.length <= keptChunk:
		body.first = allocate(int(t.length))[:t.length]
	case separate:
		body.setChunks(newBody(t.length))
	}
	_, err = io.ReadFull(im.in, body.first)
	for i := 0; i < len(body.rest) && err == nil; i++ {
		_, err = io.ReadFull(im.in, body.rest[i])
	}
	if apart {
		o.chunked.Store(new(body))
	} else {
		o.setBody(body.first)
	}
	return true, err
}

// vet needs the shard's lock.
func (im *Import) vet(o *Object, through uint64, s *shard, config *Config) {
	// A lookup has lost patience, and what it fetches is newer.
	if s.flights[o.key] != nil || slices.ContainsFunc(s.linked(o.hash, o.selector()), func(other *core) bool { return !other.is(inherited) }) {
		o.hide()
		return
	}
	if t := im.tiering; t == nil {
		im.cache.applyBans(o, nil, config)
	} else {
		t.applyBacklog(o, through, config)
		t.amendIfSoftened(o.core)
	}
}
