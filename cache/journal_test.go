package cache

import (
	"testing"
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
				response.Status, response.Buffered = 503, true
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
				response.Replaces = found.Stale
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
				equal(t, "objects", len(r.crash(t).restored().Find("example.com", "/a")), 0)
			})
		})
	}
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
