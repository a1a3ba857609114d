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
	// forgetAfter is how long the roster keeps the card of a silent node.
	forgetAfter = 10 * time.Minute
	// maxAsks is how many questions may wait. The card answers those that are dropped.
	maxAsks = 256
)

// card is what a node says of itself. It files one in the roster at each
// heartbeat, which no node subscribes to, and sends one to whoever asks.
type card struct {
	position
	Name   string        `json:"name"`
	Run    string        `json:"run"`
	Outbox int64         `json:"outbox"`
	Uptime time.Duration `json:"uptime"`
	// Steady is for how long the node has been filing cards without a break.
	Steady time.Duration `json:"steady"`
}

// roster is the stream of cards, and the session that it is reached through.
type roster struct {
	*session
	cards jetstream.Stream
}

// presence is the record of a node's own cards. It says how far the roster can be
// trusted: what kept this node from filing may have kept the others too.
type presence struct {
	roster  *roster   // nil unless the last card was filed in this session
	seq     uint64    // of the last card
	filed   time.Time // when the last card was
	steady  time.Time // since when cards have been filed without a break
	rebuilt time.Time // when the roster was found to have lost them
}

func (n *Node) card() card {
	n.mu.Lock()
	defer n.mu.Unlock()
	c := card{
		position: n.position, Name: n.config.Node, Run: n.run.String(),
		Outbox: int64(len(n.outbox.letters)), Uptime: time.Since(n.started),
	}
	if p := n.presence; time.Since(p.filed) < n.beats(patienceBeats) {
		c.Steady = p.filed.Sub(p.steady)
	}
	return c
}

func (c card) encode() []byte {
	data, _ := json.Marshal(c) // cannot fail for these types
	return data
}

// join starts the tasks of presence. A node must be in the roster before it first
// looks at the stream, or a Sync could overlook it. Later, trouble with the roster
// does not hold up invalidations.
func (s *session) join() error {
	asks := make(chan *nats.Msg, maxAsks)
	if _, err := s.conn.ChanSubscribe(s.names.ask, asks); err != nil {
		return err
	}
	s.spawn(func() error { return s.answer(asks) })
	var r *roster
	if s.confirmed.Load() == 0 {
		var err error
		if r, err = s.file(nil); err != nil {
			return err
		}
	}
	s.spawn(func() error { return s.attend(r) })
	return nil
}

// attend files a card at each heartbeat, and takes it out when the node leaves.
// The roster is nil unless one has just been filed.
func (s *session) attend(r *roster) error {
	beat := time.NewTicker(s.config.Heartbeat)
	defer beat.Stop()
	for due := r == nil; ; due = true {
		if due {
			var err error
			if r, err = s.file(r); s.ctx.Err() == nil {
				s.note(&s.reporting, err)
			}
		}
		select {
		case <-beat.C:
		case <-s.ctx.Done():
			return nil
		case <-s.leaving:
			if r != nil {
				// If this fails, peers find out by the silence.
				_ = r.cards.Purge(s.ctx, jetstream.WithPurgeSubject(s.names.cards+s.run.String()))
			}
			return errClosed
		}
	}
}

// file puts the node's card in the roster, which it opens if r is nil. It returns
// the roster if that went well.
func (s *session) file(r *roster) (*roster, error) {
	if r == nil {
		// Memory, because a server that syncs each write would do so for every heartbeat.
		cards, err := s.open(jetstream.StreamConfig{
			Name: s.names.roster, Description: "Nodes of a cluster of caches", Subjects: []string{s.names.cards + "*"},
			Storage: jetstream.MemoryStorage, MaxMsgsPerSubject: 1, MaxAge: forgetAfter, MaxBytes: 16 << 20,
		}, func(c *jetstream.StreamConfig) { c.Storage = jetstream.FileStorage })
		if err != nil {
			return nil, err
		}
		r = &roster{s, cards}
	}
	ctx, cancel := s.patient(s.ctx)
	defer cancel()
	ack, err := s.js.Publish(ctx, s.names.cards+s.run.String(), s.card().encode(), jetstream.WithRetryAttempts(0))
	if err != nil {
		s.update(func() { s.presence.roster = nil })
		return nil, fmt.Errorf("stream %s: %w", s.names.roster, s.explain(err))
	}
	s.update(func() {
		p, now := &s.presence, time.Now()
		if p.seq > 0 && (ack.Sequence <= p.seq || now.Sub(p.filed) > forgetAfter/2) {
			p.rebuilt = now
		}
		if now.Sub(p.filed) > s.beats(patienceBeats) {
			p.steady = now
		}
		p.roster, p.seq, p.filed = r, ack.Sequence, now
	})
	return r, nil
}

// answer sends the node's card to each peer that asks, as soon as the node has
// reached the position in the question.
func (s *session) answer(asks <-chan *nats.Msg) error {
	for {
		select {
		case <-s.ctx.Done():
			return nil
		case ask := <-asks:
			var target position
			if json.Unmarshal(ask.Data, &target) != nil || !strings.HasPrefix(ask.Reply, s.names.answers) {
				continue
			}
			ctx, cancel := context.WithTimeout(s.ctx, s.config.Heartbeat)
			s.await(ctx, func() bool { return s.position.Stream != target.Stream || s.position.reaches(target) })
			cancel()
			_ = ask.Respond(s.card().encode()) // the next card in the roster says the same
		}
	}
}
