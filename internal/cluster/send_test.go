package cluster

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/test/watch"
	"cached/memory"
)

func TestBurstArrivesWhole(t *testing.T) {
	t.Parallel()
	const writers, each = 4, windowCount / 2
	nats := startBroker(t)
	a, b := nats.join("a"), nats.join("b")
	var work sync.WaitGroup
	for w := range writers {
		work.Go(func() {
			for i := range each {
				a.do(invalidate.Op{Kind: invalidate.Purge, Key: keyOf(fmt.Sprint(w, "/", i))})
			}
		})
	}
	work.Wait()
	a.flush()
	watch.Until(t, "b has read all", func() bool { return b.Stats().Position >= a.Stats().Position })
	equal(t, "applied", b.Stats().Applied, writers*each)
	a.stop()
	equal(t, "entries left in the ledger", len(a.ledger.durable), 1)
}

func TestOutboxOutlastsCrashes(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, b := nats.join("a"), nats.join("b").fill("/1", "/2", "/kept")
	for _, url := range []string{"/1", "/2"} {
		a.setLinks(cut)
		a.ban(url)
		a.kill()
		a.setLinks(cut)
		a.start()
	}
	equal(t, "the outbox", a.Stats().Outbox, 2)
	a.setLinks(open)
	a.flush()
	b.awaitMiss("/1")
	b.awaitMiss("/2")
	b.expect(cache.Hit, "/kept")
}

func TestVolatileNodeKeepsOnlyItsOutbox(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, b := nats.join("a", func(c *Config) { c.Volatile = true }), nats.join("b").fill("/page")
	a.setLinks(cut)
	a.ban("/page")
	a.kill()
	a.start().flush()
	b.awaitMiss("/page")
	a.stop()
	equal(t, "entries in the ledger", len(a.ledger.durable), 0)
}

func TestOverflowBansEverything(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]func(*Config){
		"count": func(c *Config) { c.OutboxCount = 10 },
		"bytes": func(c *Config) { c.OutboxBytes = 2000 },
	} {
		t.Run(name, func(t *testing.T) {
			nats := startBroker(t)
			a, b := nats.join("a", limit), nats.join("b").fill("/0", "/unrelated")
			a.setLinks(cut)
			for i := range 25 {
				a.ban(fmt.Sprint("/", i))
			}
			if stats := a.Stats(); stats.Overflows < 2 || stats.Outbox > 11 || len(a.ledger.durable) > 12 {
				t.Errorf("%+v, with %d entries in the ledger", stats, len(a.ledger.durable))
			}
			a.setLinks(open)
			a.syncWith(2)
			b.expect(cache.Miss, "/0", "/unrelated")
			equal(t, "bans of everything", b.bansBy("a/outbox-overflow"), 1)
		})
	}
}

// Whichever change a crash comes after, the ledger covers what was accepted before it.
func TestCollapseIsSafeAtEveryStep(t *testing.T) {
	ledger := newLedger()
	o := outbox{ledger: ledger, run: 1, maxCount: 3, maxBytes: 1 << 20}
	for range 3 {
		o.add(&cache.Invalidation{Scope: cache.ByKey})
	}
	ledger.ack(true)
	before := maps.Clone(ledger.durable)
	if !o.add(&cache.Invalidation{Scope: cache.ByKey}) || o.acked(1) {
		t.Fatal("the outbox did not collapse into a letter that stands for the first")
	}
	for i, change := range ledger.queued {
		change()
		if _, banned := ledger.durable[o.entries[0].key()]; !banned && len(ledger.durable) < len(before) {
			t.Errorf("change %d drops a letter that nothing covers", i)
		}
	}
	equal(t, "entries", len(ledger.durable), 1)
}

func TestOversizedNoticeBansEverything(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"server", "stream"} {
		t.Run(limit, func(t *testing.T) {
			var settings []string
			if limit == "server" {
				settings = []string{"max_payload: 4096"}
			}
			nats := startBroker(t, settings...)
			if limit == "stream" {
				nats.makeStream(jetstream.StreamConfig{MaxMsgSize: 4096})
			}
			a, b := nats.join("a"), nats.join("b").fill("/page")
			// Sizes on both sides of the limit.
			for size := 4030; size < 4070; size++ {
				a.do(invalidate.Op{Kind: invalidate.TagPurgeSoft, Words: []string{strings.Repeat("x", size)}})
			}
			a.ban("/after")
			a.syncWith(2)
			b.expect(cache.Miss, "/page")
			oversized := int(a.Stats().Oversized)
			if oversized == 0 || oversized == 40 {
				t.Errorf("%d of 40 were too large", oversized)
			}
			equal(t, "bans of everything", b.bansBy("a/too-large"), oversized)
			equal(t, "others", b.bansBy("a/admin"), 41-oversized)
		})
	}
}

func TestLostLedgerBansEverywhere(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*edge){
		"all of it":       func(e *edge) { e.config.LedgerLost = true },
		"the first entry": func(e *edge) { e.ledger.durable[outboxPrefix+"0000000000000001"] = []byte{9} },
		"a later entry":   func(e *edge) { e.ledger.durable[outboxPrefix+"0000000000000005"] = banOf(4, "/x") },
	} {
		t.Run(name, func(t *testing.T) {
			nats := startBroker(t)
			a, b := newEdge(t, "a", []*broker{nats}), nats.join("b").fill("/page")
			lose(a)
			a.setLinks(cut)
			a.start().ledger.ack(true)
			a.kill()
			equal(t, "entries in the ledger", len(a.ledger.durable), 1)
			a.config.LedgerLost = false
			a.setLinks(open)
			a.start()
			watch.Until(t, "b is told", func() bool { return b.bansBy("a/outbox-lost") == 1 })
			b.expect(cache.Miss, "/page")
		})
	}
}

func TestFullStreamHoldsUpOnlySending(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	config := jetstream.StreamConfig{MaxMsgs: 1, Discard: jetstream.DiscardNew, Storage: jetstream.MemoryStorage, MaxAge: time.Hour}
	nats.makeStream(config)
	a, b := nats.join("a"), nats.join("b").fill("/1", "/2", "/3", "/kept")
	equal(t, "the operator's retention", nats.stream().CachedInfo().Config.MaxAge, time.Hour)
	for _, url := range []string{"/1", "/2", "/3"} {
		a.ban(url)
	}
	a.awaitProblem("maximum messages exceeded")
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Millisecond)
	defer cancel()
	if _, err := a.Sync(ctx); err == nil || !strings.Contains(err.Error(), "have not all reached the stream") {
		t.Errorf("Sync returned %v", err)
	}
	config.MaxMsgs = 100
	nats.makeStream(config)
	a.syncWith(2)
	b.expect(cache.Miss, "/1", "/2", "/3")
	b.expect(cache.Hit, "/kept")
	watch.Until(t, "the problem is over", func() bool { return a.Status().Problem == "" })
}

func TestAcknowledgementIsNotEnough(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	nats := startBroker(t)
	a, b := nats.join("a", brisk), nats.join("b", brisk).fill("/page")
	// Something acknowledges the messages in the stream's place, and keeps none.
	_, err := nats.client().UpdateStream(ctx, jetstream.StreamConfig{Name: named.stream, Subjects: []string{"elsewhere"}})
	must(t, err)
	sub := nats.acknowledge()
	a.ban("/page")
	watch.Until(t, "a sends it again", func() bool { return a.Stats().Resent > 0 })
	must(t, sub.Unsubscribe())
	nats.makeStream(jetstream.StreamConfig{})
	b.awaitMiss("/page")
}

func TestClose(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, b := newEdge(t, "a", []*broker{nats}, unhurried), nats.join("b").fill("/page")
	a.start().ban("/page")
	a.stop()
	b.awaitMiss("/page")
	must(t, a.Close(context.Background()))
	a.ban("/late")
	if _, err := a.Sync(context.Background()); err == nil || !strings.Contains(a.logs.String(), "after the node had left") {
		t.Errorf("a closed node takes invalidations in silence; Sync returned %v", err)
	}

	d := nats.join("d", brisk, func(c *Config) { c.LedgerFailed = func() bool { return true } })
	d.setLinks(stalled)
	d.ban("/lost")
	if err := d.Close(context.Background()); err == nil || !strings.Contains(err.Error(), "cannot be kept on disk") {
		t.Errorf("with a failed ledger, Close returned %v", err)
	}
}

func TestOutboxKeepsToItsShareOfTheMemory(t *testing.T) {
	t.Parallel()
	nats, budget := startBroker(t), memory.New(16<<20)
	a := nats.join("a", func(c *Config) { c.Memory = budget })
	a.setLinks(cut)
	var peak int64
	for range 100 {
		a.Publish(&cache.Invalidation{Scope: cache.ByTags, Tags: []string{strings.Repeat("t", 50_000)}})
		peak = max(peak, budget.Used(memory.Outbox))
	}
	if share := budget.Share(memory.Outbox); a.Stats().Overflows == 0 || peak < share || peak > share+2*windowBytes+1000 {
		t.Errorf("%d bytes were charged, with %+v", peak, a.Stats())
	}
	a.setLinks(open)
	watch.Until(t, "the outbox is refunded", func() bool { return budget.Used(memory.Outbox) == 0 })
}
