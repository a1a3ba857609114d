package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"cached/cache"
	"cached/internal/base/wake"
)

// What a node asks of its consumer at a time.
const (
	pullCount    = 1024
	minPullBytes = 2 << 20
)

// follow starts the session's other tasks, and applies messages until it fails.
func (s *session) follow() (err error) {
	if err := s.join(); err != nil {
		return err
	}
	s.stream, err = s.openStream()
	if err != nil {
		return err
	}
	state, err := s.inspect(s.ctx, s.stream)
	if at := s.currentPosition(); err == nil && state.end().Stream == at.Stream && state.end().Seq < at.Seq {
		// A replica may have delivered what the leader is still storing.
		wake.Sleep(s.ctx, s.config.Heartbeat)
		state, err = s.inspect(s.ctx, s.stream)
	}
	if err != nil {
		return err
	}
	if err := s.reconcile(state); err != nil {
		return fmt.Errorf("stream %s: %w", s.names.stream, s.explain(err))
	}
	s.learn(state)
	messages, err := s.subscribe(state)
	if err != nil {
		return fmt.Errorf("a consumer of %s: %w", s.names.stream, s.explain(err))
	}
	defer messages.Stop()
	s.spawn(func() error { return s.watch(state) })
	return s.receive(messages)
}

// currentPosition returns the node's position.
func (n *Node) currentPosition() position {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.position
}

// moveTo records that all up to p is in force. The caller holds the lock.
func (n *Node) moveTo(p position) {
	n.position = p
	if !n.config.Volatile {
		n.config.Ledger.Save(positionKey, p.encode())
	}
}

// reconcile makes sure that the stream goes on from the node's position. Where it
// does not, the node bans everything and moves to the stream's end.
func (s *session) reconcile(state report) error {
	at, end := s.currentPosition(), state.end()
	switch {
	case at.Stream == 0:
		// What is fetched from here on is newer than all that the stream holds.
		if s.config.Empty == nil || !s.config.Empty() {
			s.banForGap("first-contact", "the cache was in use before its first contact with the stream")
		}
	case at.Stream != end.Stream:
		s.banForGap("stream-recreated", "the stream was created anew")
	default:
		lost, missing, err := s.compare(at, state)
		switch {
		case err != nil:
			return err
		case lost:
			// A node that had not read the lost messages cannot tell that there were any.
			s.update(func() { s.outbox.add(cache.BanEverything(cache.Source{Who: "stream-rewound"})) })
			s.banForGap("stream-rewound", "the stream has lost messages that it once held")
		case missing:
			s.banForGap("stream-gap", "the stream no longer holds the next message")
		default:
			return nil
		}
	}
	s.update(func() { s.moveTo(end) })
	return nil
}

// compare reports whether the stream went back to before at, and whether the
// message after at is gone.
func (s *session) compare(at position, state report) (lost, missing bool, err error) {
	end := state.end()
	if end.Seq < at.Seq {
		return true, false, nil
	}
	if at.Seq > 0 && at.Stamp != 0 && at != end {
		stored, err := s.stampOf(at.Seq)
		lost = stored != 0 && stored != at.Stamp
		if lost || err != nil {
			return lost, false, err
		}
	}
	// Asking for the message is the last resort: a leader that has just been deposed
	// may answer first, and does not have it.
	if whole := state.State.FirstSeq <= at.Seq+1 && state.State.NumDeleted == 0; whole || end.Seq == at.Seq {
		return false, false, nil
	}
	next, err := s.stampOf(at.Seq + 1)
	return false, next == 0, err
}

// stampOf returns when a message was stored, or zero if the stream does not hold it.
func (s *session) stampOf(seq uint64) (int64, error) {
	ctx, cancel := s.withTimeout(s.ctx)
	defer cancel()
	msg, err := s.leaders.GetMsg(s.names.stream, seq, nats.Context(ctx))
	if errors.Is(err, nats.ErrMsgNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return stamp(msg.Time), nil
}

// banForGap stands in for messages that the node will never read.
func (n *Node) banForGap(who, reason string) {
	n.config.Apply(cache.BanEverything(cache.Source{Who: "cluster/" + who}))
	n.update(func() { n.stats.Gaps++ })
	n.logGap.Do(func() {
		n.log.Warn("cluster: banned everything, as invalidations may have been missed", "reason", reason)
	})
}

// subscribe reads on from the position. The consumer holds nothing worth keeping,
// and the server drops it soon after the session.
func (s *session) subscribe(state report) (jetstream.MessagesContext, error) {
	linger := s.beats(2 * liveBeats)
	if limit := state.Config.ConsumerLimits.InactiveThreshold; limit > 0 {
		linger = min(linger, limit) // The server refuses more.
	}
	ctx, cancel := s.withTimeout(s.ctx)
	defer cancel()
	consumer, err := s.stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
		Description: s.config.Node, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: s.currentPosition().Seq + 1,
		AckPolicy: jetstream.AckNonePolicy, Replicas: 1, MemoryStorage: true, InactiveThreshold: linger,
	})
	if err != nil {
		return nil, err
	}
	heartbeat := min(max(s.config.Heartbeat, 500*time.Millisecond), 15*time.Second) // the client's limits
	// A server with max_request_batch refuses a larger request outright.
	count := min(pullCount, cmp.Or(consumer.CachedInfo().Config.MaxRequestBatch, pullCount))
	size := max(minPullBytes, 2*int(s.conn.MaxPayload()))
	s.update(func() { s.pullBytes = size })
	return consumer.Messages(jetstream.PullHeartbeat(heartbeat), jetstream.PullMaxMessagesWithBytesLimit(count, size))
}

// receive applies messages in order.
func (s *session) receive(messages jetstream.MessagesContext) error {
	at := s.currentPosition()
	// A ban of everything covers all that the stream held at the time, so a long run
	// of gaps or unreadable messages costs few bans. A consumer's count of pending
	// messages is no measure of that: it can include those that were just purged.
	var covered uint64
	for delivered := uint64(1); s.ctx.Err() == nil; delivered++ {
		msg, err := messages.Next(jetstream.NextContext(s.ctx))
		if err != nil {
			return fmt.Errorf("reading %s: %w", s.names.stream, err)
		}
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		seq, stored := meta.Sequence.Stream, s.stored.Load()
		if meta.Sequence.Consumer != delivered || seq <= at.Seq {
			return errors.New("messages were dropped or repeated on their way from the stream")
		}
		if seq-1 > max(at.Seq, covered) {
			s.banForGap("stream-gap", "messages left the stream before they were read")
			covered = max(seq, stored)
		}
		id, total, err := s.apply(msg.Data(), msg.Headers().Get(followUpHeader))
		if err != nil {
			s.logMalformed.Do(func() {
				s.log.Error("cluster: a message is unreadable, and counts as a ban of everything", "seq", seq, "error", sanitize(err.Error()))
			})
			if seq > covered {
				s.config.Apply(cache.BanEverything(cache.Source{Who: "cluster/unreadable-message"}))
				covered = max(seq, stored)
			}
		}
		at.Seq, at.Stamp = seq, stamp(meta.Timestamp)
		s.advance(at, seq+meta.NumPending, id, total)
	}
	return nil
}

// apply puts a message in force unless it already is. It returns the message's
// identity, if readable, and the total that it counts towards, if any.
func (n *Node) apply(data []byte, followUp string) (id identity, total *int64, err error) {
	// A message that made a node panic would end them all, and again at each start.
	defer func() {
		if failure := n.config.OnPanic.Recovered("an invalidation from the cluster", recover()); failure != nil {
			total, err = &n.stats.Malformed, failure
		}
	}()
	m, invalidation, err := openEnvelope(data)
	switch {
	case err != nil:
		return id, &n.stats.Malformed, err
	case m.run == n.run:
		return m.identity, nil, nil
	}
	if err = m.readInvalidation(invalidation); err == nil {
		err = m.readFollowUp(followUp)
	}
	if err != nil {
		return m.identity, &n.stats.Malformed, fmt.Errorf("from %s: %w", m.origin, err)
	}
	isNew := n.seen.add(m.identity)
	if !isNew {
		return m.identity, &n.stats.Duplicates, nil
	}
	n.mu.Lock()
	clock := n.clock
	n.mu.Unlock()
	now := time.Now()
	for _, local := range localize(*m.invalidation, now, clock.lateness(m.issued, now)) {
		n.config.Apply(local)
	}
	return m.identity, &n.stats.Applied, nil
}

// advance moves past a message, which may be one from the outbox.
func (n *Node) advance(to position, end uint64, id identity, total *int64) {
	var acked bool
	n.update(func() {
		n.moveTo(to)
		n.end = max(n.end, end)
		if total != nil {
			*total++
		}
		acked = n.outbox.ack(id)
		if acked {
			n.stats.Published++
		}
	})
	n.charge()
	if acked {
		n.recordAttempt(&n.sending, nil)
		wake.Nudge(n.outboxChanged)
	}
}

// watch asks at each heartbeat where the stream ends, and sees the node get there.
func (s *session) watch(state report) (err error) {
	// By then the outbox is rid of what earlier sessions did get through.
	startSending := sync.OnceFunc(func() { s.spawn(s.send) })
	for {
		if err := s.reach(state.end()); err != nil {
			return err
		}
		s.confirm(state.clock.asked)
		startSending()
		at := s.currentPosition() // before the pause, which lets the leader store what a replica has
		if !wake.Sleep(s.ctx, s.config.Heartbeat-time.Since(state.clock.asked)) {
			return nil
		}
		if state, err = s.inspect(s.ctx, s.stream); err != nil {
			return err
		}
		if !state.end().reaches(at) {
			return fmt.Errorf("stream %s was replaced or went backwards", s.names.stream)
		}
		s.learn(state)
	}
}

// learn takes in the latest state of the stream.
func (s *session) learn(state report) {
	size := s.conn.MaxPayload()
	for _, limit := range []int64{int64(state.Config.MaxMsgSize), state.Config.MaxBytes / 2} {
		if limit > 0 {
			size = min(size, limit)
		}
	}
	s.maxSize.Store(size)
	s.stored.Store(state.State.LastSeq)
	s.update(func() { s.end, s.clock, s.replicas = state.State.LastSeq, state.clock, state.Config.Replicas })
}

// reach waits for the node to get to target, for as long as it keeps moving.
func (s *session) reach(target position) error {
	for {
		from := s.currentPosition()
		ctx, cancel := s.withTimeout(s.ctx)
		reached := s.await(ctx, func() bool { return s.position.reaches(target) })
		cancel()
		switch {
		case reached:
			return nil
		case s.ctx.Err() != nil:
			return context.Cause(s.ctx)
		case s.currentPosition() == from:
			return fmt.Errorf("message %d of %s does not arrive: %w", from.Seq+1, s.names.stream, s.explain(errNoAnswer))
		}
	}
}

// confirm records that all that the stream held at t has been applied.
func (s *session) confirm(t time.Time) {
	s.recordAttempt(&s.following, nil)
	var overdue bool
	s.update(func() {
		// A backlog that took long to apply has another behind it.
		if s.confirmed.Load() != 0 || time.Since(t) < s.beats(cutOffBeats) {
			previous := s.confirmed.Swap(int64(max(t.Sub(s.started), 1)))
			if previous == 0 {
				close(s.caughtUp)
			}
		}
		overdue = s.outbox.overdue(t.Add(-s.beats(patienceBeats)))
	})
	if overdue {
		s.refuse(s.explain(errNoAnswer))
	}
}
