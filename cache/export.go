package cache

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"time"
	"unsafe"

	"cached/ban"
)

const (
	// An export lets go of what it has sent in so many steps, each of which costs a
	// garbage collection. The two caches together are larger than one by about a step.
	exportSteps = 14
	// minExportStep keeps a small cache whole to the end, so that a failure costs it nothing.
	minExportStep = 32 << 20
)

// Export sends a cache's bans and objects to an [Import], and applies the importer's
// invalidations. Until [Export.End] or [Cache.Deserted], the cache therefore stays right to serve from, and
// to go on with if the importer fails. It then lacks only the objects that it has let go of.
type Export struct {
	cache     *Cache
	journal   *journal // as the tier has it; nil without one
	objects   []placed
	onRefresh func(Key)

	answered chan struct{} // closed when the importer's questions have ended

	mu sync.Mutex // for writing
	wire
	description []byte
}

// placed is an object with the address of most of its memory.
type placed struct {
	address uintptr
	*core
}

// Export begins to hand the cache over. The caller holds back its invalidations meanwhile, and
// has the importer make them from then on. The tier is no longer written to, and may be
// closed. Objects that are fetched later stay behind, and onRefresh hears of the key
// of each that is forced, which the importer must purge.
func (c *Cache) Export(conn net.Conn, onRefresh func(Key)) *Export {
	x := &Export{cache: c, onRefresh: onRefresh, answered: make(chan struct{}), wire: newWire(conn, 1)}
	c.exporting.Store(x)
	x.objects = make([]placed, 0, c.objectCount())
	for e := range c.cores {
		e.set(unexported)
		x.objects = append(x.objects, placed{core: e})
	}
	if t := c.tiering.Load(); t != nil {
		x.journal = t.detach()
	}
	bans := c.pendingBans()
	x.mu.Lock() // No object may come before the bans.
	c.spawn("answering a successor", func() {
		defer close(x.answered)
		x.sendBans(bans)
		x.mu.Unlock()
		_ = x.answer()     // Either side finds out by its next use of the connection.
		_ = x.conn.Close() // Nothing more is to be said.
	})
	return x
}

func (x *Export) sendBans(bans pendingBans) {
	var frame []byte
	for _, b := range bans {
		n := Invalidation{Scope: ByBan, Soft: b.Soft(), Expr: b.Expr, Time: b.Added()}
		frame = n.appendExactly(binary.LittleEndian.AppendUint32(appendInt(frame[:0], int64(b.Seq())), b.Serial()))
		x.write(banFrame, frame)
	}
	x.write(lastBanFrame, nil)
}

func (x *Export) answer() error {
	for {
		if err := x.flush(); err != nil {
			return err
		}
		if _, err := x.in.Peek(1); errors.Is(err, os.ErrDeadlineExceeded) {
			x.send(heartbeatFrame, nil)
			continue
		}
		kind, frame, err := x.read()
		var purged int64
		switch {
		case err != nil:
		case kind == keyFrame && len(frame) == len(Key{}):
			x.sendKey(x.cache.hashOf((*Key)(frame)))
		case kind == invalidationFrame:
			purged, err = x.apply(frame)
		default:
			err = fmt.Errorf("a frame of kind %d is no question", kind)
		}
		if err != nil {
			return err
		}
		x.send(answerFrame, appendInt(nil, purged))
	}
}

// apply returns how many of the objects that a purge has hit are beyond the importer's own count.
func (x *Export) apply(frame []byte) (unsent int64, err error) {
	c, n := x.cache, new(Invalidation)
	if err := n.UnmarshalBinary(frame); err != nil {
		return 0, err
	}
	hit := c.purgedBy(n)
	c.Apply(n)
	for _, o := range hit {
		if o.is(unexported) {
			unsent++
		}
	}
	return unsent, nil
}

func olderFirst(a, b *core) int { return cmp.Compare(a.id, b.id) }

func (x *Export) send(kind frameKind, content []byte) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.write(kind, content)
}

func (x *Export) flush() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.out.Flush()
}

// sendKey sends all of a key's variants at once, so that a lookup never finds half of them.
func (x *Export) sendKey(hash uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	variants := x.cache.variants(hash, "")
	slices.SortFunc(variants, olderFirst)
	for _, e := range variants {
		if e.is(unexported) {
			x.sendObject(e)
		}
	}
}

// sendObject needs mu. A headless object is sent as it is, since the importer has its record.
func (x *Export) sendObject(e *core) {
	config, o := x.cache.config.Load(), e.resident()
	if o != nil {
		x.cache.applyBans(o, nil, config)
	} else {
		o = &Object{core: e, store: e.object.Load().store}
	}
	// The mark is read first. Whatever the bans up to it have done to o is then in what follows.
	mark := o.mark.Load()
	if mark == nil || o.is(dead|superseded) || o.stream.Load() != nil {
		return
	}
	o.unset(unexported)
	body := o.chunked.Load()
	if body == nil {
		body = &chunkedBody{first: o.bodyBytes(), length: int64(len(o.body))}
	}
	t := x.describe(o, mark, config)
	t.length, t.hasBody = body.length, !body.absent()
	x.description = t.append(x.description[:0], o)
	x.write(objectFrame, x.description)
	_, _ = x.out.Write(body.first) // The next flush reports a failure.
	for _, chunk := range body.rest {
		_, _ = x.out.Write(chunk)
	}
}

func (x *Export) describe(o *Object, mark *ban.Ban, config *Config) description {
	t := description{mark: mark.Seq(), location: o.location.Load()}
	if j := x.journal; j != nil {
		t.through, t.inJournal = j.through(mark), !j.needsErasedBans(o.core, mark, config)
	}
	return t
}

// SendObjects sends the objects that have not been asked for. It removes them from the cache as
// it goes, and each time calls freed, which should hand their memory back to the system.
//
// It takes them by address. The runtime can give up a page only when all objects in it are
// gone, and in any other order that would be near the end.
func (x *Export) SendObjects(freed func()) error {
	var total int64
	for i := range x.objects {
		address, size := x.objects[i].footprint()
		x.objects[i].address, total = address, total+size
	}
	slices.SortFunc(x.objects, func(a, b placed) int { return cmp.Compare(a.address, b.address) })
	step := max(total/exportSteps, minExportStep)
	for rest := x.objects; len(rest) > 0; {
		var n int
		for sent := int64(0); n < len(rest) && sent < step; n++ {
			_, size := rest[n].footprint()
			sent += size
			if rest[n].is(unexported) {
				x.sendKey(rest[n].hash)
			}
		}
		if err := x.flush(); err != nil || n == len(rest) {
			return err
		}
		for _, o := range rest[:n] {
			x.cache.kill(o.core)
		}
		clear(rest[:n])
		rest = rest[n:]
		freed()
	}
	return nil
}

// footprint returns where most of an object's memory is, and about how much it has. For a headless
// one it is the location, so that the importer reads the records in their order.
func (e *core) footprint() (address uintptr, size int64) {
	o := e.resident()
	if o == nil {
		return uintptr(e.location.Load()), coreOverhead
	}
	most, size := unsafe.StringData(string(o.head)), objectOverhead+int64(len(o.head))
	if o.stream.Load() != nil {
		return 0, size
	}
	body := o.bodyBytes()
	if b := o.chunked.Load(); b != nil {
		body, size = b.first, size+b.held()
	} else {
		size += int64(len(body))
	}
	if len(body) > len(o.head) {
		most = &body[0]
	}
	return uintptr(unsafe.Pointer(most)), size
}

// End tells the importer that it has everything. Its invalidations then no longer come
// here, so the caller must have stopped serving from the cache.
func (x *Export) End() error {
	x.send(endFrame, nil)
	return x.flush()
}

// Close ends the talk with the importer.
func (x *Export) Close() {
	_ = x.conn.Close() // Nothing more is to be said.
	<-x.answered
	x.objects = nil
}

// Cancel follows Close if the importer has failed, and the cache is to go on by itself.
// With a tier, [Cache.Reattach] comes next.
func (x *Export) Cancel() { x.cache.exporting.Store(nil) }

// Clear follows Close if the importer has taken over. It removes every object.
func (x *Export) Clear() {
	for e := range x.cache.cores {
		x.cache.kill(e)
	}
}

// Deserted reports whether the cache is being exported, and has been silent for so long that the
// importer may have gone on without it. It must then not be served from.
func (c *Cache) Deserted() bool {
	x := c.exporting.Load()
	return x != nil && x.conn.wasSilent()
}

// shareRefresh keeps the other cache of a transfer from serving what a forced fetch replaces.
func (c *Cache) shareRefresh(key Key) {
	if x := c.exporting.Load(); x != nil {
		x.onRefresh(key)
	} else if from := c.importing.Load(); from != nil {
		from.invalidate(&Invalidation{Scope: ByKey, Key: key, Time: time.Now()})
	}
}
