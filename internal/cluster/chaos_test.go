package cluster

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/test/watch"
)

// fleet is caches on three NATS servers, under a run of invalidations. Each object
// is stored on all and invalidated once, so no later invalidation hides a lost one.
type fleet struct {
	t           *testing.T
	brokers     []*broker
	edges       []*edge
	invalidated []string
}

func startFleet(t *testing.T) *fleet {
	f := &fleet{t: t, brokers: startBrokers(t, 3)}
	// All at once, so that they race to create the streams.
	for i := range 4 {
		f.edges = append(f.edges, newEdge(t, fmt.Sprint("edge", i), f.brokers, func(c *Config) { c.Heartbeat = 500 * time.Millisecond }).start())
	}
	for _, e := range f.edges {
		e.ready().fill("/kept")
		equal(t, "replicas", e.Status().Replicas, 3)
	}
	return f
}

// invalidate has each of the edges invalidate one more object.
func (f *fleet) invalidate(edges ...*edge) {
	for _, origin := range edges {
		url := fmt.Sprint("/", len(f.invalidated))
		for _, e := range f.edges {
			e.fill(url)
		}
		switch len(f.invalidated) % 3 {
		case 0:
			origin.ban(url)
		case 1:
			origin.do(invalidate.Op{Kind: invalidate.Purge, Key: keyOf(url)})
		default:
			origin.do(invalidate.Op{Kind: invalidate.TagPurge, Words: []string{url}})
		}
		f.invalidated = append(f.invalidated, url)
	}
}

// until goes on invalidating until something holds.
func (f *fleet) until(what string, edges []*edge, holds func() bool) {
	f.t.Helper()
	watch.Until(f.t, what, func() bool {
		f.invalidate(edges...)
		time.Sleep(20 * time.Millisecond)
		return holds()
	})
}

// untilFlowing goes on until each of the edges has got through all that it has now.
func (f *fleet) untilFlowing(edges []*edge) {
	f.t.Helper()
	f.invalidate(edges...)
	wanted := make(map[*edge]int64)
	for _, e := range edges {
		stats := e.Stats()
		wanted[e] = stats.Published + stats.Outbox
	}
	f.until("invalidations flow", edges, func() bool {
		return !slices.ContainsFunc(edges, func(e *edge) bool { return e.Stats().Published < wanted[e] })
	})
}

func (f *fleet) leader() *broker {
	i := -1
	watch.Until(f.t, "the stream has a leader", func() bool {
		i = slices.IndexFunc(f.brokers, func(b *broker) bool {
			leads, err := b.LeadsStream(named.stream)
			return err == nil && leads
		})
		return i >= 0
	})
	return f.brokers[i]
}

// check wants all that was invalidated gone, and without a ban of everything.
func (f *fleet) check() {
	for _, e := range f.edges {
		e.syncWith(len(f.edges))
	}
	for _, e := range f.edges {
		e.expect(cache.Miss, f.invalidated...)
		e.expect(cache.Hit, "/kept")
	}
	f.t.Logf("%d invalidations", len(f.invalidated))
}

func TestNodesAndLeaderKilled(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	f.untilFlowing(f.edges)

	killed, paused, severed := f.edges[1], f.edges[2], f.edges[3]
	paused.setLinks(stalled)
	severed.setLinks(cut)
	f.invalidate(f.edges...)
	killed.kill()
	running := []*edge{f.edges[0], paused, severed}
	f.until("two nodes know that they are cut off", running, func() bool { return paused.CutOff() > 0 && severed.CutOff() > 0 })
	paused.setLinks(open)
	killed.start()

	// With its links cut first, the leader cannot hand over.
	leader := f.leader()
	f.invalidate(f.edges...)
	leader.setRoutes(cut)
	leader.stop()
	f.invalidate(f.edges...)
	killed.kill()
	killed.start()
	severed.setLinks(open)
	f.untilFlowing(f.edges)

	leader.setRoutes(open)
	leader.start()
	f.untilFlowing(f.edges)
	f.check()
}

func TestLeaderPausedAndCutOff(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	leader := f.leader()
	// One node can reach only the leader, which will go on answering without a quorum.
	loyal, others := f.edges[0], f.edges[1:]
	for i, b := range f.brokers {
		if b != leader {
			loyal.links[i].set(cut)
		}
	}
	f.untilFlowing(f.edges)

	leader = f.leader()
	leader.setRoutes(stalled)
	f.until("the loyal node knows that it is cut off", f.edges, func() bool { return loyal.CutOff() > 0 })
	leader.front.set(stalled)
	f.invalidate(f.edges...)
	f.untilFlowing(others)

	// The old leader wakes with messages that it never could commit.
	leader.front.set(open)
	leader.setRoutes(open)
	loyal.setLinks(open)
	f.untilFlowing(f.edges)
	f.check()
}

func TestReplicasFollowTheDeployment(t *testing.T) {
	t.Parallel()
	brokers := startBrokers(t, 2)
	greedy := newEdge(t, "greedy", brokers, func(c *Config) { c.Replicas = 3 }).start()
	greedy.awaitProblem("no suitable peers")
	equal(t, "replicas", newEdge(t, "a", brokers).start().ready().Status().Replicas, 2)
	greedy.ready()
}
