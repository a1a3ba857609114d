package cluster

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/test/watch"
)

func TestHoldTravelsBesideAMessageOfVersion1(t *testing.T) {
	t.Parallel()
	broker := startBroker(t)
	a, b := broker.join("a"), broker.join("b").fill("/held", "/kept")
	a.setLinks(cut)
	a.do(invalidate.Op{Kind: invalidate.TagPurge, Words: []string{"/held"}, Hold: time.Hour, Refill: true})
	a.kill()
	a.start().flush()
	b.awaitMiss("/held")
	watch.Until(t, "b has the hold", func() bool { return len(b.invalidator.Holds()) == 1 })
	b.expect(cache.Hit, "/kept")
	if e := b.invalidator.History()[0]; e.Hold != time.Hour || !e.Refill {
		t.Errorf("b has on record %+v", e)
	}

	// A node of the release before reads nothing but the data.
	stored, err := broker.stream().GetMsg(t.Context(), 1)
	must(t, err)
	m, invalidation, err := openEnvelope(stored.Data)
	must(t, err)
	must(t, m.readInvalidation(invalidation))
	equal(t, "version", stored.Data[0], 1)
	equal(t, "tags", fmt.Sprint(m.invalidation.Tags), "[/held]")
}

func TestUnreadableFollowUpBansEverything(t *testing.T) {
	t.Parallel()
	broker := startBroker(t)
	b := broker.join("b")
	for i, text := range []string{"{", `{"hold":1}`, `{"hold":-1,"hold_id":"1"}`} {
		b.fill("/kept")
		_, err := broker.client().PublishMsg(t.Context(), &nats.Msg{Subject: b.names.subject, Data: banOf(uint64(i+1), "/other"), Header: nats.Header{followUpHeader: {text}}})
		must(t, err)
		watch.Until(t, text+" counts as malformed", func() bool { return b.Stats().Malformed == int64(i+1) })
		b.expect(cache.Miss, "/kept")
	}
}

func TestQuery(t *testing.T) {
	t.Parallel()
	broker := startBroker(t)
	answering := func(c *Config) { c.Answer = func(query []byte) []byte { return append([]byte(c.Node+"\n"), query...) } }
	a := broker.join("a", answering)
	broker.join("b", answering)
	broker.join("earlier")
	gone := broker.join("gone", answering)
	var peers []Member
	watch.Until(t, "all nodes are live", func() bool {
		peers, _ = a.Peers(t.Context())
		return len(peers) == 3
	})
	equal(t, "an earlier release answers", peers[1].Answers, false)
	gone.kill()
	watch.Until(t, "b alone answers", func() bool {
		answers, _ := a.Query(t.Context(), peers, []byte("hello"))
		return string(bytes.Join(answers, []byte("|"))) == "b\nhello||"
	})
}
