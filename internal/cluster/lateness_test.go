package cluster

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"cached/ban"
	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/test/watch"
)

type timedObject ban.Times

func (timedObject) Status() int                       { return 200 }
func (timedObject) Header(string, int) (string, bool) { return "", false }
func (o timedObject) Times() ban.Times                { return ban.Times(o) }

func (o timedObject) matches(n *cache.Invalidation) bool {
	matched, _ := n.Expr.Match(&ban.Subject{Object: o}, n.Time)
	return matched
}

func TestLatenessSparesNothing(t *testing.T) {
	issued := time.Unix(1e9, 0)
	rapid.Check(t, func(t *rapid.T) {
		// Most bans do not cover the object in the first place.
		for range 20 {
			unit := rapid.SampledFrom([]time.Duration{time.Millisecond, time.Second, 24 * time.Hour, 73 * 24 * time.Hour}).Draw(t, "unit")
			span := func(least, most time.Duration) time.Duration {
				return unit * time.Duration(rapid.Int64Range(int64(least/unit), int64(most/unit)).Draw(t, "span"))
			}
			var conditions []string
			for range rapid.IntRange(1, 2).Draw(t, "conditions") {
				conditions = append(conditions, fmt.Sprintf("obj.%s %s %dms",
					rapid.SampledFrom([]string{"age", "ttl", "last_hit"}).Draw(t, "field"),
					rapid.SampledFrom([]string{"==", "!=", "<", "<=", ">", ">="}).Draw(t, "operator"), span(-unit, 7*unit).Milliseconds()))
			}
			invalidation := cache.Invalidation{Scope: cache.ByBan, Expr: expr(strings.Join(conditions, " && ")), Soft: rapid.Bool().Draw(t, "soft"), Time: issued}
			age := span(0, 7*unit)
			o := timedObject{Origin: issued.Add(-age), LastHit: issued.Add(-span(0, age)), TTL: span(0, 14*unit)}
			if !o.matches(&invalidation) {
				continue
			}
			delay := span(0, 7*unit)
			if rapid.Bool().Draw(t, "hit meanwhile") {
				o.LastHit = issued.Add(span(0, delay))
			}
			measured := min(max(delay+span(-skew, 3*unit), 0), unbounded)
			if locals := localize(invalidation, issued.Add(delay), measured); !slices.ContainsFunc(locals, o.matches) {
				t.Fatalf("%v, %v late, became %v and spares %+v", invalidation.Expr, delay, locals[0].Expr, o)
			}
		}
	})
}

func TestLatenessCostsLittle(t *testing.T) {
	now := time.Now()
	for _, c := range []struct {
		ban  string
		late time.Duration
		want string
	}{
		{"req.url == / && obj.grace < 1m", unbounded, "req.url == / && obj.grace < 1m"},
		{"obj.age > 1w && obj.ttl <= 1h", unbounded, "obj.age > 1w && obj.ttl <= 1h"},
		{"obj.age < 1d", 2 * time.Second, "obj.age < 86403.001s"},
		{"obj.ttl > 1m", 2 * time.Second, "obj.ttl > 56.999s"},
		{"obj.age < 1m && req.url == /", unbounded, "req.url == /"},
		{"obj.age < 1m", unbounded, "obj.status != 0"},
		{"obj.last_hit > 1d", 0, "obj.last_hit > 1d; obj.age > 1d && obj.last_hit <= 1.001s"},
	} {
		var got []string
		for _, local := range localize(cache.Invalidation{Scope: cache.ByBan, Expr: expr(c.ban)}, now, c.late) {
			got = append(got, local.Expr.String())
			equal(t, "its time", local.Time, now)
		}
		equal(t, c.ban, strings.Join(got, "; "), c.want)
	}
}

func TestLateSoftPurge(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a := nats.join("a")
	for id, c := range []struct {
		url    string
		issued int64
		want   cache.Outcome
	}{
		{"/prompt", time.Now().UnixNano(), cache.Hit},
		{"/past-its-ttl", time.Now().Add(-20 * time.Minute).UnixNano(), cache.Grace},
		{"/past-its-grace", time.Now().Add(-2 * time.Hour).UnixNano(), cache.Miss},
		{"/unknown", 0, cache.Miss},
		{"/from-the-future", time.Now().Add(time.Hour).UnixNano(), cache.Miss},
	} {
		a.fill(c.url)
		// The sender's own clock is a day ahead, which must not matter.
		invalidation := &cache.Invalidation{Scope: cache.ByKey, Key: keyOf(c.url), Soft: true, TTL: 10 * time.Minute, Grace: -1, Keep: -1, Time: time.Now().Add(24 * time.Hour)}
		nats.inject((&message{identity: identity{7, uint64(id)}, issued: c.issued, invalidation: invalidation}).encode())
		watch.Until(t, "it is applied", func() bool { return a.Stats().Applied == int64(id+1) })
		a.expect(c.want, c.url)
	}
}

func TestTimeInTheOutboxCountsAsLateness(t *testing.T) {
	t.Parallel()
	nats := startBroker(t)
	a, b := nats.join("a", brisk), nats.join("b")
	a.setLinks(cut)
	a.do(invalidate.Op{Kind: invalidate.Ban, Text: "obj.age < 100ms"})
	b.fill("/young") // after the ban, so that it is young enough however slow this test is
	time.Sleep(skew + 200*time.Millisecond)
	a.setLinks(open)
	a.syncWith(2)
	b.expect(cache.Miss, "/young")
}
