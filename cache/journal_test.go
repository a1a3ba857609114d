package cache

import (
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestErrorPageLeavesWhatItStandsInFor(t *testing.T) {
	for name, failure := range map[string]struct {
		age, ttl   time.Duration
		alwaysMiss bool
	}{
		"in the background":    {age: 90 * time.Minute},
		"kept for its waiters": {age: 90 * time.Minute, ttl: time.Second},
		"of a forced refresh":  {alwaysMiss: true},
	} {
		t.Run(name, func(t *testing.T) {
			simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
				r.put("/a")
				r.save()
				r = r.crash(t).restored()
				pass(failure.age)
				q := get("/a")
				q.AlwaysMiss, q.MaxGrace = failure.alwaysMiss, 0
				response := r.response()
				response.Status, response.Buffered, response.Failure = 503, true, true
				response.Lifetime = Lifetime{Origin: time.Now(), TTL: failure.ttl}
				r.complete(r.lookup(q, Miss).Fill, response, "error")
				pass(90*time.Minute - failure.age + 2*failure.ttl)

				equal(t, "body", r.expect(get("/a"), Grace), "/a")
				r.save()
				equal(t, "body after a crash", r.crash(t).restored().expect(get("/a"), Grace), "/a")
			})
		})
	}
}

func TestEveryKindOfResponseReplaces(t *testing.T) {
	for name, change := range map[string]func(*Response){
		"streamed":     func(*Response) {},
		"revalidated":  func(r *Response) { r.Buffered = true },
		"hit-for-miss": func(r *Response) { r.Kind = Uncacheable },
		"hit-for-pass": func(r *Response) { r.Kind = Pass },
		"without TTL":  func(r *Response) { r.Lifetime.TTL = 0 },
	} {
		t.Run(name, func(t *testing.T) {
			simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
				r.put("/a")
				r.save()
				r = r.crash(t).restored()
				pass(90 * time.Minute)
				found := r.lookup(get("/a"), Grace)
				found.Body.Close()
				response := r.response()
				change(response)
				r.complete(found.Fill, response, "new")
				r.crash(t).restored().expect(get("/a"), Miss)
			})
		})
	}
}

// In each case the cache is done with /a, and the tier does not know that yet.
func TestResponseWaitsForEveryKindOfRemoval(t *testing.T) {
	for name, remove := range map[string]func(*testing.T, *tieredRig) *tieredRig{
		"soft purge that leaves no time": func(_ *testing.T, r *tieredRig) *tieredRig {
			r.SoftPurge(keyOf("/a"), 0, 0, 0, Source{})
			pass(time.Millisecond)
			return r
		},
		"ban of everything before the restore": func(t *testing.T, r *tieredRig) *tieredRig {
			r = r.crash(t)
			r.Apply(BanEverything(Source{}))
			return r
		},
		"record that the restore discarded": func(t *testing.T, r *tieredRig) *tieredRig {
			r = r.crash(t)
			r.tier.horizon = time.Now().Add(90 * time.Minute)
			return r.restored()
		},
		"body that the tier gave up": func(_ *testing.T, r *tieredRig) *tieredRig {
			r.tier.capacity = 1
			r.tiering.Load().credit = -1 << 20 // so that it is not written again
			r.putSized("/b", 1)
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
				r.put("/a")
				r.save()
				r = remove(t, r)
				q := get("/a")
				q.AlwaysMiss = true
				f := r.lookup(q, Miss).Fill
				defer f.Close()
				r.begin(f, r.response())
				equal(t, "objects", len(r.crash(t).restored().find("example.com", "/a")), 0)
			})
		})
	}
}

func TestObjectReplacedDuringItsWriteIsNotFiled(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		slow := make(chan struct{})
		r.tier.beforeAppend = func() { <-slow }
		r.put("/a")
		synctest.Wait()
		q := get("/a")
		q.AlwaysMiss = true
		f := r.lookup(q, Miss).Fill
		defer f.Close()
		r.begin(f, r.response())
		close(slow)
		r.save()
		r.crash(t).restored().expect(get("/a"), Miss)
	})
}

func TestTrimSparesBansThatArriveMeanwhile(t *testing.T) {
	r := attach(t, newMemoryTier(), 0).restored()
	r.put("/a") // Only a request can decide these bans, so it keeps them pending.
	journal := r.tiering.Load()
	var group sync.WaitGroup
	var finished atomic.Bool
	group.Go(func() {
		defer finished.Store(true)
		for i := range 2000 {
			r.ban("req.http.X-Page == " + strconv.Itoa(i/2)) // Each duplicate leaves one to trim.
		}
	})
	// Calls must not overlap, so those of the cache are ended first.
	r.Close()
	for again := true; again; journal.trim() {
		again = !finished.Load()
	}
	group.Wait()
	equal(t, "entries", len(r.tier.current().journal), 1000)
}

func TestRecordKeepsWhatRequestsDependOn(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		r.put("/soft", "xkey", "soft")
		r.put("/public")
		r.put("/hashed")
		r.complete(r.lookup(get("/personal", "Cookie", "a"), Miss).Fill, r.response(), "mine")
		r.save()
		early := get("/soft")
		pass(time.Second)
		r.PurgeTags([]string{"soft"}, true, Source{})
		r.ban("req.url == /alias")
		pass(5 * time.Minute)
		r.save()
		equal(t, "entries", r.TierStats().Journal, 0)
		r = r.crash(t).restored()

		r.expect(early, Grace)
		// The ban is gone, and it spared the object only for the URL that it has.
		alias := get("/alias")
		alias.Key = keyOf("/hashed")
		r.expect(alias, Miss)

		r.configure(func(c *Config) { c.Refresh = true })
		r.SoftPurge(keyOf("/personal"), 0, -1, -1, Source{})
		r.SoftPurge(keyOf("/public"), 0, -1, -1, Source{})
		equal(t, "refreshes", r.nextReplay()+r.nextReplay(), "/public [[Host example.com]] true\n [] false\n")
	})
}

func TestTagPurgeKeepsItsHeaders(t *testing.T) {
	for name, next := range map[string]func(*testing.T, *tieredRig) *tieredRig{
		"same run": func(_ *testing.T, r *tieredRig) *tieredRig {
			r.Configure(DefaultConfig())
			return r
		},
		"next run": func(t *testing.T, r *tieredRig) *tieredRig { return r.crash(t) },
	} {
		t.Run(name, func(t *testing.T) {
			simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
				r.put("/a", "X-Groups", "news")
				r.put("/b", "X-Other", "news")
				r.save()
				r = r.crash(t)
				r.configure(func(c *Config) { c.TagHeaders = []string{"X-Sets", "X-Groups"} })
				r.PurgeTags([]string{"news"}, false, Source{Target: "X-Other"})
				r.must(r.Sync())
				r = next(t, r).restored()
				r.expect(get("/a"), Miss)
				r.expect(get("/b"), Hit)
			})
		})
	}
}

func TestClockThatSteppedBackRevivesNothingThatASoftBanEnded(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		response := r.response("xkey", "a")
		response.Lifetime.Grace, response.Lifetime.Keep = time.Second, 0
		r.complete(r.lookup(get("/a"), Miss).Fill, response, "/a")
		r.save()
		r.softBan(r.expr("obj.http.xkey == a"), Source{})
		r.must(r.Sync())
		r = r.crash(t)
		r.tier.horizon = time.Now().Add(2 * time.Second)
		r.restored().expect(get("/a"), Miss)
	})
}
