package cache

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// listing gives each ban's reference count, and C if it is completed or - if not.
func (r *rig) listing() string {
	var entries []string
	for e := range r.Bans() {
		flag := "-"
		if e.Expr == nil {
			flag = "C"
		}
		entries = append(entries, fmt.Sprint(e.Refs, flag))
	}
	return strings.Join(entries, " ")
}

func (r *rig) recordEvents() func() []string {
	var mu sync.Mutex
	var texts []string
	r.configure(func(c *Config) {
		c.Events = func(e Event) {
			mu.Lock()
			defer mu.Unlock()
			texts = append(texts, e.String())
		}
	})
	return func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(texts)
	}
}

type bannedLog []uint32

func (*bannedLog) WhileWaiting() (done func()) { return func() {} }

func (l *bannedLog) Banned(xid uint32) { *l = append(*l, xid) }

func TestLookupsMoveMarksAndCount(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/a")
		r.put("/b")
		r.ban("req.url == /a && obj.status == 200")
		equal(t, "list", r.listing(), "0- 2C")
		r.expect(get("/b"), Hit)
		r.expect(get("/b"), Hit)
		equal(t, "list", r.listing(), "1- 1C")
		q, log := get("/a"), new(bannedLog)
		q.Observer = log
		r.expect(q, Miss)
		pass(time.Second)
		equal(t, "list", r.listing(), "1-")
		s := r.Stats()
		equal(t, "tested, tests, killed, logged", [...]int64{s.LookupTested, s.LookupTests, s.LookupKilled, int64(len(*log))}, [...]int64{2, 2, 1, 1})
	})
}

func TestLurkerWaitsForAgeAndCanBeStopped(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		events := r.recordEvents()
		r.put("/a", "A", "1")
		r.put("/b", "A", "2")
		r.ban("obj.http.a == 1")
		pass(59 * time.Second)
		equal(t, "before", r.listing(), "0- 2C")
		pass(2 * time.Second)
		equal(t, "after", r.listing(), "1C")
		equal(t, "event", slices.Contains(events(), "0 banned by lurker"), true)

		r.configure(func(c *Config) { c.LurkerSleep = 0 })
		r.ban("obj.http.a == 2")
		pass(5 * time.Minute)
		equal(t, "stopped", r.listing(), "0- 1C")
		equal(t, "lag", r.Stats().LurkerLag, 4*time.Minute)
		r.configure(func(c *Config) { c.LurkerSleep = time.Millisecond })
		pass(time.Second)
		s := r.Stats()
		equal(t, "objects, killed, lag", [...]int64{s.Objects, s.LurkerKilled, int64(s.LurkerLag)}, [...]int64{0, 2, 0})
	})
}

func TestMarksStopAtARequestBan(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/a")
		r.put("/doomed", "A", "1")
		r.ban("obj.http.a == 0")
		r.ban("req.http.cookie ~ admin")
		r.put("/b")
		r.ban("obj.http.a == 1")
		pass(2 * time.Minute)
		equal(t, "list", r.listing(), "1C 0- 1C")
		r.expect(get("/a", "Cookie", "admin"), Miss)
		pass(time.Second)
		equal(t, "list", r.listing(), "1C")
	})
}

func TestURLBansDrain(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/a")
		r.put("/b")
		r.put("/c")
		r.ban("req.url ~ ^/a && req.http.host == example.com")
		pass(2 * time.Minute)
		equal(t, "list", r.listing(), "2C")
		r.expect(get("/b"), Hit)

		// The ban is gone, so another URL with the same key cannot be vouched for.
		alias := get("/a")
		alias.Key = keyOf("/c")
		r.expect(alias, Miss)
	})
}

func TestURLBansWaitForObjectsWithACustomHash(t *testing.T) {
	for _, inFlight := range []bool{false, true} {
		simulate(t, func(t *testing.T, r *rig) {
			q := get("/a")
			q.Key, q.HashedURL = keyOf("custom"), false
			f := r.lookup(q, Miss).Fill
			if !inFlight {
				r.complete(f, r.response(), "x")
			}
			r.ban("req.http.host == other.example")
			r.ban("req.url == /b")
			pass(2 * time.Minute)
			if inFlight {
				r.complete(f, r.response(), "x")
			}
			pass(2 * time.Minute)
			equal(t, "list", r.listing(), "0- 1C")
			q.Request = &request{"/b", list("Host", "example.com")}
			r.expect(q, Miss)
		})
	}
}

func TestCompatLeavesURLBansToLookups(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.configure(func(c *Config) { c.BanCompat = true })
		r.put("/a")
		r.ban("req.url == /a")
		r.ban("obj.status == 404")
		pass(2 * time.Minute)
		equal(t, "list", r.listing(), "0C 0- 1C")
		r.expect(get("/a"), Miss)
	})
}

func TestCutoff(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.configure(func(c *Config) { c.BanCutoff = 2 })
		for i := range 5 {
			r.put(fmt.Sprint("/", i))
			r.ban(fmt.Sprint("req.http.a == ", i))
		}
		pass(time.Second)
		equal(t, "while the bans are young", r.Stats().Objects, 5)
		pass(2 * time.Minute)
		equal(t, "list", r.listing(), "0- 1- 1-")
		equal(t, "cut off", r.Stats().LurkerKilledCutoff, 3)
	})
}

func TestWholeTagBansVisitOnlyTheirMatches(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		events := r.recordEvents()
		r.configure(func(c *Config) { c.LurkerAge = 0 })
		for i := range smallCache + 1000 {
			r.put(fmt.Sprint("/", i), "X-Magento-Tags", fmt.Sprint("store,cat_p_", i))
		}
		r.ban("obj.http.X-Magento-Tags ~ ((^|,)cat_p_1(,|$))|((^|,)cat_p_22(,|$))")
		pass(time.Second)
		s := r.Stats()
		equal(t, "tested, killed, pending", [...]int64{s.LurkerTested, s.LurkerKilled, r.pending()}, [...]int64{2, 2, 0})
		pass(2 * idleRound)
		equal(t, "listed once idle", r.Stats().Bans.Listed, 1)

		r.ban("obj.status != 0")
		pass(time.Second)
		equal(t, "bytes", r.store.Used(), 0)
		equal(t, "event", slices.Contains(events(), Event{Kind: Emptied}.String()), true)
	})
}

func TestListLevelsOffUnderAFlowOfBans(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.configure(func(c *Config) { c.LurkerAge, c.LurkerHoldoff = time.Second, 100*time.Millisecond })
		for i := range 50 {
			r.put(fmt.Sprint("/", i))
		}
		for i := range 5000 {
			r.ban(fmt.Sprint("req.url == /other/", i))
			time.Sleep(time.Millisecond)
			if listed := r.bans.Stats().Listed; listed > 1200 {
				t.Fatalf("%d bans listed after %d", listed, i)
			}
		}
		equal(t, "objects", r.Stats().Objects, 50)
	})
}

func TestCloseInterruptsABatch(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		for i := range 50 {
			r.put(fmt.Sprint("/", i))
		}
		r.configure(func(c *Config) { c.Events = func(Event) { r.stop() } })
		r.ban("obj.status == 200")
		pass(2 * time.Minute)
		equal(t, "objects visited", r.Stats().LurkerKilled, 1)
	})
}

func TestBacklogIsSweptWithoutCredit(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.configure(func(c *Config) { c.LurkerAge = time.Second })
		r.put("/a")
		pass(time.Second)
		r.lurker.credit = -time.Hour
		r.ban("obj.status == 200")
		pass(time.Minute)
		equal(t, "objects while the lurker is in debt", r.objectCount(), 1)
		for n := range smallCache {
			r.ban(fmt.Sprint("obj.http.X == ", n))
		}
		pass(time.Second / 2)
		equal(t, "objects before the backlog is old enough", r.objectCount(), 1)
		pass(time.Second)
		equal(t, "objects", r.objectCount(), 0)
	})
}
