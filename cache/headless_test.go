package cache

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// simulateHeadless starts with the headless objects /a and /b.
func simulateHeadless(t *testing.T, test func(*testing.T, *tieredRig)) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.put("/a", "xkey", "a", "xkey", "both", "X-Groups", "first")
		r.put("/b", "xkey", "b", "xkey", "both")
		r.save()
		r.dropHeads(always)
		equal(t, "headless objects", r.TierStats().Headless, 2)
		test(t, r)
	})
}

func (m *memoryTier) answerRecords(answers bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unanswered = !answers
}

func TestInvalidationsNeedNoAnswerFromTheTier(t *testing.T) {
	for name, invalidation := range ofPageA {
		for _, then := range []string{"an answer", "a crash"} {
			t.Run(name+", then "+then, func(t *testing.T) {
				simulateHeadless(t, func(t *testing.T, r *tieredRig) {
					r.tier.answerRecords(false)
					invalidation.issue(r.rig)
					r.must(r.Sync())
					pass(5 * time.Minute) // The lurker tries, and must complete nothing.
					r.save()
					r.tier.answerRecords(true)
					if then == "a crash" {
						r = r.crash(t).restored()
					}
					r.expect(get("/a", "X-Page", "a"), invalidation.want)
					equal(t, "the other page", r.expect(get("/b"), Hit), "/b")
				})
			})
		}
	}
}

func TestTierThatDoesNotAnswerLosesNoObject(t *testing.T) {
	simulateHeadless(t, func(t *testing.T, r *tieredRig) {
		r.tier.answerRecords(false)
		found := r.lookup(get("/b"), Miss)
		found.Fill.Close()
		equal(t, "reason", found.Reason, Unreadable)
		equal(t, "forecast", r.Peek(get("/b")).Reason, Unreadable)
		count, err := r.BanNow(t.Context(), r.expr("req.url == /a"), false, Source{})
		r.must(err)
		equal(t, "count", count, Count{Unread: 2})
		_, err = r.Visit(t.Context(), nil, func(*Object) {})
		equal(t, "error of a listing", fmt.Sprint(err), "the disk store does not answer, so 2 objects could not be read")
		_, err = r.Find(t.Context(), "example.com", "/b")
		equal(t, "error of a search", fmt.Sprint(err), "the disk store does not answer, so 2 objects could not be read")
		pass(time.Minute)
		equal(t, "objects and pending bans", [...]int64{r.Stats().Objects, r.pending()}, [...]int64{2, 1})

		r.tier.answerRecords(true)
		pass(time.Minute)
		equal(t, "objects and pending bans later", [...]int64{r.Stats().Objects, r.pending()}, [...]int64{1, 0})
		equal(t, "body", r.expect(get("/b"), Hit), "/b")
	})
}

func TestTierThatDoesNotAnswerLetsNoBansPileUp(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		r.put("/headless")
		r.dropHeads(always)
		r.put("/warm")
		r.tier.answerRecords(false)
		for i := range 2000 {
			r.ban("req.url == /" + strconv.Itoa(i))
			pass(time.Second)
		}
		equal(t, "collapses and evictions", [...]int64{r.Stats().Bans.Collapses, r.Stats().Evicted}, [...]int64{0, 1})
		r.expect(get("/warm"), Hit)
	})
}

func TestCheckpointWaitsForHeads(t *testing.T) {
	simulateSmallTier(t, func(t *testing.T, r *tieredRig) {
		r.dropHeads(always)
		r.tier.answerRecords(false)
		r.ban("obj.http.xkey == a")
		r.flood("obj.http.xkey")
		r.crash(t).restored().expect(get("/a"), Miss)
	})
}

func TestDamagedRecordCostsItsObject(t *testing.T) {
	for name, meet := range map[string]func(*tieredRig){
		"lookup": func(r *tieredRig) { r.expect(get("/a"), Miss) },
		"lurker": func(r *tieredRig) {
			r.ban("req.url == /other")
			pass(2 * time.Minute)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulateHeadless(t, func(t *testing.T, r *tieredRig) {
				r.tier.setRecord(r.find("example.com", "/a")[0].location.Load(), nil)
				meet(r)
				equal(t, "objects, lost ones and pending bans", [...]int64{r.Stats().Objects, r.TierStats().Lost, r.pending()}, [...]int64{1, 1, 0})
			})
		})
	}
}

func TestWhatReadsNoHead(t *testing.T) {
	for name, remove := range map[string]func(*tieredRig){
		"purge of keys": func(r *tieredRig) {
			equal(r.t, "purged", r.Purge(keyOf("/a"), Source{})+r.Purge(keyOf("/b"), Source{}), 2)
		},
		"purge of a tag":    func(r *tieredRig) { equal(r.t, "purged", r.PurgeTags([]string{"both"}, false, Source{}), 2) },
		"ban of everything": func(r *tieredRig) { r.ban("obj.status != 0") },
		"ban on a time":     func(r *tieredRig) { r.ban("obj.ttl > 1s") },
		"expiry":            func(*tieredRig) { pass(3 * time.Hour) },
		"soft purge, no keep": func(r *tieredRig) {
			r.SoftPurge(keyOf("/a"), 0, 0, 0, Source{})
			r.SoftPurge(keyOf("/b"), 0, 0, 0, Source{})
		},
		"ban, at once": func(r *tieredRig) {
			count, err := r.BanNow(context.Background(), r.expr("obj.status != 0"), false, Source{})
			r.must(err)
			equal(r.t, "count", count, Count{Objects: 2})
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulateHeadless(t, func(t *testing.T, r *tieredRig) {
				remove(r)
				pass(2 * time.Minute)
				equal(t, "objects, bytes and records", [...]int64{r.Stats().Objects, r.store.Used(), int64(len(r.tier.current().records))}, [3]int64{})
				equal(t, "heads read", r.tier.recordReads, 0)
			})
		})
	}
}

func TestLookupReadsOnlyTheHeadOfItsVariant(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		const variants = 3 * maxChained
		for i := range variants {
			q, response := get("/page", "Lang", strconv.Itoa(i)), r.response()
			response.Vary, response.Request = "Lang", q.Request
			r.complete(r.lookup(q, Miss).Fill, response, strconv.Itoa(i))
		}
		r.dropHeads(always)
		r.expect(get("/page", "Lang", "none"), Miss)
		for range 2 {
			for i := range variants {
				equal(t, "body", r.expect(get("/page", "Lang", strconv.Itoa(i)), Hit), strconv.Itoa(i))
			}
		}
		equal(t, "heads read", r.tier.recordReads, variants)
	})
}

func TestHeadlessObjectsFollowTheTagHeaders(t *testing.T) {
	for _, answers := range []bool{true, false} {
		simulateHeadless(t, func(_ *testing.T, r *tieredRig) {
			r.tier.answerRecords(answers)
			r.configure(func(c *Config) { c.TagHeaders = []string{"X-Groups"} })
			r.tier.answerRecords(true)
			r.PurgeTags([]string{"first"}, false, Source{})
			r.expect(get("/a"), Miss)
			r.expect(get("/b"), map[bool]Outcome{true: Hit, false: Miss}[answers])
		})
	}
}

func TestPurgeWaitsOnlySoLongForHeads(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		const objects = 4 * recordsAtOnce
		for i := range objects {
			r.put("/"+strconv.Itoa(i), "xkey", "all")
		}
		r.dropHeads(always)
		r.ban("req.url == /0")
		r.tier.beforeRecords = func() { time.Sleep(purgePatience) }
		began := time.Now()
		equal(t, "purged", r.PurgeTags([]string{"all"}, false, Source{}), objects-1)
		equal(t, "waited", time.Since(began), purgePatience)
	})
}

func TestObjectInvalidatedWhileItsHeadIsReadIsNotServed(t *testing.T) {
	for name, invalidation := range ofPageA {
		t.Run(name, func(t *testing.T) {
			simulateHeadless(t, func(t *testing.T, r *tieredRig) {
				slow, first := make(chan struct{}), atomic.Bool{}
				r.tier.beforeRecords = func() {
					if first.CompareAndSwap(false, true) {
						<-slow
					}
				}
				lookup := r.wait(get("/a", "X-Page", "a"))
				invalidation.issue(r.rig)
				close(slow)
				found := <-lookup
				equal(t, "outcome", found.Outcome, invalidation.want)
				found.Body.Close()
				found.Fill.Close()
			})
		})
	}
}

func TestPurgeThatReadsHeadsLeavesNothingToRevalidate(t *testing.T) {
	for _, name := range []string{"purge", "tag purge"} {
		t.Run(name, func(t *testing.T) {
			simulateHeadless(t, func(t *testing.T, r *tieredRig) {
				r.SoftPurge(keyOf("/a"), 0, 0, -1, Source{})
				r.ban("req.url == /other")
				slow, first := make(chan struct{}), atomic.Bool{}
				r.tier.beforeRecords = func() {
					if first.CompareAndSwap(false, true) {
						<-slow
					}
				}
				var purge sync.WaitGroup
				purge.Go(func() { ofPageA[name].issue(r.rig) })
				synctest.Wait()
				found, response := r.lookup(get("/a"), Miss), r.response("xkey", "a")
				body := "new"
				if found.Stale != nil {
					body, response.Revalidated = "purged", true
				}
				close(slow)
				purge.Wait()
				r.complete(found.Fill, response, body)
				equal(t, "body", r.expect(get("/a"), Hit), "new")
			})
		})
	}
}

func TestHeadlessObjectsPassToASuccessor(t *testing.T) {
	simulateHeadless(t, func(t *testing.T, r *tieredRig) {
		r.put("/c", "xkey", "both")
		r.expect(get("/a"), Hit)
		r.save()
		r.dropHeads(always)
		r.tier.answerRecords(false) // The successor reads for itself.
		moving, next := transferTiered(t, r)
		found := next.lookup(get("/a"), Hit)
		equal(t, "body and hits", fmt.Sprint(next.read(found.Body), found.Hits), "/a2")
		equal(t, "purged before it was sent", next.PurgeTags([]string{"b"}, false, Source{}), 1)
		moving.finish()
		equal(t, "headless objects", next.TierStats().Headless, 1)
		equal(t, "purged afterwards", next.PurgeTags([]string{"both"}, false, Source{}), 2)
		next.save()
		equal(t, "records", len(next.tier.current().records), 0)
	})
}

func TestObjectsThatWereHitOutlastOtherHeadlessOnes(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		const popular = 100
		for i := range 12_000 {
			r.putSized("/"+strconv.Itoa(i), 10)
			if i%1000 == 999 {
				pass(time.Second)
				for n := range popular {
					r.expect(get("/"+strconv.Itoa(n*10)), Hit)
				}
				r.dropHeads(always)
			}
		}
		if s := r.Stats(); s.Evicted == 0 || s.Objects < 3500 {
			t.Errorf("%d objects were evicted, and %d are left", s.Evicted, s.Objects)
		}
	})
}

// madeUpTier has records that take no memory.
type madeUpTier struct {
	*memoryTier
	objects int
	record  func(i int) []byte
}

func (m madeUpTier) Inherited() int64 { return int64(m.objects) }

func (m madeUpTier) Records(_ context.Context, visit func(uint64, []byte)) error {
	for i := range m.objects {
		visit(uint64(i+1), m.record(i))
	}
	return nil
}

func TestMemoryPerHeadlessObject(t *testing.T) {
	const objects, allowed = 40_000, 250
	r := newRig(t)
	r.Attach(madeUpTier{newMemoryTier(), objects, func(i int) []byte {
		tags := fmt.Appendf(nil, "page_%d", i)
		for n := range 19 {
			tags = fmt.Appendf(tags, " product_%d", (i*7919+n*104_729)%2000)
		}
		response := r.response("xkey", string(tags), "X-Long", strings.Repeat("x", 500))
		o, _, _ := (&Fill{cache: r.Cache, key: keyOf(strconv.Itoa(i))}).newObject(response)
		o.chunked.Store(new(chunkedBody))
		return appendRecord(nil, o, 0)
	}})
	before := heapInUse()
	r.must(r.Restore(t.Context()))
	used, charged := (heapInUse()-before)/objects, (r.store.Used()+r.tags.size.Load())/objects
	equal(t, "objects", r.TierStats().Headless, objects)
	if used > allowed || used > charged || charged > allowed {
		t.Errorf("an object takes %d bytes, and is charged %d", used, charged)
	}
}

func TestDroppedHeadsLeaveNoGapsBetweenCores(t *testing.T) {
	pagesInUse := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapInuse)
	}
	cores, standIn := make([]*core, 100_000), new(Object)
	before := pagesInUse()
	for i := range cores {
		cores[i] = newObject(true).core
	}
	for _, e := range cores {
		e.object.Store(standIn)
	}
	if each := (pagesInUse() - before) / len(cores); int64(each) > coreOverhead {
		t.Errorf("a core keeps %d bytes of pages in use", each)
	}
	runtime.KeepAlive(cores)
}

// TestHeadsComeAndGoDuringConcurrentWork is TestCrashesDuringConcurrentWork while heads are dropped.
func TestHeadsComeAndGoDuringConcurrentWork(t *testing.T) {
	const pages, workers = 40, 4
	var versions, floors [pages]atomic.Int64
	tier := newMemoryTier()
	for run := range uint64(6) {
		tier.size = []int64{1 << 30, 16 << 10}[run%2]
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
					r.dropHeads(func() bool { return random.IntN(4) == 0 })
					tier.answerRecords(random.IntN(10) > 0)
				}
			})
		}
		group.Wait()
		r.tiering.Load().trim()
		next := tier.crash(float64(run%3) / 2)
		r.Close()
		equal(t, "bytes left", r.store.Used(), 0)
		tier = next
	}
}
