package cache

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cached/memory"
)

// invalidations each cover the URL / with the tag t.
var invalidations = map[string]struct {
	soft  bool
	issue func(*rig, Source)
}{
	"ban":            {false, func(r *rig, by Source) { r.Ban(r.expr("obj.http.xkey ~ t"), by) }},
	"whole-tag ban":  {false, func(r *rig, by Source) { r.Ban(r.expr("obj.http.xkey ~ (^|,)t(,|$)"), by) }},
	"URL ban":        {false, func(r *rig, by Source) { r.Ban(r.expr("req.url == /"), by) }},
	"ban of all":     {false, func(r *rig, by Source) { r.Ban(r.expr("obj.status != 0"), by) }},
	"purge":          {false, func(r *rig, by Source) { r.Purge(keyOf("/"), by) }},
	"tag purge":      {false, func(r *rig, by Source) { r.PurgeTags([]string{"t"}, false, by) }},
	"soft ban":       {true, func(r *rig, by Source) { r.softBan(r.expr("obj.http.xkey == t"), by) }},
	"soft purge":     {true, func(r *rig, by Source) { r.SoftPurge(keyOf("/"), 0, -1, -1, by) }},
	"soft tag purge": {true, func(r *rig, by Source) { r.PurgeTags([]string{"t"}, true, by) }},
}

func forEachInvalidation(t *testing.T, test func(t *testing.T, r *rig, issue func(Source), after Outcome)) {
	for name, c := range invalidations {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, r *rig) {
				after := Miss
				if c.soft {
					after = Grace
				}
				test(t, r, func(by Source) { c.issue(r, by) }, after)
			})
		})
	}
}

func TestInvalidationCoversAFetchUnderWay(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, r *rig, issue func(Source), after Outcome) {
		f := r.lookup(get("/"), Miss).Fill
		early := r.wait(get("/"))
		issue(Source{})
		late := r.wait(get("/"))
		issue(Source{})       // a duplicate must not hide the first from the late arrival
		pass(5 * time.Minute) // nor may the lurker complete it
		r.complete(f, r.response("xkey", "t"), "old")

		equal(t, "the early arrival", r.read((<-early).Body), "old")
		result := <-late
		equal(t, "the late arrival", result.Outcome, after)
		result.Fill.Close()
		r.expect(get("/"), after)
		pass(time.Minute)
		equal(t, "pending bans", r.pending(), 0)
	})
}

func TestTheIssuerIsExemptFromItsOwnOnly(t *testing.T) {
	forEachInvalidation(t, func(_ *testing.T, r *rig, issue func(Source), after Outcome) {
		f := r.lookup(get("/"), Miss).Fill
		issue(Source{Issuer: f})
		r.complete(f, r.response("xkey", "t"), "x")
		pass(2 * time.Minute)
		r.expect(get("/"), Hit)
		issue(Source{Issuer: f})
		r.expect(get("/"), after)

		r.Purge(keyOf("/"), Source{})
		f = r.lookup(get("/"), Miss).Fill
		issue(Source{})
		issue(Source{Issuer: f})
		r.complete(f, r.response("xkey", "t"), "x")
		r.expect(get("/"), after)
	})
}

func TestCompatMissesAFetchUnderWay(t *testing.T) {
	forEachInvalidation(t, func(_ *testing.T, r *rig, issue func(Source), after Outcome) {
		r.configure(func(c *Config) { c.BanCompat = true })
		f := r.lookup(get("/"), Miss).Fill
		defer f.Close()
		issue(Source{})
		r.begin(f, r.response("xkey", "t"))
		streaming := r.lookup(get("/"), Hit)
		streaming.Body.Close()
		issue(Source{})
		r.must(f.Finish(nil))
		r.expect(get("/"), after)
	})
}

func TestRevalidationLearnsOfAnInvalidation(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, r *rig, issue func(Source), after Outcome) {
		r.put("/", "xkey", "t")
		pass(90 * time.Minute)
		f := r.lookup(get("/"), Grace).Fill
		defer f.Close()
		issue(Source{Issuer: f})
		equal(t, "after its own", f.StaleInvalidated(), false)
		issue(Source{})
		pass(2 * time.Minute)
		equal(t, "after another's", f.StaleInvalidated(), after == Miss)
	})
}

func TestSoftInvalidationStartsTheGrace(t *testing.T) {
	forEachInvalidation(t, func(t *testing.T, r *rig, issue func(Source), after Outcome) {
		r.put("/", "xkey", "t")
		issue(Source{})
		pass(59 * time.Minute)
		r.expect(get("/"), after)
		pass(2 * time.Minute)
		r.expect(get("/"), Miss)
		pass(time.Hour)
		equal(t, "objects", r.Stats().Objects, 0)
	})
}

func TestALaterBanSeesTheSoftenedTTL(t *testing.T) {
	simulate(t, func(_ *testing.T, r *rig) {
		r.put("/")
		r.softBan(r.expr("req.url == /"), Source{})
		r.ban("obj.ttl > 0s")
		r.expect(get("/"), Grace)
	})
}

func TestTagPurge(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/1", "xkey", "node:1 a", "xkey", "a,b")
		r.put("/10", "Cache-Tags", "node:10,\tb")
		r.put("/own", "Own-Tags", "a")
		equal(t, "exact tags only", r.PurgeTags([]string{"node", "NODE:1", ""}, false, Source{}), 0)
		equal(t, "soft", r.PurgeTags([]string{"a", "node:1"}, true, Source{}), 1)
		equal(t, "soft counts the fresh", r.PurgeTags([]string{"b"}, true, Source{}), 1)
		equal(t, "hard counts all", r.PurgeTags([]string{"a, b"}, false, Source{}), 2)
		s := r.Stats()
		equal(t, "tag purges, softened", [...]int64{s.TagPurges, s.Softened}, [...]int64{4, 2})

		r.put("/former", "xkey", "a")
		r.configure(func(c *Config) { c.TagHeaders = []string{"own-tags"} })
		equal(t, "with other headers", r.PurgeTags([]string{"a"}, false, Source{}), 1)
		r.expect(get("/own"), Miss)
		r.expect(get("/former"), Hit)
	})
}

func TestTagIndexLevelsOff(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/kept", "xkey", "kept round0")
		for round := 1; round <= 5; round++ {
			for i := range 1500 {
				r.put(fmt.Sprint("/", i), "xkey", fmt.Sprintf("round%d own%d-%d", round, round, i))
			}
			equal(t, "an earlier tag, whose slots are in use again", r.PurgeTags([]string{fmt.Sprint("own", round-1, "-7")}, false, Source{}), 0)
			equal(t, "purged", r.PurgeTags([]string{fmt.Sprint("round", round)}, false, Source{}), 1500)
			r.expect(get("/7"), Miss)
			pass(time.Second)
			equal(t, "objects", r.Stats().Objects, 1)
		}
		tags := 0
		for i := range r.tags.shards {
			tags += r.tags.shards[i].single.length + len(r.tags.shards[i].shared)
		}
		equal(t, "tags and slots", [...]int{tags, len(r.tags.slots.objects)}, [...]int{2, 1501})
		equal(t, "the survivor", r.PurgeTags([]string{"kept"}, false, Source{}), 1)
	})
}

func TestPreviewThenBanNow(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		for i := range 30 {
			r.put(fmt.Sprint("/", i), "xkey", fmt.Sprintf("all,t%d", i%3))
		}
		r.ban("req.url == /0")
		for _, c := range []struct {
			expr string
			want Count
		}{
			{"obj.http.xkey ~ (^|,)(t0|t9)(,|$)", Count{Objects: 9}},
			{"req.url ~ ^/2. && req.http.host == example.com", Count{Objects: 7}},
			{"obj.http.xkey ~ t1 && req.http.cookie ~ a", Count{Undecided: 7}},
			{"obj.http.xkey ~ (^|,)(all|t2)(,|$)", Count{Objects: 13}},
		} {
			p, err := r.TestBan(t.Context(), r.expr(c.expr))
			r.must(err)
			equal(t, "preview of "+c.expr, p.Count, c.want)
			equal(t, "samples", len(p.Samples), min(int(c.want.Objects), maxSamples))
			equal(t, "bytes, note, index", [...]bool{p.Bytes > 0, p.Note() == "", p.Indexed}, [...]bool{p.Objects > 0, p.Undecided == 0, true})
			count, err := r.BanNow(t.Context(), r.expr(c.expr), false, Source{})
			r.must(err)
			equal(t, c.expr, count, c.want)
		}
		equal(t, "objects", r.Stats().Objects, 0)
	})
}

func TestPreviewWarns(t *testing.T) {
	r := newRig(t)
	r.put("/", "A", "b")
	for expr, want := range map[string]string{
		"obj.http.a == c":   "",
		"obj.status != 0":   "the ban matches every object",
		"obj.http.a ~ zzz|": "the pattern matches everything: obj.http.a ~ zzz|",
		"obj.http.xkey ~ t": "no stored object has the header xkey",
	} {
		p, err := r.TestBan(t.Context(), r.expr(expr))
		r.must(err)
		equal(t, expr, strings.Join(p.Warnings, "; "), want)
	}
	r.expect(get("/"), Hit)
}

func TestACancelledBanNowStaysInForce(t *testing.T) {
	r := newRig(t)
	r.configure(func(c *Config) { c.LurkerSleep = 0 })
	r.put("/")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	count, err := r.BanNow(ctx, r.expr("obj.status == 200"), false, Source{})
	equal(t, "cancelled", errors.Is(err, context.Canceled) && count.Objects == 0, true)
	r.expect(get("/"), Miss)
}

func TestFind(t *testing.T) {
	r := newRig(t)
	r.putVariant(get("/", "A", "1"), "A", "older")
	r.putVariant(get("/", "A", "2"), "A", "newer")
	tagged := r.put("/other", "xkey", "a b")
	found := r.find("EXAMPLE.com", "/")
	equal(t, "variants", len(found) == 2 && r.read(found[0].Body()) == "newer", true)
	equal(t, "tags", fmt.Sprint(r.Tags(tagged)), "[a b]")
	r.ban("req.url == /")
	equal(t, "once banned", len(r.find("example.com", "/")), 0)
}

func TestRefreshGoesByPopularityAndSkipsCredentials(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.configure(func(c *Config) { c.Refresh = true })
		for hits, q := range []*Query{
			get("/cold"), get("/hot", "Accept-Language", "fr"), get("/gone"), get("/cookie", "Cookie", "a"), get("/auth", "Authorization", "b"),
		} {
			r.putVariant(q, "Accept-Language", "x")
			for range hits {
				r.expect(q, Hit)
			}
		}
		r.softBan(r.expr("obj.status == 200"), Source{})
		pass(time.Second)
		r.Purge(keyOf("/gone"), Source{})
		for _, want := range []string{"/hot [[Host example.com] [Accept-Language fr]] true\n", "/cold [[Host example.com]] true\n", " [] false\n"} {
			equal(t, "next", r.nextReplay(), want)
		}
	})
}

// The origin's pages carry a version, read when the fetch starts. Once an
// invalidation of older versions has returned, no lookup may see one.
func TestNoLookupAfterAnInvalidationGetsAnOldObject(t *testing.T) {
	const pages = 4
	r := newRig(t)
	r.store = r.AddStore("small", memory.New(3000))
	r.configure(func(c *Config) { c.LurkerAge, c.LurkerHoldoff = 0, 0 })
	var origin, invalidated [pages]atomic.Int64
	var lookups atomic.Int64
	visit := func(page int) error {
		floor := invalidated[page].Load()
		result, err := r.Lookup(t.Context(), get(fmt.Sprint("/", page)))
		if err != nil {
			return err
		}
		defer result.Body.Close()
		if result.Outcome == Hit {
			if version := int64(result.Object.XID()); version < floor {
				return fmt.Errorf("page %d: got version %d after %d was announced", page, version, floor)
			}
		}
		if f := result.Fill; f != nil {
			defer f.Close()
			response := r.response("xkey", fmt.Sprint("p", page))
			response.XID = uint32(origin[page].Load())
			runtime.Gosched()
			if _, err := f.Begin(response); err != nil {
				return err
			}
			return f.Finish(nil)
		}
		return nil
	}

	var clients sync.WaitGroup
	for client := range 6 {
		clients.Go(func() {
			for i := client; lookups.Add(1) < 12000; i++ {
				if err := visit(i % pages); err != nil {
					t.Error(err)
					return
				}
				runtime.Gosched()
			}
		})
	}
	for i := 0; lookups.Load() < 12000 && !t.Failed(); i++ {
		page := i % pages
		version, tag := origin[page].Add(1), fmt.Sprint("p", page)
		switch i % 7 {
		case 0:
			r.ban("obj.http.xkey == " + tag)
		case 1:
			r.ban(fmt.Sprint("req.url == /", page))
		case 2:
			r.ban("obj.status != 0")
		case 3:
			r.Purge(keyOf(fmt.Sprint("/", page)), Source{})
		case 4:
			r.softBan(r.expr("obj.http.xkey ~ "+tag), Source{})
		default:
			r.PurgeTags([]string{tag}, i%7 == 5, Source{})
		}
		invalidated[page].Store(version)
		runtime.Gosched()
	}
	clients.Wait()
}

func TestCountsOwnUpToAPatternOverItsLimit(t *testing.T) {
	r := newRig(t)
	r.put("/" + strings.Repeat("a", 64) + "-1")
	e, want := r.expr(`req.url ~ (?=a)(a+)+\1[0-9]`), Count{Objects: 1, OverLimit: 1}
	p, err := r.TestBan(t.Context(), e)
	r.must(err)
	equal(t, "preview", p.Count, want)
	count, err := r.BanNow(t.Context(), e, false, Source{})
	r.must(err)
	equal(t, "count", count, want)
	equal(t, "note", count.Note(), "1 counted as matching only because a pattern exceeded its limits")
}

func TestRevalidationThatBeginsDuringATagPurgeIsNotStored(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/a", "xkey", "a")
		r.SoftPurge(keyOf("/a"), 0, 0, time.Hour, Source{})
		r.tags.gate.Lock() // The purge stops before it has found the object.
		before := r.purges.last.Load()
		var purge sync.WaitGroup
		purge.Go(func() { r.PurgeTags([]string{"a"}, false, Source{}) })
		for before.next.Load() == nil {
			runtime.Gosched()
		}
		found, response := r.lookup(get("/a"), Miss), r.response("xkey", "a")
		equal(t, "found something to revalidate", found.Stale != nil, true)
		r.tags.gate.Unlock()
		purge.Wait()
		response.Revalidated = true
		r.complete(found.Fill, response, "purged")
		r.expect(get("/a"), Miss)
	})
}
