package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

// maxReads is how many cards are read from the roster at a time.
const maxReads = 16

// peer is another node, as a roll call knows it so far.
type peer struct {
	card
	silence time.Duration // since the card
	known   bool          // whether there is a card yet
}

// rollCall is one inquiry after the other nodes. The roster says who they are,
// and they are asked directly, which is quicker than their next heartbeat. Only
// the cards of those that do not answer have to be read.
type rollCall struct {
	*roster
	clock   streamClock // the roster's
	young   bool        // the roster may not have been there for as long as a live node can be silent
	peers   map[string]*peer
	answers chan card
	stop    func()
}

// call asks the nodes to answer once they have reached target.
func (r *roster) call(ctx context.Context, target position) (*rollCall, error) {
	c := &rollCall{roster: r, peers: make(map[string]*peer), answers: make(chan card)}
	over := make(chan struct{})
	inbox := r.names.answers + runID(rand.Uint64()).String()
	sub, err := r.conn.Subscribe(inbox, func(msg *nats.Msg) {
		var answer card
		if json.Unmarshal(msg.Data, &answer) == nil {
			select {
			case c.answers <- answer:
			case <-over:
			}
		}
	})
	if err != nil {
		return nil, err
	}
	c.stop = func() {
		close(over)
		_ = sub.Unsubscribe() // fails only if the connection is gone
	}
	question, _ := json.Marshal(target) // cannot fail for this type
	if err = r.conn.PublishRequest(r.names.ask, inbox, question); err == nil {
		err = c.list(ctx)
	}
	if err != nil {
		c.stop()
		return nil, err
	}
	return c, nil
}

func (c *rollCall) list(ctx context.Context) error {
	state, err := c.inspect(ctx, c.cards, jetstream.WithSubjectFilter(c.names.cards+"*"))
	if err != nil {
		return err
	}
	// Each node files one card a heartbeat, so their number is the roster's age.
	c.clock, c.young = state.clock, state.State.LastSeq <= uint64(liveBeats*len(state.State.Subjects))
	for subject := range state.State.Subjects {
		c.peers[strings.TrimPrefix(subject, c.names.cards)] = new(peer)
	}
	if c.peers[c.run.String()] == nil {
		return errRebuilding
	}
	delete(c.peers, c.run.String())
	return nil
}

// hear takes answers until no peer is awaited, or the time is up. It then reads
// the cards of those that still are.
func (c *rollCall) hear(ctx context.Context, limit time.Duration, awaited func(*peer) bool) error {
	open := make(map[string]bool)
	for run, p := range c.peers {
		if !p.known || awaited(p) {
			open[run] = true
		}
	}
	for timeout := time.After(limit); len(open) > 0; {
		select {
		case answer := <-c.answers:
			if p := c.peers[answer.Run]; p != nil {
				if *p = (peer{card: answer, known: true}); !awaited(p) {
					delete(open, answer.Run)
				}
			}
		case <-timeout:
			return c.read(ctx, open)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// read brings peers up to date from the roster, and drops those that have left.
func (c *rollCall) read(ctx context.Context, runs map[string]bool) error {
	var mu sync.Mutex
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(maxReads)
	for run := range runs {
		reads.Go(func() error {
			ctx, cancel := c.patient(ctx)
			defer cancel()
			now := c.clock.earliest(time.Now())
			msg, err := c.leaders.GetLastMsg(c.names.roster, c.names.cards+run, nats.Context(ctx))
			mu.Lock()
			defer mu.Unlock()
			if errors.Is(err, nats.ErrMsgNotFound) {
				delete(c.peers, run)
				return nil
			} else if err != nil {
				return c.explain(err)
			}
			p := &peer{silence: max(now.Sub(msg.Time), 0), known: true}
			if json.Unmarshal(msg.Data, &p.card) != nil {
				p.card = card{Name: "(unreadable)"}
			}
			p.Run, c.peers[run] = run, p
			return nil
		})
	}
	return reads.Wait()
}

// steady reports whether some node has been able to file its card for as long as
// it takes to count as dead.
func (c *rollCall) steady() bool {
	longest := c.card().Steady
	for _, p := range c.peers {
		if p.silence < c.beats(patienceBeats) {
			longest = max(longest, p.Steady)
		}
	}
	return longest >= c.beats(liveBeats)
}

// members describes the peers that keep selects. It leaves out a silent run whose
// name was taken over by one that started later, as that is a restart.
func (c *rollCall) members(keep func(*peer) bool) (members []Member) {
	youngest := map[string]time.Duration{c.config.Node: time.Since(c.started)}
	for _, p := range c.peers {
		if age, ok := youngest[p.Name]; !ok || p.Uptime+p.silence < age {
			youngest[p.Name] = p.Uptime + p.silence
		}
	}
	end := c.streamEnd()
	for _, p := range c.peers {
		live := p.silence < c.beats(liveBeats)
		if p.known && keep(p) && (live || youngest[p.Name] >= p.silence) {
			m := p.member(end)
			m.Live, m.LastContact = live, p.silence
			members = append(members, m)
		}
	}
	sortMembers(members)
	return members
}

func sortMembers(members []Member) {
	slices.SortFunc(members, func(a, b Member) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Run, b.Run)) })
}

func (n *Node) streamEnd() position {
	n.mu.Lock()
	defer n.mu.Unlock()
	return position{Stream: n.position.Stream, Seq: max(n.end, n.position.Seq)}
}

func (c card) member(end position) Member {
	m := Member{Name: printable(c.Name), Run: printable(c.Run), Outbox: c.Outbox}
	if c.Stream == end.Stream {
		m.Position = c.Seq
	}
	m.Lag = end.Seq - min(end.Seq, m.Position)
	return m
}
