package shm

import "encoding/binary"

// readSize is about how much a Cursor copies while it holds the ring's lock. Requests
// do not wait for that: they set their records aside.
const readSize = 64 << 10

// A place is a point in all that a ring has written.
type place struct {
	offset  int64 // in bytes, with a whole ring for each wrap
	records uint64
}

// here returns the place of the end mark. Like the other methods on places, it needs mu.
func (r *ring) here() place {
	return place{int64(r.counts.wraps)*int64(len(r.words)) + int64(r.end), r.counts.records}
}

func (r *ring) holds(p place) bool { return r.here().offset+wordSize-p.offset <= int64(len(r.words)) }

func (r *ring) oldest() place {
	oldest := r.here()
	for _, start := range r.starts {
		if r.holds(start) && start.offset < oldest.offset {
			oldest = start
		}
	}
	return oldest
}

// A Cursor reads the log from within the daemon. The writer knows nothing of it, so
// one that falls behind costs nothing. It belongs to one goroutine.
type Cursor struct {
	dir        *Dir
	generation int
	at         place
	// until is where a cursor that does not follow the log ends.
	until *place
}

// Follow returns a cursor on the records that are yet to be written.
func (d *Dir) Follow() *Cursor {
	d.backlog.flush()
	d.ring.mu.Lock()
	defer d.ring.mu.Unlock()
	return &Cursor{dir: d, generation: d.ring.generation, at: d.ring.here()}
}

// Kept returns a cursor on the records that the log has now.
func (d *Dir) Kept() *Cursor {
	d.backlog.flush()
	d.ring.mu.Lock()
	defer d.ring.mu.Unlock()
	return &Cursor{dir: d, generation: d.ring.generation, at: d.ring.oldest(), until: new(d.ring.here())}
}

// Read appends the next encoded records to dst, and says how many before them were
// overwritten unread. It appends nothing if there are none at the moment.
func (c *Cursor) Read(dst []byte) (records []byte, lost uint64) {
	r := &c.dir.ring
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.head == nil || c.generation != r.generation && c.until != nil {
		return dst, 0
	}
	if c.generation != r.generation {
		c.generation, c.at = r.generation, place{}
	}
	end := r.here()
	if c.until != nil {
		end = *c.until
	}
	if c.at.offset < end.offset && !r.holds(c.at) {
		next := r.oldest()
		if next.offset > end.offset {
			next = end
		}
		lost, c.at = next.records-c.at.records, next
	}
	for size, start := int64(len(r.words)), len(dst); c.at.offset < end.offset && len(dst)-start < readSize; {
		data := r.words[c.at.offset%size:]
		switch binary.NativeEndian.Uint32(data) {
		case wrapMark:
			c.at.offset += int64(len(data))
			continue
		case batchMark:
			data = data[r.headSize():][:binary.NativeEndian.Uint32(data[wordSize:])]
			c.at.offset += int64(r.headSize())
		default:
			data = data[:r.recordSize(data)]
		}
		c.at.offset += int64(len(data))
		for len(data) > 0 {
			n := r.recordSize(data)
			dst, data = r.appendRecord(dst, data[:n]), data[n:]
			c.at.records++
		}
	}
	return dst, lost
}
