package cluster

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"cached/internal/base/wake"
)

// Member is a node as the others see it.
type Member struct {
	Name, Run   string
	Self        bool
	Live        bool          // false once it has been silent for five heartbeats
	Position    uint64        // the number of the last message that it has applied
	Lag         uint64        // messages in the stream after that
	Outbox      int64         // its invalidations that are not in the stream yet
	LastContact time.Duration // how long ago it was heard from
	Answers     bool          // false if its release knows nothing of [Node.Query]
}

// SyncResult says who has applied what a node had accepted.
type SyncResult struct {
	// Applied counts the nodes that have, this one included.
	Applied int
	// Behind are the nodes that have not, and were waited for. Silent are those that
	// have not, and count as dead.
	Behind, Silent []Member
}

const (
	// firstWait is how long Sync listens before it first reads heartbeats. It is all that
	// a dead peer costs.
	firstWait = 4 * time.Millisecond
	// maxNamed is how many nodes an error names.
	maxNamed = 100
)

var (
	errNoRoster   = errors.New("the list of nodes is out of reach")
	errRebuilding = errors.New("the list of nodes was lost, and is filling again")
	errNoTime     = errors.New("the time ran out before the other nodes had answered")
)

// Members asks NATS for the nodes, and sorts them by name. With an error it
// returns this node alone, whose last contact is that with the stream.
func (n *Node) Members(ctx context.Context) ([]Member, error) {
	members, err := n.others(ctx)
	self := n.heartbeat().member(n.streamEnd())
	self.Self, self.Live, self.LastContact = true, true, n.CutOff()
	members = append(members, self)
	sortMembers(members)
	return members, err
}

func (n *Node) others(ctx context.Context) ([]Member, error) {
	r := n.currentPresence().roster
	if r == nil {
		return nil, n.withProblem(errNoRoster)
	}
	survey, err := r.survey(ctx, position{})
	if err != nil {
		return nil, err
	}
	defer survey.stop()
	if err := survey.collect(ctx, n.config.Heartbeat/4, func(*peer) bool { return false }); err != nil {
		return nil, r.explain(err)
	}
	return survey.members(func(*peer) bool { return true }), nil
}

func (n *Node) currentPresence() presence {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.presence
}

// withProblem adds to err what the node knows to be wrong.
func (n *Node) withProblem(err error) error {
	if problem := n.Status().Problem; problem != "" {
		return fmt.Errorf("%w (%s)", err, problem)
	}
	return err
}

// Sync returns nil once every live node has applied all that this one has accepted
// so far. If ctx ends first, the error says what is missing, and names the nodes.
func (n *Node) Sync(ctx context.Context) (SyncResult, error) {
	n.mu.Lock()
	accepted := n.outbox.lastID
	n.mu.Unlock()
	result, err := SyncResult{Applied: 1}, errNoTime
	for {
		var (
			target                 position
			r                      *roster
			acked, closed, yielded bool
		)
		ready := n.await(ctx, func() bool {
			target, r, acked, closed = n.position, n.presence.roster, n.outbox.acked(accepted), n.closed
			yielded = n.yielded
			return closed || acked && r != nil && n.confirmed.Load() != 0
		})
		switch {
		case yielded:
			return result, ErrYielded
		case closed:
			return result, errClosed
		case !acked:
			return result, n.withProblem(errors.New("this node's invalidations have not all reached the stream"))
		case !ready:
			err = errNoRoster
		default:
			if accepted == 0 {
				target.Stamp = 0 // An empty stream's last time need not be any message's.
			}
			failure := r.gather(ctx, target, &result)
			if failure == nil {
				return result, nil
			} else if ctx.Err() == nil && r.ctx.Err() == nil {
				err = failure
			}
		}
		if !wake.Sleep(ctx, n.config.Heartbeat/8) {
			if len(result.Behind) > 0 {
				err = notAppliedBy(result.Behind)
			}
			return result, n.withProblem(err)
		}
	}
}

// gather waits for the live nodes to reach target, and keeps result up to date.
func (r *roster) gather(ctx context.Context, target position, result *SyncResult) error {
	// Another session may find another stream, and so needs another target.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.ctx, cancel)()

	survey, err := r.survey(ctx, target)
	if err != nil {
		return err
	}
	defer survey.stop()
	liveFor := r.beats(liveBeats)
	// A node that came after the loss goes by the roster's youth, unless the whole
	// cluster is as young.
	established := survey.clock.reading.Sub(time.Unix(0, target.Stream)) > 2*liveFor
	if survey.clock.asked.Sub(r.currentPresence().rebuilt) < liveFor || survey.young && established {
		return errRebuilding
	}
	dead := make(map[*peer]bool)
	awaited := func(p *peer) bool { return !p.covers(target) && !dead[p] }
	for wait := firstWait; ; wait = min(2*wait, r.config.Heartbeat/2) {
		if err := survey.collect(ctx, wait, awaited); err != nil {
			return err
		}
		steady := survey.steady() // else silence may be the roster's fault, and is no sign of death
		*result = SyncResult{Applied: 1}
		end := r.streamEnd()
		for _, p := range survey.peers {
			switch {
			case p.covers(target):
				result.Applied++
			case dead[p] || steady && p.silence >= liveFor:
				dead[p] = true
			default:
				m := p.member(end)
				m.Live, m.LastContact = true, p.silence
				result.Behind = append(result.Behind, m)
			}
		}
		sortMembers(result.Behind)
		result.Silent = survey.members(func(p *peer) bool { return dead[p] && !p.covers(target) })
		if len(result.Behind) == 0 {
			return nil
		}
	}
}

func notAppliedBy(behind []Member) error {
	var names []string
	for _, m := range behind[:min(len(behind), maxNamed)] {
		names = append(names, fmt.Sprintf("%s (lag %d, last contact %.1fs ago)", m.Name, m.Lag, m.LastContact.Seconds()))
	}
	if more := len(behind) - maxNamed; more > 0 {
		names = append(names, fmt.Sprintf("and %d more", more))
	}
	return errors.New("not applied yet by " + strings.Join(names, ", "))
}
