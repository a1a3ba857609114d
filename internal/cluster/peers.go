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

// maxReads is how many heartbeats are read from the roster at a time.
const maxReads = 16

// peer is another node, as a survey knows it so far.
type peer struct {
	heartbeat
	silence time.Duration // since the heartbeat
	known   bool          // whether there is a heartbeat yet
}

// survey is one inquiry after the other nodes. The roster says who they are,
// and they are asked directly, which is quicker than their next heartbeat. Only
// the heartbeats of those that do not answer have to be read.
type survey struct {
	*roster
	clock   streamClock // the roster's
	young   bool        // the roster may not have been there for as long as a live node can be silent
	peers   map[string]*peer
	answers chan heartbeat
	stop    func()
}

// survey asks the nodes to answer once they have reached target.
func (r *roster) survey(ctx context.Context, target position) (*survey, error) {
	c := &survey{roster: r, peers: make(map[string]*peer), answers: make(chan heartbeat)}
	over := make(chan struct{})
	inbox := r.names.answers + runID(rand.Uint64()).String()
	sub, err := r.conn.Subscribe(inbox, func(msg *nats.Msg) {
		defer r.config.OnPanic.Contain("an answer from the cluster")
		var answer heartbeat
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

func (c *survey) list(ctx context.Context) error {
	state, err := c.inspect(ctx, c.heartbeats, jetstream.WithSubjectFilter(c.names.heartbeats+"*"))
	if err != nil {
		return err
	}
	// Nodes send heartbeats at a fixed rate, so the number per node is the roster's age.
	c.clock, c.young = state.clock, state.State.LastSeq <= uint64(liveBeats*len(state.State.Subjects))
	for subject := range state.State.Subjects {
		c.peers[strings.TrimPrefix(subject, c.names.heartbeats)] = new(peer)
	}
	if c.peers[c.run.String()] == nil {
		return errRebuilding
	}
	delete(c.peers, c.run.String())
	return nil
}

// collect takes answers until no peer is awaited, or the time is up. It then reads
// the heartbeats of those that still are.
func (c *survey) collect(ctx context.Context, limit time.Duration, awaited func(*peer) bool) error {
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
				*p = peer{heartbeat: answer, known: true}
				if !awaited(p) {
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
func (c *survey) read(ctx context.Context, runs map[string]bool) error {
	var mu sync.Mutex
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(maxReads)
	for run := range runs {
		reads.Go(func() (err error) {
			defer func() { err = cmp.Or(c.config.OnPanic.Recovered("reading the cluster's roster", recover()), err) }()
			ctx, cancel := c.withTimeout(ctx)
			defer cancel()
			now := c.clock.earliest(time.Now())
			msg, err := c.leaders.GetLastMsg(c.names.roster, c.names.heartbeats+run, nats.Context(ctx))
			mu.Lock()
			defer mu.Unlock()
			if errors.Is(err, nats.ErrMsgNotFound) {
				delete(c.peers, run)
				return nil
			} else if err != nil {
				return c.explain(err)
			}
			p := &peer{silence: max(now.Sub(msg.Time), 0), known: true}
			if json.Unmarshal(msg.Data, &p.heartbeat) != nil {
				p.heartbeat = heartbeat{Name: "(unreadable)"}
			}
			p.Run, c.peers[run] = run, p
			return nil
		})
	}
	return reads.Wait()
}

// steady reports whether some node has been able to send its heartbeat for as long as
// it takes to count as dead.
func (c *survey) steady() bool {
	longest := c.heartbeat().Steady
	for _, p := range c.peers {
		if p.silence < c.beats(patienceBeats) {
			longest = max(longest, p.Steady)
		}
	}
	return longest >= c.beats(liveBeats)
}

// members describes the peers that keep selects. It leaves out a silent run whose
// name was taken over by one that started later, as that is a restart.
func (c *survey) members(keep func(*peer) bool) (members []Member) {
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

func (c heartbeat) member(end position) Member {
	m := Member{Name: sanitize(c.Name), Run: sanitize(c.Run), Outbox: c.Outbox, Answers: c.Answers}
	if c.Stream == end.Stream {
		m.Position = c.Seq
	}
	m.Lag = end.Seq - min(end.Seq, m.Position)
	return m
}
