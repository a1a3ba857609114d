package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// forgetAfter is how long the roster keeps the heartbeat of a silent node.
	forgetAfter = 10 * time.Minute
	// maxQuestions is how many questions may wait. The next heartbeat answers those that are dropped.
	maxQuestions = 256
)

// heartbeat is what a node says of itself. It regularly puts one in the roster, which
// no node subscribes to, and sends one to whoever asks.
type heartbeat struct {
	position
	Name   string        `json:"name"`
	Run    string        `json:"run"`
	Outbox int64         `json:"outbox"`
	Uptime time.Duration `json:"uptime"`
	// Steady is for how long the node has been sending heartbeats without a break.
	Steady time.Duration `json:"steady"`
	// Answers says that the node answers queries.
	Answers bool `json:"answers,omitempty"`
}

// roster is the stream of heartbeats, and the session that it is reached through.
type roster struct {
	*session
	heartbeats jetstream.Stream
}

// presence is the record of a node's own heartbeats. It says how far the roster can be
// trusted: what kept this node from sending may have kept the others too.
type presence struct {
	roster  *roster   // nil unless the last heartbeat was sent in this session
	seq     uint64    // of the last heartbeat
	sent    time.Time // when the last heartbeat was
	steady  time.Time // since when heartbeats have been sent without a break
	rebuilt time.Time // when the roster was found to have lost them
}

func (n *Node) heartbeat() heartbeat {
	n.mu.Lock()
	defer n.mu.Unlock()
	c := heartbeat{
		position: n.position, Name: n.config.Node, Run: n.run.String(),
		Outbox: int64(len(n.outbox.entries)), Uptime: time.Since(n.started), Answers: n.config.Answer != nil,
	}
	if p := n.presence; time.Since(p.sent) < n.beats(patienceBeats) {
		c.Steady = p.sent.Sub(p.steady)
	}
	return c
}

func (c heartbeat) encode() []byte {
	data, _ := json.Marshal(c) // cannot fail for these types
	return data
}

// join starts the tasks of presence. A node must be in the roster before it first
// looks at the stream, or a Sync could overlook it. Later, trouble with the roster
// does not hold up invalidations.
func (s *session) join() error {
	questions := make(chan *nats.Msg, maxQuestions)
	if _, err := s.conn.ChanSubscribe(s.names.ask, questions); err != nil {
		return err
	}
	s.spawn(func() error { return s.answer(questions) })
	if err := s.listenForQueries(); err != nil {
		return err
	}
	var r *roster
	if s.confirmed.Load() == 0 {
		var err error
		if r, err = s.sendHeartbeat(nil); err != nil {
			return err
		}
	}
	s.spawn(func() error { return s.sendHeartbeats(r) })
	return nil
}

// sendHeartbeats keeps the node's heartbeat in the roster, and takes it out when the node leaves.
// The roster is nil unless a heartbeat has just been sent.
func (s *session) sendHeartbeats(r *roster) error {
	beat := time.NewTicker(s.config.Heartbeat)
	defer beat.Stop()
	for due := r == nil; ; due = true {
		if due {
			var err error
			if r, err = s.sendHeartbeat(r); s.ctx.Err() == nil {
				s.recordAttempt(&s.reporting, err)
			}
		}
		select {
		case <-beat.C:
		case <-s.ctx.Done():
			return nil
		case <-s.leaving:
			if r != nil {
				// If this fails, peers find out by the silence.
				_ = r.heartbeats.Purge(s.ctx, jetstream.WithPurgeSubject(s.names.heartbeats+s.run.String()))
			}
			return errClosed
		}
	}
}

// sendHeartbeat puts the node's heartbeat in the roster, which it opens if r is nil. It returns
// the roster if that went well.
func (s *session) sendHeartbeat(r *roster) (*roster, error) {
	if r == nil {
		// Memory, because a server that syncs each write would do so for every heartbeat.
		heartbeats, err := s.open(jetstream.StreamConfig{
			Name: s.names.roster, Description: "Nodes of a cluster of caches", Subjects: []string{s.names.heartbeats + "*"},
			Storage: jetstream.MemoryStorage, MaxMsgsPerSubject: 1, MaxAge: forgetAfter, MaxBytes: 16 << 20,
		}, func(c *jetstream.StreamConfig) { c.Storage = jetstream.FileStorage })
		if err != nil {
			return nil, err
		}
		r = &roster{s, heartbeats}
	}
	ctx, cancel := s.withTimeout(s.ctx)
	defer cancel()
	ack, err := s.js.Publish(ctx, s.names.heartbeats+s.run.String(), s.heartbeat().encode(), jetstream.WithRetryAttempts(0))
	if err != nil {
		s.update(func() { s.presence.roster = nil })
		return nil, fmt.Errorf("stream %s: %w", s.names.roster, s.explain(err))
	}
	s.update(func() {
		p, now := &s.presence, time.Now()
		if p.seq > 0 && (ack.Sequence <= p.seq || now.Sub(p.sent) > forgetAfter/2) {
			p.rebuilt = now
		}
		if now.Sub(p.sent) > s.beats(patienceBeats) {
			p.steady = now
		}
		p.roster, p.seq, p.sent = r, ack.Sequence, now
	})
	return r, nil
}

// answer sends the node's heartbeat to each peer that asks, as soon as the node has
// reached the position in the question.
func (s *session) answer(questions <-chan *nats.Msg) error {
	for {
		select {
		case <-s.ctx.Done():
			return nil
		case ask := <-questions:
			var target position
			if json.Unmarshal(ask.Data, &target) != nil || !strings.HasPrefix(ask.Reply, s.names.answers) {
				continue
			}
			ctx, cancel := context.WithTimeout(s.ctx, s.config.Heartbeat)
			s.await(ctx, func() bool { return s.position.Stream != target.Stream || s.position.reaches(target) })
			cancel()
			_ = ask.Respond(s.heartbeat().encode()) // the next heartbeat in the roster says the same
		}
	}
}
