package cache

import (
	"io"
	"testing"
	"time"
)

func forced(q *Query) *Query {
	q.AlwaysMiss = true
	return q
}

func TestWhatWasReplacedStaysGone(t *testing.T) {
	for name, story := range map[string]func(*rig){
		"the replacement is banned": func(r *rig) {
			r.complete(r.lookup(forced(get("/")), Miss).Fill, r.response("xkey", "new"), "new")
			r.ban("obj.http.xkey == new")
		},
		"it is banned on its way": func(r *rig) {
			f := r.lookup(forced(get("/")), Miss).Fill
			r.ban("obj.http.xkey == new")
			r.complete(f, r.response("xkey", "new"), "new")
		},
		"it is purged while it streams, and breaks off": func(r *rig) {
			f := r.lookup(forced(get("/")), Miss).Fill
			r.begin(f, r.response("xkey", "new"))
			r.PurgeTags([]string{"new"}, false, Source{})
			r.expect(get("/"), Miss)
			f.Close()
		},
		"it expires first": func(r *rig) {
			response := r.response()
			response.Lifetime = Lifetime{Origin: time.Now(), TTL: time.Second}
			r.complete(r.lookup(forced(get("/")), Miss).Fill, response, "new")
			pass(2 * time.Second)
		},
		"an earlier fetch ends after it is gone": func(r *rig) {
			slow := r.lookup(forced(get("/")), Miss).Fill
			r.complete(r.lookup(forced(get("/")), Miss).Fill, r.response("xkey", "new"), "new")
			r.PurgeTags([]string{"new"}, false, Source{})
			r.complete(slow, r.response(), "old")
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(_ *testing.T, r *rig) {
				r.put("/")
				story(r)
				r.expect(get("/"), Miss)
			})
		})
	}
}

func TestAnEarlierFetchSparesItsSuccessor(t *testing.T) {
	simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
		slow := r.lookup(get("/"), Miss).Fill
		r.Purge(keyOf("/"), Source{})
		r.complete(r.lookup(get("/"), Miss).Fill, r.response(), "new")
		r.save()
		r.complete(slow, r.response(), "old")
		equal(t, "body", r.expect(get("/"), Hit), "new")
		equal(t, "body after a crash", r.crash(t).restored().expect(get("/"), Hit), "new")
	})
}

func TestOnlyAForcedFetchReplacesTheOtherScheme(t *testing.T) {
	r := newRig(t)
	plain, secure := get("/", SchemeField, "http"), get("/", SchemeField, "https")
	r.putVariant(secure, SchemeField, "page")
	plain.IgnoreVary = true
	r.putVariant(plain, SchemeField, "redirect")
	equal(t, "body", r.expect(secure, Hit), "page")
	r.putVariant(forced(plain), SchemeField, "redirect")
	r.expect(secure, Miss)
}

func TestAFailureLeavesAPageThatCanBeServed(t *testing.T) {
	for _, kind := range []Kind{Cacheable, Uncacheable, Pass} {
		simulate(t, func(t *testing.T, r *rig) {
			r.put("/")
			for _, outcome := range []Outcome{Hit, Grace} {
				response := r.response()
				response.Kind, response.Failure = kind, true
				r.complete(r.lookup(forced(get("/")), Miss).Fill, response, "error")
				equal(t, "body", r.expect(get("/"), outcome), "/")
				pass(90 * time.Minute)
			}
		})
	}
}

func TestFallBack(t *testing.T) {
	for name, c := range map[string]struct {
		age, allowance time.Duration
		distrust       bool
		meanwhile      string // a ban
		served         bool
	}{
		"within the allowance":        {age: 150 * time.Minute, allowance: 2 * time.Hour, served: true},
		"beyond it":                   {age: 150 * time.Minute, allowance: time.Hour},
		"banned meanwhile":            {age: 150 * time.Minute, allowance: 2 * time.Hour, meanwhile: "req.http.Host ~ example"},
		"distrusted and fresh":        {distrust: true, served: true},
		"distrusted and in grace":     {age: 90 * time.Minute, distrust: true, served: true},
		"distrusted and out of grace": {age: 150 * time.Minute, distrust: true},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, r *rig) {
				r.put("/")
				pass(c.age)
				config := *r.config.Load()
				config.Distrust = func() bool { return c.distrust }
				r.Configure(config)
				f := r.lookup(get("/"), Miss).Fill
				equal(t, "suspect", f.StaleSuspect(), c.distrust)
				waiter := r.wait(get("/"))
				if c.meanwhile != "" {
					r.ban(c.meanwhile)
				}
				found, served := f.FallBack(get("/"), c.allowance)
				equal(t, "served", served, c.served)
				f.Close()
				second := <-waiter
				if second.Fill != nil {
					second.Fill.Close()
				}
				bodies, err := io.ReadAll(io.MultiReader(&found.Body, &second.Body))
				r.must(err)
				equal(t, "both got the page", string(bodies) == "//", c.served)
			})
		})
	}
}

func TestAnAgeBanCountsFromTheStartOfAFetch(t *testing.T) {
	for expression, want := range map[string]Outcome{
		"obj.age >= 0s": Miss, "obj.age > 4s": Miss, "obj.age < 1s": Miss, "obj.last_hit > 0s": Miss, "obj.ttl <= 1h": Miss,
		"obj.age > 6s": Hit, "obj.ttl < 59m": Hit,
	} {
		simulate(t, func(_ *testing.T, r *rig) {
			f := r.lookup(get("/"+expression), Miss).Fill
			pass(5 * time.Second)
			r.ban(expression)
			pass(5 * time.Second)
			r.complete(f, r.response(), "old")
			r.expect(get("/"+expression), want)
		})
	}
}
