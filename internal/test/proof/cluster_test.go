package proof

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"cached/internal/test/rig"
)

// Each round has pages of its own. A group is invalidated at most once, so that no
// invalidation covers for a lost one, and the last groups never are.
const (
	roundGroups     = 120
	bystanderGroups = 8
	roundPages      = (roundGroups + bystanderGroups) * groupSize
)

// round is a run of invalidations on all nodes, during which something breaks.
type round struct {
	*fleet
	first page
	// groups yields the first page of each group that is still to be invalidated.
	groups chan page

	mu sync.Mutex
	// promises holds, by node, what that node has acknowledged.
	promises map[*node][]promise
	// emptied holds the nodes that lost their objects for a good reason.
	emptied map[*node]bool
}

func TestClusterHealsWithNothingStale(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	disk, otherDisk, memory, otherMemory := f.nodes[0], f.nodes[1], f.nodes[2], f.nodes[3]
	for i, fault := range []struct {
		name string
		run  func(*round)
	}{
		{"nodes are killed", func(r *round) {
			r.during(func() { r.kill(disk); r.kill(memory) })
			r.invalidate(40, otherDisk, otherMemory)
			r.during(func() { check(t, disk.Start()); check(t, memory.Start()) }, otherDisk, otherMemory)
		}},
		{"nodes are paused", func(r *round) {
			r.during(func() { r.signal(syscall.SIGSTOP, &disk.Process, &memory.Process) }, otherDisk, otherMemory)
			r.invalidate(40, otherDisk, otherMemory)
			r.during(func() { r.signal(syscall.SIGCONT, &disk.Process, &memory.Process) })
		}},
		{"nodes are cut off", func(r *round) {
			r.during(func() { disk.uplinks.cut(); memory.uplinks.cut() })
			r.invalidate(40, f.nodes...)
			r.during(func() { disk.uplinks.heal(); memory.uplinks.heal() })
		}},
		{"a node is killed with a full outbox", func(r *round) {
			r.during(disk.uplinks.cut)
			r.invalidate(40, disk)
			r.during(func() { r.kill(disk) })
			disk.uplinks.heal()
			check(t, disk.Start())
		}},
		{"a node without a disk store is killed with a full outbox", func(r *round) {
			r.during(memory.uplinks.cut)
			r.invalidate(40, memory)
			r.during(func() { r.kill(memory) })
			memory.uplinks.heal()
			check(t, memory.Start())
		}},
		{"a node returns while it is cut off", func(r *round) { r.returnCutOff(disk, otherDisk) }},
		{"the leader is killed", func(r *round) {
			r.loseLeader(func(s *server) { s.Kill() }, func(s *server) { check(t, s.Start(t.Context())) })
		}},
		{"the leader is paused", func(r *round) {
			r.loseLeader(func(s *server) { r.signal(syscall.SIGSTOP, &s.Process) }, func(s *server) { r.signal(syscall.SIGCONT, &s.Process) })
		}},
		{"the leader is cut off", func(r *round) {
			r.loseLeader(func(s *server) { s.routes.cut() }, func(s *server) { s.routes.heal() })
		}},
	} {
		t.Log(fault.name)
		began := time.Now()
		r := f.newRound(page(i * roundPages))
		fault.run(r)
		r.settle()
		t.Logf("healed after %v", time.Since(began).Round(time.Millisecond))
	}
}

// newRound has every node cache the round's pages.
func (f *fleet) newRound(first page) *round {
	r := &round{fleet: f, first: first, groups: make(chan page, roundGroups), promises: map[*node][]promise{}, emptied: map[*node]bool{}}
	for group := range roundGroups {
		r.groups <- first + page(group*groupSize)
	}
	close(r.groups)
	for _, n := range f.nodes {
		_, err := f.client(n, n.ledger).sweep(first, first+roundPages, plainly)
		check(f.t, err)
	}
	return r
}

// invalidateOne takes the next group, if there is one.
func (r *round) invalidateOne(n *node, c *client) error {
	p, ok := <-r.groups
	if !ok {
		return nil
	}
	promised, err := c.invalidate(invalidations[p.group()%len(invalidations)], p+rand.N(page(groupSize)))
	if err != nil {
		return err
	}
	r.mu.Lock()
	r.promises[n] = append(r.promises[n], promised)
	r.mu.Unlock()
	// It is in force on its own node at once, whatever the network does.
	_, err = c.sweep(p, p+groupSize, peek)
	return err
}

// invalidate spreads count invalidations over nodes that must all answer.
func (r *round) invalidate(count int, nodes ...*node) {
	for _, n := range nodes {
		c := r.client(n, n.ledger)
		for range count / len(nodes) {
			check(r.t, r.invalidateOne(n, c))
		}
	}
}

// during calls change amid a burst of invalidations on some nodes, or on all.
// Those that get no answer promise nothing.
func (r *round) during(change func(), nodes ...*node) {
	if nodes == nil {
		nodes = r.nodes
	}
	const each = 8
	var workers sync.WaitGroup
	defer workers.Wait()
	underWay := make(chan struct{}, len(nodes)*each)
	for _, n := range nodes {
		c := r.client(n, n.ledger)
		workers.Go(func() {
			for range each {
				if err := r.invalidateOne(n, c); isViolation(err) {
					r.t.Errorf("%s %v", n.name, err)
				}
				underWay <- struct{}{}
			}
		})
	}
	for range nodes {
		<-underWay
	}
	change()
}

func (r *round) signal(s syscall.Signal, processes ...*rig.Process) {
	for _, p := range processes {
		check(r.t, p.Signal(s))
	}
}

func (r *round) kill(n *node) {
	check(r.t, n.Alive())
	n.Kill()
	r.emptied[n] = !n.hasDisk
}

// loseLeader takes the stream's leader away until another has been elected.
func (r *round) loseLeader(lose, regain func(*server)) {
	old := r.leader(nil)
	r.during(func() { lose(old) })
	r.invalidate(28, r.nodes...)
	r.leader(old)
	r.invalidate(28, r.nodes...)
	r.during(func() { regain(old) })
	for _, s := range r.servers {
		check(r.t, s.AwaitHealthy(r.t.Context()))
	}
}

// returnCutOff starts a node with objects on its disk that were invalidated while
// it was down, and lets it reach NATS only later.
func (r *round) returnCutOff(n, other *node) {
	t := r.t
	check(t, n.Stop())
	r.invalidate(roundGroups, other)
	r.sync(other)
	n.ledger.add(r.promises[other]...)

	n.uplinks.cut()
	check(t, n.Start())
	c := r.client(n, n.ledger)
	check(t, n.Await(t.Context(), func() error {
		_, _, err := c.send("GET", r.first, map[string][]string{string(peek): {"yes"}})
		if err == errAbsent { //nolint:errorlint // send does not wrap it
			return nil
		}
		return err
	}))
	for range 3 {
		_, err := c.sweep(r.first, r.first+roundPages, peek)
		check(t, err)
	}
	if n.Ready() == nil {
		t.Fatal("the node is ready without having caught up")
	}

	// The peeks go on through catching up and loading.
	ctx, stop := context.WithCancel(t.Context())
	var peeking sync.WaitGroup
	defer peeking.Wait()
	defer stop()
	peeking.Go(func() {
		for ctx.Err() == nil {
			if _, err := c.sweep(r.first, r.first+roundPages, peek); err != nil {
				t.Errorf("%s %v", n.name, err)
				return
			}
		}
	})
	n.uplinks.heal()
	check(t, n.AwaitReady(t.Context()))
}

// settle waits until every node honours every promise, which from then on is due.
func (r *round) settle() {
	t := r.t
	var promises []promise
	for n, made := range r.promises {
		// Without a disk store the outbox dies with its node.
		if !r.emptied[n] {
			promises = slices.Concat(promises, made)
		}
	}
	for _, n := range r.nodes {
		check(t, n.AwaitReady(t.Context()))
		// Peeks leave a page that was missed as it is, so waiting cannot hide one.
		draft := n.ledger.draft()
		draft.add(promises...)
		c := r.client(n, draft)
		var hits map[page]int64
		err := n.Await(t.Context(), func() (err error) {
			hits, err = c.sweep(r.first, r.first+roundPages, peek)
			return err
		})
		if err != nil {
			t.Fatalf("%s %v", n.name, err)
		}
		n.ledger.add(promises...)
		check(t, r.spared(n, hits))
	}
	for _, n := range r.nodes {
		r.sync(n)
	}
	if t.Failed() {
		t.FailNow()
	}
	t.Logf("%d invalidations hold on all nodes", len(promises))
}

// spared makes sure that a node did not pass by dropping everything.
func (r *round) spared(n *node, hits map[page]int64) error {
	for p := r.first + roundGroups*groupSize; p < r.first+roundPages && !r.emptied[n]; p++ {
		if _, ok := hits[p]; !ok {
			return fmt.Errorf("%s lost %s, which nobody invalidated", n.name, p.url())
		}
	}
	return nil
}
