package cluster

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"cached/cache"
)

// outboxPrefix and a letter's id make its key in the ledger.
const outboxPrefix = "cluster/outbox/"

// letter is a message in the outbox.
type letter struct {
	identity
	// first is the lowest id that the letter stands for: its own, unless the outbox
	// collapsed into it.
	first    uint64
	data     []byte
	accepted time.Time // zero if by an earlier run
	sent     time.Time // zero if never
}

func (l *letter) key() string { return fmt.Sprintf("%s%016x", outboxPrefix, l.id) }

// outbox holds the local invalidations that have not been seen in the stream.
type outbox struct {
	ledger             Ledger
	run                runID
	origin             string
	maxCount, maxBytes int

	letters []*letter // by id, which goes on from that of an earlier run's last letter
	bytes   int
	lastID  uint64
	// The first letters are on their way.
	flying, flyingBytes int
}

// restore takes back an entry of the ledger, or fails if it is not a letter.
func (o *outbox) restore(key string, data []byte) error {
	m, _, err := openEnvelope(data)
	if err != nil {
		return err
	}
	l := &letter{identity: m.identity, first: m.id, data: slices.Clone(data)}
	if key != l.key() || l.id <= o.lastID {
		return fmt.Errorf("it holds message %d", l.id)
	}
	o.letters, o.bytes, o.lastID = append(o.letters, l), o.bytes+len(data), l.id
	return nil
}

// add queues a notice. If there is no room, it puts a ban of everything in the
// place of that and all the others, and reports so.
func (o *outbox) add(notice *cache.Invalidation) (collapsed bool) {
	o.lastID++
	l := &letter{identity: identity{o.run, o.lastID}, first: o.lastID, accepted: time.Now()}
	l.data = o.encode(l, notice)
	var covered []*letter
	if collapsed = len(o.letters) >= o.maxCount || o.bytes+len(l.data) > o.maxBytes; collapsed {
		l.data = o.encode(l, cache.BanEverything(cache.Source{Who: "outbox-overflow"}))
		covered, o.letters, o.bytes = o.letters, nil, 0
		o.rewind()
	}
	o.letters, o.bytes = append(o.letters, l), o.bytes+len(l.data)
	o.ledger.Save(l.key(), l.data)
	for _, old := range covered {
		l.first = min(l.first, old.first)
		o.ledger.Remove(old.key())
	}
	return collapsed
}

func (o *outbox) encode(l *letter, notice *cache.Invalidation) []byte {
	return (&message{identity: l.identity, origin: o.origin, notice: notice}).encode()
}

// next returns the first letter that is not on its way, if there is one and fewer
// than so many letters and bytes are.
func (o *outbox) next(count, bytes int) *letter {
	if o.flying == len(o.letters) || o.flying >= count || o.flyingBytes >= bytes {
		return nil
	}
	return o.letters[o.flying]
}

// shrink makes the next letter a ban of everything, and reports whether that is shorter.
func (o *outbox) shrink() bool {
	l := o.letters[o.flying]
	data := o.encode(l, cache.BanEverything(cache.Source{Who: "too-large"}))
	if len(data) >= len(l.data) {
		return false
	}
	o.bytes += len(data) - len(l.data)
	l.data = data
	return true
}

// launch marks the next letter as on its way.
func (o *outbox) launch(now time.Time) {
	l := o.letters[o.flying]
	l.sent = now
	o.flying++
	o.flyingBytes += len(l.data)
}

// rewind has every letter sent again.
func (o *outbox) rewind() { o.flying, o.flyingBytes = 0, 0 }

// overdue reports whether a letter has been on its way since before t.
func (o *outbox) overdue(t time.Time) bool { return o.flying > 0 && o.letters[0].sent.Before(t) }

// settle drops the letter that was seen in the stream, and reports whether there was one.
func (o *outbox) settle(seen identity) bool {
	i, found := slices.BinarySearchFunc(o.letters, seen.id, func(l *letter, id uint64) int { return cmp.Compare(l.id, id) })
	if !found || o.letters[i].run != seen.run {
		return false
	}
	l := o.letters[i]
	if o.bytes -= len(l.data); i < o.flying {
		o.flying--
		o.flyingBytes -= len(l.data)
	}
	// It is at or near the front, so that is the side to move.
	copy(o.letters[1:], o.letters[:i])
	o.letters[0], o.letters = nil, o.letters[1:]
	o.ledger.Remove(l.key())
	return true
}

// settled reports whether all letters up to id have been seen in the stream.
func (o *outbox) settled(id uint64) bool { return len(o.letters) == 0 || o.letters[0].first > id }
