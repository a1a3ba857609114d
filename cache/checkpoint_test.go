package cache

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
)

const smallTier = 64 << 10

// simulateSmallTier starts with /a and /b in a tier whose journal is soon full.
func simulateSmallTier(t *testing.T, test func(*testing.T, *tieredRig)) {
	synctest.Test(t, func(t *testing.T) {
		tier := newMemoryTier()
		tier.size = smallTier
		r := attach(t, tier, 0).restored()
		r.put("/a", "xkey", "a")
		r.put("/b", "xkey", "b")
		r.save()
		test(t, r)
	})
}

// flood adds bans that match nothing, and that would take more than the whole tier.
func (r *tieredRig) flood(field string) {
	for i := range 100 {
		r.ban(fmt.Sprintf("%s == %d%s", field, i, strings.Repeat("x", smallTier/64)))
		r.must(r.Sync())
		r.expectJournalWithin(smallTier / 4)
	}
	synctest.Wait() // A summary that a checkpoint wrote later would cover later objects too.
}

func (r *tieredRig) expectJournalWithin(limit int) {
	r.t.Helper()
	var size int
	for _, entry := range r.tier.current().journal {
		size += len(entry)
	}
	if size > limit {
		r.t.Fatalf("the journal has %d bytes", size)
	}
}

func TestHarmlessBansCostNoObjects(t *testing.T) {
	for name, flood := range map[string]func(*testing.T, *tieredRig) *tieredRig{
		"on objects":  func(_ *testing.T, r *tieredRig) *tieredRig { r.flood("obj.http.xkey"); return r },
		"on the URL":  func(_ *testing.T, r *tieredRig) *tieredRig { r.flood("req.url"); return r },
		"on a header": func(_ *testing.T, r *tieredRig) *tieredRig { r.flood("req.http.X-Rare"); return r },
		"one larger than the tier": func(_ *testing.T, r *tieredRig) *tieredRig {
			r.ban("obj.http.xkey == " + strings.Repeat("x", 2*smallTier))
			r.expectJournalWithin(smallTier / 4)
			return r
		},
		"during a slow fetch": func(_ *testing.T, r *tieredRig) *tieredRig {
			defer r.lookup(get("/slow"), Miss).Fill.Close()
			r.flood("obj.http.xkey")
			return r
		},
		"without the lurker": func(_ *testing.T, r *tieredRig) *tieredRig {
			r.configure(func(c *Config) { c.LurkerSleep = 0 })
			r.flood("obj.http.xkey")
			return r
		},
		"behind one that needs a request": func(_ *testing.T, r *tieredRig) *tieredRig {
			r.ban("req.http.X-Rare != common")
			r.flood("obj.http.xkey")
			return r
		},
		"before the restore": func(t *testing.T, r *tieredRig) *tieredRig {
			r = r.crash(t)
			r.flood("obj.http.xkey")
			return r.restored()
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulateSmallTier(t, func(t *testing.T, r *tieredRig) {
				r.ban("obj.http.xkey == a")
				r.must(r.Sync())
				r = flood(t, r)
				r.must(r.Sync())
				r = r.crash(t).restored()
				var fields []string
				if strings.HasPrefix(name, "behind") {
					fields = []string{"X-Rare", "common"}
				}
				r.expect(get("/a", fields...), Miss)
				r.expect(get("/b", fields...), Hit)
			})
		})
	}
}

func TestBansThatNeedARequestOutlastCheckpoints(t *testing.T) {
	for _, flooded := range []string{"obj.http.xkey", "req.http.X-Page", "req.http.X-Other"} {
		for _, expression := range []string{"req.http.X-Page == a", "req.http.X-Page != b", "req.url == /unhashed"} {
			t.Run(flooded+" after "+expression, func(t *testing.T) {
				simulateSmallTier(t, func(t *testing.T, r *tieredRig) {
					q := get("/unhashed", "X-Page", "a")
					q.HashedURL = false
					r.complete(r.lookup(q, Miss).Fill, r.response(), "old")
					r.save()
					r.ban(expression)
					r.flood(flooded)
					r.put("/later")
					r.save()
					r = r.crash(t).restored()
					r.expect(q, Miss)
					r.expect(get("/later", "X-Page", "a"), Hit)
				})
			})
		}
	}
}

func TestObjectThatIsFiledAfterACheckpointFacesItsBans(t *testing.T) {
	for _, hashed := range []bool{true, false} {
		simulateSmallTier(t, func(t *testing.T, r *tieredRig) {
			slow := make(chan struct{})
			r.tier.beforeAppend = func() { <-slow }
			q := get("/late")
			q.HashedURL = hashed
			r.complete(r.lookup(q, Miss).Fill, r.response(), "old")
			r.ban("req.url == /late")
			r.flood("obj.http.xkey")
			close(slow)
			r.save()
			r.crash(t).restored().expect(q, Miss)
		})
	}
}

func TestJournalIsBoundedWhileNothingIsRestored(t *testing.T) {
	simulateSmallTier(t, func(t *testing.T, r *tieredRig) {
		r = r.crash(t)
		r.Purge(keyOf("/a"), Source{})
		for i := range 1000 {
			r.PurgeTags([]string{fmt.Sprint("tag", i)}, false, Source{})
			r.ban(fmt.Sprint("obj.http.xkey == tag", i))
			synctest.Wait()
		}
		r.expectJournalWithin(smallTier / 4)
		r.must(r.Sync())
		next := attach(t, r.tier.crash(0), 0)
		r.restored().expect(get("/a"), Miss)
		next.restored().expect(get("/a"), Miss)
	})
}
