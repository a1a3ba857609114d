package cluster

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"cached/cache"
)

// outboxPrefix and an entry's id make its key in the ledger.
const outboxPrefix = "cluster/outbox/"

// An outboxEntry is a message in the outbox.
type outboxEntry struct {
	identity
	// first is the lowest id that the entry stands for: its own, unless the outbox
	// collapsed into it.
	first    uint64
	data     []byte
	accepted time.Time // zero if by an earlier run
	sent     time.Time // zero if never
}

func (e *outboxEntry) key() string { return fmt.Sprintf("%s%016x", outboxPrefix, e.id) }

// outbox holds the local invalidations that have not been seen in the stream.
type outbox struct {
	ledger             Ledger
	run                runID
	origin             string
	maxCount, maxBytes int

	entries []*outboxEntry // by id, which goes on from that of an earlier run's last entry
	bytes   int
	lastID  uint64
	// The first entries are on their way.
	inFlight, inFlightBytes int
}

// size returns the memory that the entries take.
func (o *outbox) size() int {
	const overhead = 128 // an outboxEntry, its place in the slice, and the allocator's rounding
	return o.bytes + overhead*len(o.entries)
}

// restore takes back what the ledger kept under a key, or fails if that is not a message.
func (o *outbox) restore(key string, data []byte) error {
	m, _, err := openEnvelope(data)
	if err != nil {
		return err
	}
	e := &outboxEntry{identity: m.identity, first: m.id, data: slices.Clone(data)}
	if key != e.key() || e.id <= o.lastID {
		return fmt.Errorf("it holds message %d", e.id)
	}
	o.entries, o.bytes, o.lastID = append(o.entries, e), o.bytes+len(data), e.id
	return nil
}

// add queues an invalidation. If there is no room, it puts a ban of everything in the
// place of that and all the others, and reports so.
func (o *outbox) add(invalidation *cache.Invalidation) (collapsed bool) {
	o.lastID++
	e := &outboxEntry{identity: identity{o.run, o.lastID}, first: o.lastID, accepted: time.Now()}
	e.data = o.encode(e, invalidation)
	var covered []*outboxEntry
	collapsed = len(o.entries) >= o.maxCount || o.size()+len(e.data) > o.maxBytes
	if collapsed {
		e.data = o.encode(e, cache.BanEverything(cache.Source{Who: "outbox-overflow"}))
		covered, o.entries, o.bytes = o.entries, nil, 0
		o.rewind()
	}
	o.entries, o.bytes = append(o.entries, e), o.bytes+len(e.data)
	o.ledger.Save(e.key(), e.data)
	for _, old := range covered {
		e.first = min(e.first, old.first)
		o.ledger.Remove(old.key())
	}
	return collapsed
}

func (o *outbox) encode(e *outboxEntry, invalidation *cache.Invalidation) []byte {
	return slices.Clone((&message{identity: e.identity, origin: o.origin, invalidation: invalidation}).encode()) // without spare capacity
}

// next returns the first entry that is not on its way, if there is one and fewer
// than so many entries and bytes are.
func (o *outbox) next(count, bytes int) *outboxEntry {
	if o.inFlight == len(o.entries) || o.inFlight >= count || o.inFlightBytes >= bytes {
		return nil
	}
	return o.entries[o.inFlight]
}

// shrink makes the next entry a ban of everything, if that is shorter.
func (o *outbox) shrink() {
	e := o.entries[o.inFlight]
	data := o.encode(e, cache.BanEverything(cache.Source{Who: "too-large"}))
	if len(data) < len(e.data) {
		o.bytes += len(data) - len(e.data)
		e.data = data
	}
}

// markSent marks the next entry as on its way.
func (o *outbox) markSent(now time.Time) {
	e := o.entries[o.inFlight]
	e.sent = now
	o.inFlight++
	o.inFlightBytes += len(e.data)
}

// rewind has every entry sent again.
func (o *outbox) rewind() { o.inFlight, o.inFlightBytes = 0, 0 }

// overdue reports whether an entry has been on its way since before t.
func (o *outbox) overdue(t time.Time) bool { return o.inFlight > 0 && o.entries[0].sent.Before(t) }

// ack drops the entry that was seen in the stream, and reports whether there was one.
func (o *outbox) ack(seen identity) bool {
	i, found := slices.BinarySearchFunc(o.entries, seen.id, func(e *outboxEntry, id uint64) int { return cmp.Compare(e.id, id) })
	if !found || o.entries[i].run != seen.run {
		return false
	}
	e := o.entries[i]
	o.bytes -= len(e.data)
	if i < o.inFlight {
		o.inFlight--
		o.inFlightBytes -= len(e.data)
	}
	// It is at or near the front, so that is the side to move.
	copy(o.entries[1:], o.entries[:i])
	o.entries[0], o.entries = nil, o.entries[1:]
	o.ledger.Remove(e.key())
	return true
}

// acked reports whether all entries up to id have been seen in the stream.
func (o *outbox) acked(id uint64) bool { return len(o.entries) == 0 || o.entries[0].first > id }
