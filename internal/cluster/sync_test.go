package cluster

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"cached/cache"
	"cached/internal/test/watch"
)

// unhurried is for tests that no heartbeat may help or disturb.
func unhurried(c *Config) { c.Heartbeat = time.Hour }

// roll returns each member's name, and its state unless it is live and current.
func (e *edge) roll() string {
	members, err := e.Members(context.Background())
	if err != nil {
		return err.Error()
	}
	var words []string
	for _, m := range members {
		switch {
		case !m.Live:
			m.Name += ":silent"
		case m.Lag > 0:
			m.Name += fmt.Sprint(":", m.Lag)
		}
		words = append(words, m.Name)
	}
	return strings.Join(words, " ")
}

func (e *edge) awaitRoll(want string) {
	e.t.Helper()
	watch.Until(e.t, "the members are "+want, func() bool { return e.roll() == want })
}

func TestSyncAsksAndOverlooksNoNewcomer(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a := nats.join("a", unhurried)
	for i := range 5 {
		newcomer := nats.join(fmt.Sprint("new", i), unhurried).fill("/page")
		a.ban("/page")
		equal(t, "nodes that applied", a.sync().Applied, i+2)
		newcomer.expect(cache.Miss, "/page")
	}
}

func TestSyncNamesThoseBehind(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, slow := nats.join("a", unhurried), nats.join("slow\x1b[2J", unhurried)
	nats.join("quick", unhurried)
	slow.busy.Lock()
	a.ban("/1")
	a.ban("/2")
	watch.Until(t, "Sync names the slow node alone", func() bool {
		ctx, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
		defer cancel()
		result, err := a.Sync(ctx)
		if err == nil {
			t.Error("Sync did not wait for a live node")
			return true
		}
		return len(result.Behind) == 1 && result.Applied == 2 && strings.Contains(err.Error(), `not applied yet by slow\x1b[2J (lag 2, last contact`)
	})
	slow.busy.Unlock()
	equal(t, "nodes that applied", a.sync().Applied, 3)
}

func TestMembers(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, twin := nats.join("a", brisk), nats.join("twin", brisk).fill("/page")
	other, doomed := nats.join("twin", brisk), nats.join("doomed", brisk)
	a.awaitRoll("a doomed twin twin")

	twin.busy.Lock()
	other.ban("/page")
	watch.Until(t, "one twin lags", func() bool { return strings.Count(a.roll(), "twin:1") == 1 })
	twin.busy.Unlock()
	twin.awaitMiss("/page")

	doomed.kill()
	a.ban("/more")
	watch.Until(t, "Sync passes over the dead node alone", func() bool {
		result := a.sync()
		return result.Applied == 3 && len(result.Silent) == 1 && result.Silent[0].Name == "doomed"
	})
	a.awaitRoll("a doomed:silent twin twin")
	doomed.start()
	a.awaitRoll("a doomed twin twin")

	a.setLinks(cut)
	watch.Until(t, "a lists itself alone", func() bool {
		members, err := a.Members(context.Background())
		return err != nil && len(members) == 1 && members[0].Self && members[0].LastContact > 0
	})
}

func TestNodeThatLeftIsNotListed(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, b := nats.join("a", unhurried), nats.join("b", unhurried)
	equal(t, "the members", a.roll(), "a b")
	b.stop()
	a.ban("/page")
	equal(t, "the members", a.roll(), "a")
	equal(t, "nodes that applied", a.sync().Applied, 1)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := a.Sync(ctx)
	equal(t, "why a Sync without time fails", err, errNoTime)
}

// After an outage every heartbeat is old or gone, and says nothing of who is alive.
func TestSyncWaitsForPeersAfterAnOutage(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]func(*broker, *edge){
		"heartbeats are old": func(nats *broker, a *edge) {
			nats.front.set(cut)
			watch.Until(t, "peers would count as dead", func() bool { return a.CutOff() > a.beats(liveBeats+1) })
			nats.front.set(open)
		},
		"heartbeats are gone": func(nats *broker, _ *edge) {
			nats.stop()
			nats.start()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nats := startBroker(t)
			a, b := nats.join("a", brisk), nats.join("b", brisk)
			watch.Until(t, "a has sent a few heartbeats", func() bool { return a.currentPresence().seq > 3 })
			b.setLinks(cut)
			outage(nats, a)
			a.ban("/page")
			a.sync()
			if p := a.currentPresence(); time.Since(p.steady) < a.beats(liveBeats) && (p.rebuilt.IsZero() || time.Since(p.rebuilt) < a.beats(liveBeats)) {
				t.Error("Sync gave the other node no time to return")
			}
		})
	}
}

func TestNewcomerWaitsForARosterThatWasLost(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	old := nats.join("old", brisk)
	watch.Until(t, "the cluster is not new", func() bool { return time.Since(time.Unix(0, old.currentPosition().Stream)) > old.beats(2*liveBeats) })
	old.setLinks(cut)
	nats.stop()
	nats.start()
	newcomer := nats.join("new", brisk)
	newcomer.ban("/page")
	newcomer.sync()
	if heartbeats := newcomer.currentPresence().seq; heartbeats < liveBeats {
		t.Errorf("Sync gave the other node %d heartbeats to return", heartbeats)
	}
}

func TestSyncDoubtsANumberThatWasUsedTwice(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a := nats.join("a", unhurried)
	// This peer has yet to invalidation that the stream was restored from a backup.
	ahead := heartbeat{Name: "ahead", Run: "1", position: position{Stream: a.currentPosition().Stream, Seq: 100, Stamp: stamp(time.Now().Add(-time.Minute))}}
	_, err := nats.client().Publish(t.Context(), named.heartbeats+ahead.Run, ahead.encode())
	must(t, err)
	a.ban("/page")
	watch.Until(t, "Sync names it", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		_, err := a.Sync(ctx)
		if err == nil {
			t.Fatal("Sync took the peer's word")
		}
		return strings.Contains(err.Error(), "not applied yet by ahead")
	})
}
