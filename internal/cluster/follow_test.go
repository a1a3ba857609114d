package cluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"cached/cache"
	"cached/internal/base/wake"
	"cached/internal/invalidate"
	"cached/internal/test/watch"
)

func TestEveryKindReachesTheOthers(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, b := nats.join("a"), nats.join("b")
	stranger := nats.join("stranger", func(c *Config) { c.Name = "another" })
	hard, soft := []string{"/ban", "/key", "/tag"}, []string{"/soft-ban", "/soft-key", "/soft-tag"}
	for _, e := range []*edge{a, b, stranger} {
		e.fill(hard...).fill(soft...).fill("/kept")
	}
	a.ban("/ban")
	a.do(invalidate.Op{Kind: invalidate.Purge, Key: keyOf("/key")})
	a.do(invalidate.Op{Kind: invalidate.TagPurge, Words: []string{"/tag"}})
	a.do(invalidate.Op{Kind: invalidate.BanSoft, Text: "req.url == /soft-ban"})
	a.do(invalidate.Op{Kind: invalidate.PurgeSoft, Key: keyOf("/soft-key"), Grace: -1, Keep: -1})
	a.do(invalidate.Op{Kind: invalidate.TagPurgeSoft, Words: []string{"/soft-tag"}})

	a.syncWith(2)
	b.expect(cache.Miss, hard...)
	b.expect(cache.Grace, soft...)
	b.expect(cache.Hit, "/kept")
	stranger.expect(cache.Hit, hard...)
	equal(t, "entries that name the origin", b.bansBy("a/admin"), 6)
	equal(t, "entries at the origin", len(a.invalidator.History()), 6)
	equal(t, "published by a", a.Stats().Published, 6)
	equal(t, "applied by b", b.Stats().Applied, 6)
	equal(t, "accepted by b", b.Stats().Accepted, 0)
	equal(t, "replicas on one server", a.Status().Replicas, 1)
}

func TestCopiesAreAppliedOnce(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a := nats.join("a").fill("/1", "/2")
	// A message that is sent again can follow one with a higher id.
	nats.inject(banOf(2, "/2"), banOf(1, "/1"), banOf(2, "/2"))
	watch.Until(t, "all are read", func() bool { return a.Stats().Position == 3 })
	a.expect(cache.Miss, "/1", "/2")
	equal(t, "bans", a.bansBy("ghost/admin"), 2)
	equal(t, "duplicates", a.Stats().Duplicates, 1)
}

func TestUnreadableMessagesBanEverything(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a := nats.join("a")
	good := banOf(1, "/other")
	for i, c := range []struct {
		data []byte
		log  string
	}{
		{nil, "the envelope is cut short"},
		{append([]byte{2}, good[1:]...), "has version 2"},
		{good[:len(good)-1], "from ghost: the invalidation is cut short"},
	} {
		a.fill("/page")
		nats.inject(c.data)
		watch.Until(t, "it is counted", func() bool { return a.Stats().Malformed == int64(i+1) })
		a.expect(cache.Miss, "/page")
		if !strings.Contains(a.logs.String(), c.log) {
			t.Errorf("the log lacks %q", c.log)
		}
	}

	// A backlog of them is one ban, few lines, and nothing for other nodes to read.
	a.fill("/page").stop()
	nats.inject(make([][]byte, 200)...)
	a.start().ready().expect(cache.Miss, "/page")
	equal(t, "counted", a.Stats().Malformed, 200)
	if bans, lines := a.bansBy("cluster/unreadable-message"), strings.Count(a.logs.String(), "is unreadable"); bans > 20 || lines > 30 {
		t.Errorf("%d bans and %d lines in the log", bans, lines)
	}
	equal(t, "messages in the stream", nats.stream().CachedInfo().State.LastSeq, 203)
}

func TestMessageThatPanicsBansEverything(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	var reports watch.Transcript
	a := nats.join("a", func(c *Config) {
		apply := c.Apply
		c.OnPanic = func(report string) { fmt.Fprint(&reports, report) }
		c.Apply = func(n *cache.Invalidation) {
			if n.Source.Who == "ghost/admin" {
				panic("on purpose")
			}
			apply(n)
		}
	}).fill("/page")
	nats.inject(banOf(1, "/other"))
	a.awaitMiss("/page")
	if !strings.Contains(reports.String(), "on purpose") {
		t.Errorf("the report is %q", &reports)
	}
}

// backlog is a consumer that has miscounted what is pending, as a purge can make it.
type backlog struct {
	jetstream.MessagesContext
	jetstream.Msg
	seqs      []uint64
	delivered uint64
}

func (b *backlog) Next(...jetstream.NextOpt) (jetstream.Msg, error) {
	if b.delivered++; b.delivered > uint64(len(b.seqs)) {
		return nil, jetstream.ErrMsgIteratorClosed
	}
	return b, nil
}

func (*backlog) Headers() nats.Header { return nil }

func (b *backlog) Data() []byte { return banOf(b.delivered, "/other") }

func (b *backlog) Metadata() (*jetstream.MsgMetadata, error) {
	return &jetstream.MsgMetadata{Sequence: jetstream.SequencePair{Consumer: b.delivered, Stream: b.seqs[b.delivered-1]}, NumPending: 100}, nil
}

func TestBanForAGapCoversOnlyWhatWasStored(t *testing.T) {
	config := Config{Apply: func(*cache.Invalidation) {}, Ledger: newLedger()}
	config.setDefaults()
	s := &session{Node: &Node{config: config, log: config.Logger}, ctx: t.Context()}
	s.stored.Store(10)
	_ = s.receive(&backlog{seqs: []uint64{3, 7, 11, 13}}) // which ends with the backlog
	equal(t, "bans of everything", s.Stats().Gaps, 2)
}

func TestLongBacklogIsNotTheLast(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a := nats.join("a", brisk)
	a.stop()
	const count = 2 * (cutOffBeats + 1)
	for id := range uint64(count) {
		nats.inject(banOf(id, "/x"))
	}
	applying, injected := make(chan struct{}, 1), make(chan struct{})
	a.config.Apply = func(*cache.Invalidation) {
		wake.Nudge(applying)
		<-injected
		time.Sleep(a.config.Heartbeat / 2)
	}
	a.start()
	<-applying
	nats.inject(banOf(count, "/x"))
	close(injected)
	a.ready()
	equal(t, "applied when ready", a.Stats().Applied, count+1)
}

func TestFirstContact(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a := nats.join("a")
	early := newEdge(t, "early", []*broker{nats})
	early.setLinks(cut)
	early.start().fill("/page")
	a.ban("/page")
	a.flush()
	if early.isReady() || early.CutOff() == 0 {
		t.Error("a node that has had no contact claims to be current")
	}
	early.setLinks(open)
	early.ready().expect(cache.Miss, "/page")

	empty := nats.join("empty")
	equal(t, "the position of an empty node", empty.Stats().Position, 1)
	equal(t, "its invalidations", len(empty.invalidator.History()), 0)
	equal(t, "messages from either", nats.stream().CachedInfo().State.LastSeq, 1)
}

func TestReturningNode(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	// The node has read message 1, and misses 2 to 4, which ban /2 to /4.
	for name, c := range map[string]struct {
		meanwhile func(*broker, *edge) error
		gap       string
	}{
		"catches up": {func(*broker, *edge) error { return nil }, ""},
		"after a restart of the server": {func(b *broker, _ *edge) error {
			b.stop()
			b.start()
			return nil
		}, ""},
		"loses only what it had read": {func(b *broker, _ *edge) error { return b.stream().Purge(ctx, jetstream.WithPurgeSequence(2)) }, ""},
		"beyond retention": {func(b *broker, _ *edge) error {
			b.makeStream(jetstream.StreamConfig{MaxMsgs: 2})
			return nil
		}, "stream-gap"},
		"purged":         {func(b *broker, _ *edge) error { return b.stream().Purge(ctx) }, "stream-gap"},
		"first deleted":  {func(b *broker, _ *edge) error { return b.stream().DeleteMsg(ctx, 2) }, "stream-gap"},
		"middle deleted": {func(b *broker, _ *edge) error { return b.stream().DeleteMsg(ctx, 3) }, "stream-gap"},
		"last deleted":   {func(b *broker, _ *edge) error { return b.stream().DeleteMsg(ctx, 4) }, "stream-gap"},
		"stream deleted": {func(b *broker, _ *edge) error { return b.client().DeleteStream(ctx, named.stream) }, "stream-recreated"},
		"stream replaced by a longer one": {func(b *broker, _ *edge) error {
			err := b.client().DeleteStream(ctx, named.stream)
			b.makeStream(jetstream.StreamConfig{})
			b.inject(banOf(5, "/x"), banOf(6, "/x"))
			return err
		}, "stream-recreated"},
		"without a position": {func(_ *broker, e *edge) error {
			e.ledger.durable[positionKey] = []byte("damaged")
			return nil
		}, "first-contact"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nats := startBroker(t)
			a := nats.join("a", brisk).fill("/2", "/3", "/4", "/kept")
			a.ban("/1")
			a.flush()
			a.stop()
			nats.inject(banOf(2, "/2"), banOf(3, "/3"), banOf(4, "/4"))
			must(t, c.meanwhile(nats, a))
			a.start().ready().expect(cache.Miss, "/2", "/3", "/4")
			if c.gap == "" {
				a.expect(cache.Hit, "/kept")
				return
			}
			equal(t, "bans for "+c.gap, a.bansBy("cluster/"+c.gap), 1)
			a.fill("/kept").stop()
			a.start().ready().expect(cache.Hit, "/kept")
		})
	}
}

func TestStreamChangesUnderARunningNode(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	nats := startBroker(t)
	a := nats.join("a", brisk).fill("/page")
	must(t, nats.client().DeleteStream(ctx, named.stream))
	a.awaitMiss("/page")
	a.sync()

	a.fill("/page").setLinks(cut)
	nats.inject(banOf(1, "/page"))
	must(t, nats.stream().Purge(ctx))
	a.setLinks(open)
	a.awaitMiss("/page")
}

func TestStreamThatWentBackwards(t *testing.T) {
	t.Parallel()
	for _, since := range []int{0, 1, 3} {
		t.Run(fmt.Sprint(since, " messages since"), func(t *testing.T) {
			t.Parallel()
			nats := startBroker(t)
			a, b := nats.join("a", brisk), nats.join("b", brisk).fill("/page")
			a.ban("/other")
			watch.Until(t, "b has read it", func() bool { return b.Stats().Position == 1 })
			b.stop()
			nats.stop()
			backup := filepath.Join(t.TempDir(), "backup")
			must(t, os.CopyFS(backup, os.DirFS(nats.StoreDir)))
			nats.start()

			// The stream acknowledges a ban, and loses it before b has read it.
			a.ban("/page")
			a.flush()
			a.stop()
			nats.stop()
			nats.StoreDir = backup
			nats.start()
			for id := range since {
				nats.inject(banOf(uint64(id), "/x"))
			}
			b.start().ready().expect(cache.Hit, "/page")
			a.start()
			watch.Until(t, "b is told", func() bool { return b.bansBy("a/stream-rewound") == 1 })
			b.expect(cache.Miss, "/page")
		})
	}
}

func TestCutOff(t *testing.T) {
	t.Parallel()
	for name, state := range map[string]linkState{"cut": cut, "stalled": stalled} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nats := startBroker(t)
			a := nats.join("a", brisk).fill("/page", "/kept")
			a.setLinks(state)
			watch.Until(t, "a is cut off", func() bool { return a.CutOff() > 0 })
			a.awaitProblem("cannot follow the stream")
			nats.inject(banOf(1, "/page"))

			// Contact is not enough while there is a backlog.
			a.busy.Lock()
			before := a.CutOff()
			a.setLinks(open)
			watch.Until(t, "a knows of the message", func() bool { return a.Stats().Lag == 1 })
			if after := a.CutOff(); after <= before {
				t.Errorf("cut off for %v, and later for %v", before, after)
			}
			a.busy.Unlock()
			watch.Until(t, "a is current", func() bool { return a.CutOff() == 0 && a.Status().Problem == "" })
			a.expect(cache.Miss, "/page")
			a.expect(cache.Hit, "/kept")
		})
	}
}

func TestQuorum(t *testing.T) {
	type peers = []*jetstream.PeerInfo
	recent, silent, unheard := &jetstream.PeerInfo{Active: time.Second}, &jetstream.PeerInfo{Active: 5 * time.Second, Current: true}, new(jetstream.PeerInfo)
	for _, c := range []struct {
		leader string
		others peers
		want   bool
	}{
		{"x", nil, true},
		{"x", peers{recent, silent}, true},
		{"x", peers{silent, unheard}, false},
		{"x", peers{recent, silent, silent, silent}, false},
		{"", peers{recent, recent}, false},
	} {
		info := &jetstream.StreamInfo{Cluster: &jetstream.ClusterInfo{Leader: c.leader, Replicas: c.others}}
		info.Config.Replicas = 1 + len(c.others)
		equal(t, fmt.Sprintf("%+v", c), hasQuorum(info), c.want)
	}
}
