package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"cached/cache"
	"cached/internal/base/wake"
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
	followUp string    // the value of followUpHeader, or empty
	accepted time.Time // zero if by an earlier run
	sent     time.Time // zero if never
}

func (e *outboxEntry) key() string { return fmt.Sprintf("%s%016x", outboxPrefix, e.id) }

// size is that of the message, as a server counts it.
func (e *outboxEntry) size() int {
	if e.followUp == "" {
		return len(e.data)
	}
	return len(e.data) + headerFraming + len(e.followUp)
}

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
func (o *outbox) restore(key string, saved []byte) error {
	followUp, data := splitSaved(saved)
	m, _, err := openEnvelope(data)
	if err != nil {
		return err
	}
	e := &outboxEntry{identity: m.identity, first: m.id, data: slices.Clone(data), followUp: followUp}
	if key != e.key() || e.id <= o.lastID {
		return fmt.Errorf("it holds message %d", e.id)
	}
	o.entries, o.bytes, o.lastID = append(o.entries, e), o.bytes+e.size(), e.id
	return nil
}

// add queues an invalidation. If there is no room, it puts a ban of everything in the
// place of that and all the others, and reports so.
func (o *outbox) add(invalidation *cache.Invalidation) (collapsed bool) {
	o.lastID++
	e := &outboxEntry{identity: identity{o.run, o.lastID}, first: o.lastID, accepted: time.Now()}
	e.data, e.followUp = o.encode(e, invalidation), encodeFollowUp(invalidation.FollowUp)
	var covered []*outboxEntry
	collapsed = len(o.entries) >= o.maxCount || o.size()+e.size() > o.maxBytes
	if collapsed {
		e.data, e.followUp = o.encode(e, cache.BanEverything(cache.Source{Who: "outbox-overflow"})), ""
		covered, o.entries, o.bytes = o.entries, nil, 0
		o.rewind()
	}
	o.entries, o.bytes = append(o.entries, e), o.bytes+e.size()
	o.ledger.Save(e.key(), joinSaved(e.followUp, e.data))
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
	if len(data) < e.size() {
		o.bytes += len(data) - e.size()
		e.data, e.followUp = data, ""
	}
}

// markSent marks the next entry as on its way.
func (o *outbox) markSent(now time.Time) {
	e := o.entries[o.inFlight]
	e.sent = now
	o.inFlight++
	o.inFlightBytes += e.size()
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
	o.bytes -= e.size()
	if i < o.inFlight {
		o.inFlight--
		o.inFlightBytes -= e.size()
	}
	// It is at or near the front, so that is the side to move.
	copy(o.entries[1:], o.entries[:i])
	o.entries[0], o.entries = nil, o.entries[1:]
	o.ledger.Remove(e.key())
	return true
}

// acked reports whether all entries up to id have been seen in the stream.
func (o *outbox) acked(id uint64) bool { return len(o.entries) == 0 || o.entries[0].first > id }

// The most that is on its way at a time.
const (
	windowCount = 4096
	windowBytes = 1 << 20
)

// send publishes the outbox, without waiting for one entry before the next.
//
// Entries carry no Nats-Msg-Id. The server would remember the id of a message
// that it has lost or purged, and swallow the copy that makes up for it.
func (s *session) send() error {
	for s.ctx.Err() == nil {
		if msg := s.nextMessage(); msg != nil {
			_, err := s.js.PublishMsgAsync(msg, jetstream.WithRetryAttempts(0))
			if err == nil {
				continue
			}
			s.refuse(err)
		}
		select {
		case <-s.outboxChanged:
		case <-s.ctx.Done():
		case err := <-s.refusals:
			s.backOff(err)
		}
	}
	return nil
}

// nextMessage returns a message to publish, or nil if it is not the time for one.
func (s *session) nextMessage() *nats.Msg {
	var shrunk int
	defer func() {
		if shrunk > 0 {
			s.logOversized.Do(func() {
				s.log.Warn("cluster: an invalidation is too large to send, and goes as a ban of everything", "bytes", shrunk, "limit", s.maxSize.Load())
			})
		}
	}()
	s.mu.Lock()
	defer s.mu.Unlock()
	count := windowCount
	if s.sending.err != nil {
		count = 1 // until one gets through
	}
	e := s.outbox.next(count, windowBytes)
	if e == nil || len(s.refusals) > 0 {
		return nil
	}
	if size := e.size(); int64(size) > s.maxSize.Load() {
		s.outbox.shrink()
		if e.size() < size {
			shrunk = size
			s.stats.Oversized++
		}
	}
	if !e.sent.IsZero() {
		s.stats.Resent++
	}
	s.outbox.markSent(time.Now())
	msg := &nats.Msg{Subject: s.names.subject, Data: slices.Clone(e.data)}
	if !e.accepted.IsZero() {
		setIssued(msg.Data, s.clock.earliest(e.accepted).UnixNano())
	}
	if e.followUp != "" {
		msg.Header = nats.Header{followUpHeader: {e.followUp}}
	}
	return msg
}

// backOff gives the entries on their way a moment to arrive, and has the rest sent again.
func (s *session) backOff(cause error) {
	s.recordAttempt(&s.sending, cause)
	wake.Sleep(s.ctx, s.config.Heartbeat/8)
	select {
	case <-s.refusals: //nolint:errcheck // It has the same cause.
	default:
	}
	var empty bool
	s.update(func() {
		s.outbox.rewind()
		empty = len(s.outbox.entries) == 0
	})
	if empty {
		s.recordAttempt(&s.sending, nil)
	}
}

// onRefusal hears of an entry that was not acknowledged.
func (s *session) onRefusal(_ jetstream.JetStream, _ *nats.Msg, err error) {
	switch {
	case errors.Is(err, jetstream.ErrAsyncPublishTimeout):
		// It may be stored all the same. If not, confirm will find it overdue.
	case errors.Is(err, jetstream.ErrNoStreamResponse):
		s.refuse(fmt.Errorf("no stream with a leader takes the subject %s", s.names.subject))
	default:
		s.refuse(err)
	}
}

func (s *session) refuse(err error) {
	select {
	case s.refusals <- err:
	default:
	}
}
