package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"cached/memory"
)

// tieredRig is one run of a cache on a tier.
type tieredRig struct {
	*rig
	tier  *memoryTier
	limit int64
}

// attach starts a run that has restored nothing yet.
func attach(t *testing.T, tier *memoryTier, limit int64) *tieredRig {
	c := New(DefaultConfig())
	t.Cleanup(c.Close)
	r := &tieredRig{&rig{c, t, c.AddStore("s0", memory.New(limit))}, tier, limit}
	c.Attach(tier)
	return r
}

func (r *tieredRig) restored() *tieredRig {
	r.must(r.Restore(r.t.Context()))
	return r
}

// crash keeps only what was synced, and restores nothing yet.
func (r *tieredRig) crash(t *testing.T) *tieredRig {
	defer r.Close()
	return attach(t, r.tier.crash(0), r.limit)
}

func (r *tieredRig) save() {
	r.must(r.Flush(r.t.Context()))
	r.must(r.Sync())
}

func (r *tieredRig) putSized(url string, size int) string {
	body := strings.Repeat(url, size/len(url)+1)[:size]
	r.complete(r.lookup(get(url), Miss).Fill, r.response("xkey", url), body)
	r.must(r.Flush(r.t.Context()))
	return body
}

func simulateTier(t *testing.T, limit int64, test func(*testing.T, *tieredRig)) {
	synctest.Test(t, func(t *testing.T) { test(t, attach(t, newMemoryTier(), limit).restored()) })
}

func TestRestartKeepsAllOfAnObject(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		for _, language := range []string{"de", "fr"} {
			q := get("/page", "Accept-Language", language)
			response := r.response("Vary", "Accept-Language", "X-Long", strings.Repeat("x", 300))
			response.Vary, response.Request, response.Flags, response.XID, response.Status = "Accept-Language", q.Request, 5, 77, 203
			f := r.lookup(q, Miss).Fill
			r.begin(f, response)
			_, err := io.WriteString(f, language)
			r.must(errors.Join(err, f.Finish([]byte("extra"))))
			f.Close()
		}
		r.complete(r.lookup(get("/empty"), Miss).Fill, r.response(), "")
		r.save()
		fetched := time.Now()
		r = r.crash(t)
		pass(time.Minute)
		r.restored()

		equal(t, "empty body", r.expect(get("/empty"), Hit), "")
		equal(t, "French", r.expect(get("/page", "Accept-Language", "fr"), Hit), "fr")
		found := r.lookup(get("/page", "Accept-Language", "de"), Hit)
		o := found.Object
		long, _ := o.Header("x-long", 0)
		equal(t, "object", fmt.Sprint(r.read(found.Body), o.Status(), o.Reason(), o.Flags(), o.XID(), string(o.Extra()), o.Host(), o.URL(), len(long)),
			fmt.Sprint("de", 203, "OK", 5, 77, "extra", "example.com", "/page", 300))
		equal(t, "origin", o.Lifetime().Origin.UnixNano(), fetched.UnixNano())
		r.expect(get("/page", "Accept-Language", "it"), Miss)
	})
}

// ofPageA holds invalidations that cover /a and spare /b.
var ofPageA = map[string]struct {
	issue func(*rig)
	want  Outcome
}{
	"obj ban":        {func(r *rig) { r.ban("obj.http.xkey == a") }, Miss},
	"url ban":        {func(r *rig) { r.ban("req.url ~ ^/a") }, Miss},
	"request ban":    {func(r *rig) { r.ban("req.http.X-Page == a") }, Miss},
	"last-hit ban":   {func(r *rig) { r.ban("obj.http.xkey == a && obj.last_hit < 1m") }, Miss},
	"soft ban":       {func(r *rig) { r.softBan(r.expr("obj.http.xkey == a"), Source{}) }, Grace},
	"purge":          {func(r *rig) { r.Purge(keyOf("/a"), Source{}) }, Miss},
	"soft purge":     {func(r *rig) { r.SoftPurge(keyOf("/a"), 0, -1, -1, Source{}) }, Grace},
	"tag purge":      {func(r *rig) { r.PurgeTags([]string{"z, a"}, false, Source{}) }, Miss},
	"soft tag purge": {func(r *rig) { r.PurgeTags([]string{"a"}, true, Source{}) }, Grace},
	"ban, then soft purge": {func(r *rig) {
		r.ban("obj.http.xkey == a && obj.ttl > 10m")
		r.SoftPurge(keyOf("/a"), 0, -1, -1, Source{})
	}, Miss},
}

func TestInvalidationsOutlastACrash(t *testing.T) {
	moments := map[string]func(*testing.T, *tieredRig, func(*rig)) *tieredRig{
		"in memory": func(_ *testing.T, r *tieredRig, issue func(*rig)) *tieredRig {
			issue(r.rig)
			return r
		},
		"cold": func(t *testing.T, r *tieredRig, issue func(*rig)) *tieredRig {
			r = r.crash(t).restored()
			issue(r.rig)
			return r
		},
		"drained": func(t *testing.T, r *tieredRig, issue func(*rig)) *tieredRig {
			r = r.crash(t).restored()
			issue(r.rig)
			pass(5 * time.Minute)
			return r
		},
		"never restored": func(t *testing.T, r *tieredRig, issue func(*rig)) *tieredRig {
			r = r.crash(t)
			issue(r.rig)
			pass(5 * time.Minute)
			return r
		},
		"restored later": func(t *testing.T, r *tieredRig, issue func(*rig)) *tieredRig {
			r = r.crash(t)
			issue(r.rig)
			r.restored()
			pass(5 * time.Minute)
			return r
		},
	}
	for name, invalidation := range ofPageA {
		for moment, chooseFetcher := range moments {
			if name == "last-hit ban" && moment != "in memory" {
				continue // only there has /a been hit lately
			}
			t.Run(name+"/"+moment, func(t *testing.T) {
				simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
					r.put("/a", "xkey", "a")
					r.put("/b", "xkey", "b")
					r.save()
					pass(2 * time.Minute)
					r.expect(get("/a"), Hit)
					r = chooseFetcher(t, r, invalidation.issue)
					r.must(r.Sync())
					equal(t, "bodies read", r.tier.reads, 0)
					r = r.crash(t).restored()
					r.expect(get("/a", "X-Page", "a"), invalidation.want)
					equal(t, "the other page", r.expect(get("/b"), Hit), "/b")
				})
			})
		}
	}
}

func TestOldEntriesSpareNewObjects(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r = r.crash(t) // Until it is restored, everything stays in the journal.
		r.ban("obj.http.xkey == a")
		r.PurgeTags([]string{"a"}, false, Source{})
		r.put("/a", "xkey", "a")
		r.save()
		equal(t, "body", r.crash(t).restored().expect(get("/a"), Hit), "/a")
	})
}

func TestJournalIsTrimmed(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.put("/a", "xkey", "a")
		r.save()
		r = r.crash(t)
		r.Purge(keyOf("/other"), Source{})
		r.restored()
		for i := range 10 {
			r.ban("obj.http.xkey == " + strconv.Itoa(i%5))
		}
		equal(t, "entries", r.TierStats().Journal, 10)
		pass(2 * time.Minute)
		equal(t, "entries left", r.TierStats().Journal, 0)
		equal(t, "entries in the tier", len(r.tier.current().journal), 0)
	})
}

func TestReplacedObjectNeverComesBack(t *testing.T) {
	for name, before := range map[string]func(*testing.T, *tieredRig) *tieredRig{
		"in memory":    func(_ *testing.T, r *tieredRig) *tieredRig { return r },
		"cold":         func(t *testing.T, r *tieredRig) *tieredRig { return r.crash(t).restored() },
		"not restored": func(t *testing.T, r *tieredRig) *tieredRig { return r.crash(t) },
		"evicted": func(_ *testing.T, r *tieredRig) *tieredRig {
			r.evictAll([]*core{r.find("example.com", "/a")[0].core})
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
				r.put("/a")
				r.save()
				r = before(t, r)
				q := get("/a")
				q.AlwaysMiss = true
				f := r.lookup(q, Miss).Fill
				defer f.Close()
				r.begin(f, r.response()) // A client could now see its head.
				r.crash(t).restored().expect(get("/a"), Miss)
			})
		})
	}
}

func TestCollapseOutlastsACrashWhileRestoreWaits(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		r.put("/a", "xkey", "a")
		r.save()
		r = r.crash(t)
		r.ban("obj.http.xkey == a")
		for i := 0; r.Stats().Bans.Collapses == 0; i++ {
			r.ban("obj.http.xkey == " + strconv.Itoa(i))
		}
		r.ban("obj.http.xkey == last")
		pass(5 * time.Minute)
		r.must(r.Sync())
		r.crash(t).restored().expect(get("/a"), Miss)
	})
}

func TestBacklogIsBounded(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		r.put("/a")
		r.save()
		r = r.crash(t)
		for i := range minBacklog / postingSize {
			r.Purge(keyOf(strconv.Itoa(i)), Source{})
		}
		r.Purge(keyOf("/a"), Source{})
		entries := r.TierStats().Journal
		r.Purge(keyOf("/b"), Source{})
		equal(t, "entries", r.TierStats().Journal, entries)
		r.restored().expect(get("/a"), Miss)
	})
}

func TestUnreadableEntryBansEverything(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.put("/a")
		r.save()
		r.tier.Record(1, []byte("junk"))
		r.must(r.Sync())
		r.crash(t).restored().expect(get("/a"), Miss)
	})
}

func TestClockThatSteppedBackRevivesNothing(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.put("/expired")
		pass(time.Minute)
		r.put("/fresh")
		r.save()
		r = r.crash(t)
		r.tier.horizon = time.Now().Add(time.Hour - time.Second)
		r.restored().expect(get("/expired"), Miss)
		r.expect(get("/fresh"), Hit)
	})
}

func TestTierHoldsTenTimesMemory(t *testing.T) {
	const limit = 2 << 20
	simulateTier(t, limit, func(t *testing.T, r *tieredRig) {
		bodies := make(map[string]string)
		for i, total := 0, 0; total < 10*limit; i++ {
			url, size := "/"+strconv.Itoa(i), []int{1, 5000, 70_000, keptChunk, keptChunk + 9000}[i%5]
			bodies[url], total = r.putSized(url, size), total+size
		}
		for url, body := range bodies {
			if r.expect(get(url), Hit) != body {
				t.Errorf("%s came back with another body", url)
			}
			if used := r.store.Used(); used > limit {
				t.Fatalf("%d bytes in use", used)
			}
		}
		equal(t, "evictions", r.Stats().Evicted, 0)
		equal(t, "writes", r.tier.appends, len(bodies))
		for url := range bodies {
			equal(t, "purged", r.PurgeTags([]string{url}, false, Source{}), 1)
		}
		equal(t, "bytes left", r.store.Used(), 0)
		equal(t, "allocations left", r.store.Stats().Allocations, 0)
		equal(t, "records left", len(r.tier.current().records), 0)
	})
}

func TestColdHeadsLeaveRoomForBodies(t *testing.T) {
	const limit = 1 << 20
	simulateTier(t, limit, func(t *testing.T, r *tieredRig) {
		for i := range 4000 {
			r.putSized("/"+strconv.Itoa(i), 1000)
		}
		stats := r.TierStats()
		if stats.ColdBytes < limit*7/10 || stats.ColdBytes > limit*8/10 {
			t.Errorf("cold heads take %d of %d bytes", stats.ColdBytes, limit)
		}
		r.complete(r.lookup(get("/huge"), Miss).Fill, r.response(), strings.Repeat("x", window-1))
		huge := r.response("Authorization", "keeps it out of the tier")
		huge.Length = limit * 9 / 10
		f := r.lookup(get("/too-large"), Miss).Fill
		defer f.Close()
		equal(t, "kind of a body that would push them out", r.begin(f, huge).Kind(), Uncacheable)
	})
}

func TestLookupsShareOneRead(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.put("/a")
		r.save()
		r = r.crash(t).restored()
		slow := make(chan struct{})
		r.tier.beforeRead = func() { <-slow }
		first, second := r.wait(get("/a")), r.wait(get("/a"))
		close(slow)
		equal(t, "bodies", r.read((<-first).Body)+r.read((<-second).Body), "/a/a")
		equal(t, "reads", r.tier.reads, 1)
	})
}

func TestUnreadableBodyIsAMiss(t *testing.T) {
	for name, age := range map[string]time.Duration{"fresh": 0, "in grace": 90 * time.Minute, "kept": 150 * time.Minute} {
		t.Run(name, func(t *testing.T) {
			simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
				r.put("/a")
				r.save()
				r = r.crash(t).restored()
				clear(r.tier.bodies)
				pass(age)
				result := r.lookup(get("/a"), Miss)
				result.Fill.Close()
				equal(t, "object to revalidate", result.Stale, nil)
				equal(t, "lost", r.TierStats().Lost, 1)
				equal(t, "bytes left", r.store.Used(), 0)
			})
		})
	}
}

func TestFailedWriteLeavesTheObjectInMemory(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.tier.appendErr = errors.New("no space")
		body := r.putSized("/a", 10)
		equal(t, "body", r.expect(get("/a"), Hit), body)
		equal(t, "unwritten", r.TierStats().Unwritten, 0)
	})
}

func TestBodyInDemandIsWrittenAgain(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		r.tier.capacity = 50
		hot := r.putSized("/hot", 50_000)
		for i := range 200 {
			r.putSized("/"+strconv.Itoa(i), 50_000)
			r.expect(get("/hot"), Hit)
		}
		r.save()
		equal(t, "objects", r.Stats().Objects, 50)
		equal(t, "hot body is whole", r.crash(t).restored().expect(get("/hot"), Hit) == hot, true)
	})
}

func TestTierSmallerThanMemoryComesToRest(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.tier.capacity = 10
		for i := 100; i < 200; i++ {
			r.putSized("/"+strconv.Itoa(i), 1000)
		}
		synctest.Wait()
		if r.tier.appends > 200 {
			t.Errorf("%d writes for 100 objects", r.tier.appends)
		}
		equal(t, "objects", r.Stats().Objects, 100)
	})
}

func TestInterruptedRestoreKeepsItsPurges(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.put("/a")
		r.save()
		r = r.crash(t)
		r.Purge(keyOf("/a"), Source{})
		ctx, cancel := context.WithCancel(t.Context())
		r.tier.beforeVisit = cancel
		equal(t, "error", r.Restore(ctx), context.Canceled)
		r.must(r.Sync())
		r.crash(t).restored().expect(get("/a"), Miss)
	})
}

// TestCrashesDuringConcurrentWork cuts the changes at any point after the last
// sync, while fetches, invalidations, the lurker, checkpoints and Restore race one another.
func TestCrashesDuringConcurrentWork(t *testing.T) {
	const pages, workers = 40, 4
	// A page's floor is the oldest version that may still be served.
	var versions, floors [pages]atomic.Int64
	var inherited atomic.Int64
	tier := newMemoryTier()
	for run := range uint64(15) {
		tier.size = []int64{1 << 30, 16 << 10, 4 << 10}[run%3] // The small ones bring checkpoints and placeholders.
		r := attach(t, tier, 1<<20)
		r.configure(func(c *Config) { c.LurkerAge, c.LurkerHoldoff = 0, 0 })
		var group sync.WaitGroup
		group.Go(func() { r.restored() })
		for worker := range uint64(workers) {
			group.Go(func() {
				random := rand.New(rand.NewPCG(run, worker))
				for range 100 {
					page := random.IntN(pages/workers)*workers + int(worker)
					r.exercise(random, "/"+strconv.Itoa(page), &versions[page], &floors[page])
				}
			})
		}
		group.Wait()
		r.tiering.Load().trim()
		tier = tier.crash(float64(run%5) / 4)
		inherited.Add(r.TierStats().Restored)
		r.Close()
	}
	if inherited.Load() == 0 {
		t.Error("nothing was ever restored")
	}
}

func (r *tieredRig) exercise(random *rand.Rand, url string, version, floor *atomic.Int64) {
	q := get(url)
	switch random.IntN(20) {
	case 0:
		r.ban("obj.http.xkey == " + url)
	case 1:
		r.ban("req.url == " + url)
	case 2:
		r.Purge(q.Key, Source{})
	case 3:
		r.PurgeTags([]string{url}, false, Source{})
	default:
		q.AlwaysMiss = random.IntN(10) == 0
		result, err := r.Lookup(r.t.Context(), q)
		r.must(err)
		if result.Fill != nil {
			floor.Store(version.Add(1))
			r.complete(result.Fill, r.response("xkey", url), fmt.Sprintf("%-40000d", floor.Load()))
		} else if got, _ := strconv.ParseInt(strings.TrimSpace(r.read(result.Body)), 10, 64); got < floor.Load() {
			r.t.Errorf("%s: version %d came back after %d", url, got, floor.Load())
		}
		return
	}
	r.must(r.Sync())
	floor.Store(version.Add(1))
}
