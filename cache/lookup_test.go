package cache

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestObjectKeepsItsHead(t *testing.T) {
	r := newRig(t)
	long := strings.Repeat("v", 70000)
	r.put("/", "B", "1", "a", long, "b", "")
	result := r.lookup(get("/"), Hit)
	o := result.Object
	var lines []string
	for name, value := range o.Fields() {
		lines = append(lines, name+":"+value)
	}
	equal(t, "fields", strings.Join(lines, "|") == "B:1|a:"+long+"|b:", true)
	equal(t, "start line", fmt.Sprintln(o.Proto(), o.Status(), o.Reason(), o.Host(), o.URL()), "HTTP/1.1 200 OK example.com /\n")
	_, second := o.Header("B", 1)
	_, third := o.Header("B", 2)
	equal(t, "repeated lines", second && !third, true)
	equal(t, "hits", result.Hits, 1)
	equal(t, "body", r.read(result.Body), "/")
}

func TestFreshThenGraceThenKeepThenGone(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		o := r.put("/")
		pass(30 * time.Minute)
		r.expect(get("/"), Hit)
		picky := get("/")
		picky.MaxTTL = time.Minute
		r.expect(picky, Miss)

		pass(time.Hour)
		first, second := r.lookup(get("/"), Grace), r.lookup(get("/"), Grace)
		equal(t, "one background fetch", first.Fill != nil && second.Fill == nil && first.Stale == o, true)
		first.Fill.Close()
		picky = get("/")
		picky.MaxGrace = time.Minute
		r.expect(picky, Miss)

		pass(time.Hour)
		kept := r.lookup(get("/"), Miss)
		equal(t, "stale candidate", kept.Stale, o)
		kept.Fill.Close()

		pass(30 * time.Minute)
		s := r.Stats()
		equal(t, "objects, keys, fetches, expired, bytes", [...]int64{s.Objects, s.Keys, s.Fetches, s.Expired, r.store.Used()}, [...]int64{0, 0, 0, 1, 0})
	})
}

func TestLongestLifetimeDoesNotOverflow(t *testing.T) {
	simulate(t, func(_ *testing.T, r *rig) {
		const ages = 100 * 365 * 24 * time.Hour
		response := r.response()
		response.Lifetime = Lifetime{time.Now(), ages, ages, ages}
		r.complete(r.lookup(get("/"), Miss).Fill, response, "x")
		pass(time.Second)
		r.expect(get("/"), Hit)
	})
}

func TestRefreshReplacesTheStaleObjectOnlyOnSuccess(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/")
		pass(90 * time.Minute)
		for _, replaceOlder := range []bool{false, true} {
			result := r.lookup(get("/"), Grace)
			response := r.response()
			if replaceOlder {
				r.complete(result.Fill, response, "new")
			} else {
				r.begin(result.Fill, response)
				result.Fill.Close()
			}
			equal(t, "objects", r.Stats().Objects, 1)
		}
		equal(t, "body", r.expect(get("/"), Hit), "new")
	})
}

func (r *rig) putVariant(q *Query, vary, body string) {
	r.t.Helper()
	response := r.response()
	response.Vary, response.Request = vary, q.Request
	r.complete(r.lookup(q, Miss).Fill, response, body)
}

func TestVary(t *testing.T) {
	r := newRig(t)
	variants := [][]string{{}, {"A", ""}, {"A", "1"}, {"A", "1", "A", "2"}, {"A", "1", "Accept-Encoding", "br"}}
	for i, fields := range variants {
		r.putVariant(get("/", fields...), "a , Accept-Encoding", fmt.Sprint(i))
	}
	for i, fields := range variants {
		equal(t, "variant", r.expect(get("/", fields...), Hit), fmt.Sprint(i))
	}
	equal(t, "variants passed over", r.lookup(get("/"), Hit).Variants, 3)
	equal(t, "keys", r.Stats().Keys, 1)

	blind := get("/", "A", "new")
	blind.IgnoreVary = true
	r.expect(blind, Hit)
	r.configure(func(c *Config) { c.IgnoreAcceptEncoding = true })
	equal(t, "any encoding", r.expect(get("/", "Accept-Encoding", "gzip"), Hit), "0")
}

func TestNewestObjectWinsAcrossResizes(t *testing.T) {
	r := newRig(t)
	r.put("/")
	again := get("/")
	again.AlwaysMiss = true
	r.complete(r.lookup(again, Miss).Fill, r.response(), "newer")
	for i := range 6000 {
		r.put(fmt.Sprint("/", i))
	}
	equal(t, "after growing", r.expect(get("/"), Hit), "newer")
	for i := range 6000 {
		equal(t, "purged", r.Purge(keyOf(fmt.Sprint("/", i)), Source{}), 1)
	}
	equal(t, "after shrinking", r.expect(get("/"), Hit), "newer")
}

func TestMissesCoalesce(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		f := r.lookup(get("/"), Miss).Fill
		equal(t, "waiters at first", f.HasWaiters(), false)
		waiting := []<-chan Result{r.wait(get("/")), r.wait(get("/"))}
		equal(t, "waiters", f.HasWaiters(), true)
		impatient := get("/")
		impatient.IgnoreBusy = true
		r.expect(impatient, Miss)

		// Even a response that expires at once serves those who waited for it.
		pass(time.Second)
		response := r.response()
		response.Lifetime = Lifetime{Origin: time.Now(), TTL: time.Nanosecond}
		r.complete(f, response, "shared")
		pass(time.Second)
		for _, done := range waiting {
			result := <-done
			equal(t, "waited and hit", result.Waited && result.Outcome == Hit, true)
			equal(t, "body", r.read(result.Body), "shared")
		}
		s := r.Stats()
		equal(t, "wake-ups", s.BusyWakeups, s.BusySleeps)
	})
}

func TestOneWaiterTakesOverAnAbandonedFetch(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		f := r.lookup(get("/"), Miss).Fill
		a, b := r.wait(get("/")), r.wait(get("/"))
		f.Close()
		f.Close()
		synctest.Wait()
		equal(t, "lookups that returned", len(a)+len(b), 1)
		if len(a) == 0 {
			a, b = b, a
		}
		r.complete((<-a).Fill, r.response(), "x")
		equal(t, "the other", (<-b).Outcome, Hit)
	})
}

func TestOtherVariantsFetchInParallel(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		q := get("/", "A", "1")
		f := r.lookup(q, Miss).Fill
		two, three := r.wait(get("/", "A", "2")), r.wait(get("/", "A", "3"))
		response := r.response()
		response.Vary, response.Request = "A", q.Request
		r.complete(f, response, "1")
		for _, result := range []Result{<-two, <-three} {
			equal(t, "outcome", result.Outcome, Miss)
			result.Fill.Close()
		}
	})
}

func TestMarkersReleaseAllWaiters(t *testing.T) {
	for kind, want := range map[Kind]Outcome{Uncacheable: HitForMiss, Pass: HitForPass} {
		simulate(t, func(t *testing.T, r *rig) {
			f := r.lookup(get("/"), Miss).Fill
			a, b := r.wait(get("/")), r.wait(get("/"))
			response := r.response()
			response.Kind = kind
			r.complete(f, response, "private")
			for _, result := range []Result{<-a, <-b} {
				equal(t, "outcome", result.Outcome, want)
				equal(t, "the marker's body", r.read(result.Object.Body()), "")
				if kind == Uncacheable {
					r.complete(result.Fill, r.response(), "public")
					equal(t, "once cacheable", r.expect(get("/"), Hit), "public")
				}
			}
		})
	}
}

func TestHitForMissMarkersDoNotPileUp(t *testing.T) {
	r := newRig(t)
	for _, outcome := range []Outcome{Miss, HitForMiss, HitForMiss} {
		response := r.response()
		response.Kind = Uncacheable
		r.complete(r.lookup(get("/"), outcome).Fill, response, "x")
	}
	var concurrent []*Fill
	for range 3 {
		concurrent = append(concurrent, r.lookup(get("/"), HitForMiss).Fill)
	}
	for _, f := range concurrent {
		response := r.response()
		response.Kind = Uncacheable
		r.complete(f, response, "x")
	}
	equal(t, "objects", r.Stats().Objects, 1)
}

func TestAnObjectWithoutTTLIsNeverServed(t *testing.T) {
	r := newRig(t)
	for range 3 {
		response := r.response()
		response.Lifetime.TTL = 0
		r.complete(r.lookup(get("/"), Miss).Fill, response, "x")
	}
	equal(t, "objects", r.Stats().Objects, 1)
}

func TestWaitEnds(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		f := r.lookup(get("/"), Miss).Fill
		defer f.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := r.Lookup(ctx, get("/"))
		equal(t, "on a deadline", errors.Is(err, context.DeadlineExceeded) && !f.HasWaiters(), true)

		time.AfterFunc(time.Second, r.Close)
		_, err = r.Lookup(t.Context(), get("/"))
		equal(t, "on Close", err, ErrClosed)
		r.begin(f, r.response())
		body := f.Reader()
		_, err = body.Next()
		equal(t, "a reader on Close", err, ErrClosed)
	})
}

func TestHitAllocatesNothing(t *testing.T) {
	r := newRig(t)
	q := get("/", "A", "1")
	response := r.response("Content-Type", "text/html", "xkey", "a b")
	response.Vary, response.Request = "A", q.Request
	r.complete(r.lookup(q, Miss).Fill, response, strings.Repeat("x", 1024))
	ctx, sent := t.Context(), 0
	allocations := testing.AllocsPerRun(100, func() {
		query := *q
		result, _ := r.Lookup(ctx, &query)
		for name, value := range result.Object.Fields() {
			sent += len(name) + len(value)
		}
		piece, _ := result.Body.Next()
		result.Body.Close()
		sent += len(piece)
	})
	equal(t, "allocations", allocations, 0)
	equal(t, "bytes", sent, 101*(1024+28))
}

func BenchmarkHit(b *testing.B) {
	r := newRig(b)
	r.put("/")
	ctx := b.Context()
	b.RunParallel(func(pb *testing.PB) {
		for q := get("/"); pb.Next(); {
			_, _ = r.Lookup(ctx, q)
		}
	})
}

func TestBackgroundFetchHoldsUpNoOtherVariant(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		q, response := get("/a", "Language", "en"), r.response()
		response.Vary, response.Request = "Language", q.Request
		r.complete(r.lookup(q, Miss).Fill, response, "en")
		pass(90 * time.Minute)
		stale := r.lookup(get("/a", "Language", "en"), Grace)
		defer stale.Fill.Close()
		defer stale.Body.Close()
		r.expect(get("/a", "Language", "de"), Miss)
		equal(t, "waits", r.Stats().BusySleeps, 0)
	})
}
