package cache

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cached/memory"
)

func newLimitedRig(t *testing.T, limit int64) *rig {
	c := New(DefaultConfig())
	t.Cleanup(c.Close)
	return &rig{c, t, c.AddStore("s0", memory.New(limit))}
}

func TestObjectsMakeRoomForBans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 1 << 20
		r := newLimitedRig(t, limit)
		for i := range 300 {
			r.put(fmt.Sprint("/", i), "Padding", strings.Repeat("x", 4000))
		}
		for i := range 500 {
			r.ban(fmt.Sprint("req.http.cookie == ", i))
		}
		pass(time.Minute)
		s := r.Stats().Bans
		if s.Collapses > 0 || s.Memory < limit/8 || r.store.Used()+s.Memory > limit {
			t.Errorf("objects take %d bytes of %d, beside %+v", r.store.Used(), limit, s)
		}
		pass(4 * time.Hour)
		equal(t, "free, but for the last ban", r.store.Free(), limit-r.Stats().Bans.Memory)
		equal(t, "bans", r.Stats().Bans.Listed, 1)
	})
}

func TestBansThatCannotDrainCollapse(t *testing.T) {
	for _, lurkerSleep := range []time.Duration{0, time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			const limit = 256 << 10
			r := newLimitedRig(t, limit)
			r.configure(func(c *Config) { c.LurkerSleep = lurkerSleep })
			events := r.recordEvents()
			r.put("/idle")
			fill := r.lookup(get("/slow"), Miss).Fill
			r.ban("req.url == /slow")
			waiter := r.wait(get("/slow"))
			for i := 0; r.Stats().Bans.Collapses == 0; i++ {
				r.ban(fmt.Sprint("req.http.cookie == ", i))
				if memory := r.Stats().Bans.Memory; memory > limit/2 {
					t.Fatalf("bans take %d bytes of %d", memory, limit)
				}
			}
			pass(time.Second)
			equal(t, "objects", r.Stats().Objects, 0)
			equal(t, "logged", slices.Contains(events(), Event{Kind: BansCollapsed}.String()), true)

			r.complete(fill, r.response(), "old")
			result := <-waiter
			if result.Outcome != Miss {
				t.Fatal("a waiter got a response that was banned before it arrived")
			}
			r.complete(result.Fill, r.response(), "new")
			equal(t, "body", r.expect(get("/slow"), Hit), "new")
		})
	}
}

func TestASmallStoreDrainsAFlowOfBansEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newLimitedRig(t, 1<<20)
		r.put("/idle", "xkey", "idle")
		for i := range 10_000 {
			r.ban(fmt.Sprint("obj.http.xkey == ", i))
			pass(time.Millisecond)
		}
		equal(t, "collapses", r.Stats().Bans.Collapses, 0)
		r.expect(get("/idle"), Hit)
	})
}

func TestAStalledFetchCostsOnlyItsOwnResponse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newLimitedRig(t, 1<<20)
		r.put("/idle", "xkey", "idle")
		stalled := r.lookup(get("/slow"), Miss).Fill
		for i := range 5000 {
			r.ban(fmt.Sprint("obj.http.xkey == ", i))
			pass(time.Millisecond)
		}
		equal(t, "collapses", r.Stats().Bans.Collapses, 0)
		r.expect(get("/idle"), Hit)
		r.complete(stalled, r.response("xkey", "7"), "banned by what has left the list")
		r.expect(get("/slow"), Miss)
	})
}

func TestNoBanIsLostAmongCollapses(t *testing.T) {
	r := newLimitedRig(t, 32<<10)
	r.configure(func(c *Config) { c.LurkerHoldoff = 0 })
	var clients sync.WaitGroup
	for client := range 4 {
		clients.Go(func() {
			url := fmt.Sprint("/", client)
			for round := range 1000 {
				result, err := r.Lookup(t.Context(), get(url, "Round", fmt.Sprint(round)))
				if err != nil || result.Outcome != Miss {
					t.Errorf("%s, round %d: outcome %d, error %v", url, round, result.Outcome, err)
					return
				}
				r.complete(result.Fill, r.response(), "body")
				r.ban(fmt.Sprint("req.url == ", url, " && req.http.round == ", round+1))
				for i := range round % 16 {
					r.ban(fmt.Sprint("req.http.cookie == ", client, "-", i))
				}
			}
		})
	}
	clients.Wait()
	if r.Stats().Bans.Collapses == 0 {
		t.Error("the list never collapsed")
	}
}
