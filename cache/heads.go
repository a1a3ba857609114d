package cache

import (
	"bytes"
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"cached/ban"
)

// What is here reads the heads of headless objects back from their records, for bans and
// listings. The copies are not kept, so a pass over all objects pushes nothing out of memory.
//
// An object whose record is gone is removed. One that the tier cannot tell of just now stays
// as it is, and its mark keeps the bans that it has yet to face from being completed.

const (
	// recordsAtOnce is how many records one call asks of the tier.
	recordsAtOnce = 128
	// maxWaiting is how many objects a pass collects, so that it can read them in the tier's order.
	maxWaiting = 1 << 17
)

var noDeadline time.Time

// unreadError returns nil if n is zero.
func unreadError(n int64) error {
	if n == 0 {
		return nil
	}
	return fmt.Errorf("the disk store does not answer, so %d objects could not be read", n)
}

// objectOf returns the object of a core, or nil if it is headless and cannot be read.
func (c *Cache) objectOf(e *core) *Object {
	if o := e.resident(); o != nil {
		return o
	}
	return c.readHeads([]locatedCore{{e.location.Load(), e}})[0]
}

// objectWithID is objectOf for one of the live variants of a key.
func (c *Cache) objectWithID(hash uint64, near selector, id uint64) *Object {
	for _, e := range c.variants(hash, near) {
		if e.id == id {
			return c.objectOf(e)
		}
	}
	return nil
}

// objects yields the cores that are live, each with what objectOf would return. The headless ones come late.
func (c *Cache) objects(cores iter.Seq[*core]) iter.Seq2[*core, *Object] {
	return func(yield func(*core, *Object) bool) {
		r := headReader{cache: c, yield: yield}
		for e := range cores {
			var more bool
			switch o := e.resident(); {
			case e.is(dead):
				continue
			case o != nil:
				more = yield(e, o)
			default:
				more = r.add(e)
			}
			if !more {
				return
			}
		}
		r.flush()
	}
}

type locatedCore struct {
	location uint64
	*core
}

// headReader reads heads in batches, and yields those of the objects that are still live.
// Its methods report whether yield wants more.
type headReader struct {
	cache    *Cache
	deadline time.Time // after which it reads no more, unless zero
	yield    func(*core, *Object) bool
	waiting  []locatedCore
}

func (r *headReader) add(e *core) bool {
	r.waiting = append(r.waiting, locatedCore{e.location.Load(), e})
	return len(r.waiting) < maxWaiting || r.flush()
}

func (r *headReader) flush() bool {
	slices.SortFunc(r.waiting, func(a, b locatedCore) int { return cmp.Compare(a.location, b.location) })
	for batch := range slices.Chunk(r.waiting, recordsAtOnce) {
		var objects []*Object
		if r.deadline.IsZero() || time.Now().Before(r.deadline) {
			objects = r.cache.readHeads(batch)
		} else {
			objects = make([]*Object, len(batch))
		}
		for i, e := range batch {
			if !e.is(dead) && !r.yield(e.core, objects[i]) {
				return false
			}
		}
	}
	r.waiting = r.waiting[:0]
	return true
}

// readHeads returns an object, or nil, for each of the cores.
func (c *Cache) readHeads(cores []locatedCore) []*Object {
	t, objects, locations := c.tiering.Load(), make([]*Object, len(cores)), make([]uint64, len(cores))
	for i, e := range cores {
		locations[i] = e.location
	}
	scratch := new(core)
	t.tier().ReadRecords(locations, func(i int, record []byte) {
		e := cores[i]
		objects[i] = c.rebuild(e.core, record, scratch)
		// One that has got its head and body back meanwhile may have been written elsewhere.
		if objects[i] != nil || e.resident() != nil || e.core.location.Load() != e.location {
			return
		}
		if killed := c.kill(e.core); killed && e.location != 0 {
			t.lost.Add(1)
		}
	})
	for i, e := range cores {
		objects[i] = cmp.Or(objects[i], e.resident())
	}
	return objects
}

// rebuild returns an object for a core, or nil unless the record is the core's. What the
// record says of the core may be out of date, and goes to scratch.
func (c *Cache) rebuild(e *core, record []byte, scratch *core) *Object {
	*scratch = core{}
	o := objectApart(scratch)
	o.store = e.object.Load().store
	_, _, ok := o.parseRecord(record)
	if !ok || o.xid != e.xid || c.hashOf(&o.key) != e.hash {
		return nil
	}
	o.core = e
	if s := e.selector(); s != o.selector() {
		o.setSelector(s) // It gained a scheme when it was restored.
	} else {
		o.head = packed(strings.Clone(string(o.head)))
	}
	b := o.chunked.Load()
	b.extra = bytes.Clone(b.extra)
	return o
}

// applyBansTo is applyBans for many objects, and counts as the lurker's work. It yields each that
// was live, with the verdict. It reads only the heads that a ban asks for, and none after the deadline.
func (c *Cache) applyBansTo(cores iter.Seq[*core], through *ban.Ban, deadline time.Time, config *Config) iter.Seq2[*core, verdict] {
	return func(yield func(*core, verdict) bool) {
		r := headReader{cache: c, deadline: deadline, yield: func(e *core, o *Object) bool {
			v := verdict{unread: true}
			if o != nil {
				v = c.applyBans(o, through, config)
				c.countLurked(e, v)
			}
			return yield(e, v)
		}}
		for e := range cores {
			if e.is(dead) {
				continue
			}
			var more bool
			if v := c.applyBansInMemory(e, through, config); v.unread {
				more = r.add(e)
			} else {
				c.countLurked(e, v)
				more = yield(e, v)
			}
			if !more {
				return
			}
		}
		r.flush()
	}
}

// stillToFace leaves out the headless objects that get past b, or die, without their heads.
func (c *Cache) stillToFace(b *ban.Ban, cores iter.Seq[*core], config *Config) iter.Seq[*core] {
	return func(yield func(*core) bool) {
		for e := range cores {
			if e.resident() == nil && !e.is(dead) {
				c.countLurked(e, c.applyBansInMemory(e, nil, config))
				if c.markBehind(e, b) == nil {
					continue
				}
			}
			if !yield(e) {
				return
			}
		}
	}
}

// applyBansInMemory is applyBans, unless that would take a read. A headless object needs none for
// bans that are complete, that match everything, or that test only its times.
func (c *Cache) applyBansInMemory(e *core, through *ban.Ban, config *Config) verdict {
	mark := c.markBehind(e, through)
	if mark == nil {
		return verdict{}
	}
	if o := e.resident(); o != nil {
		return c.applyBans(o, through, config)
	}
	probe := &headProbe{core: e}
	subject := ban.Subject{Object: probe, Request: probe, Known: e.hashed, ID: e.id, Compat: config.BanCompat}
	// A soft ban changes what later ones see, and nothing may change until it is known that the check counts.
	outcome := c.bans.Check(&subject, mark, through, func(*ban.Ban) { probe.asked = true })
	if probe.asked {
		return verdict{unread: true}
	}
	v := c.enforce(e, mark, outcome)
	c.noteUndecided(v, config)
	return v
}

// headProbe shows a core to the ban package, and notes whether that asks for more.
type headProbe struct {
	core  *core
	asked bool
}

func (p *headProbe) Times() ban.Times { return p.core.times() }

func (p *headProbe) Status() int {
	p.asked = true
	return 0
}

func (p *headProbe) URL() string {
	p.asked = true
	return ""
}

func (p *headProbe) Header(string, int) (string, bool) {
	p.asked = true
	return "", false
}
