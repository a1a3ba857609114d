package cache

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"cached/memory"
)

// A transfer is an export and its import, between two caches of one test.
type transfer struct {
	from, to  *rig
	export    *Export
	imported  *Import
	line      *line
	refreshed []Key
	err       error // of the import, once that is done
}

// A line is the exporter's end of the connection. A frozen one takes nothing until its deadline.
type line struct {
	net.Conn
	frozen atomic.Bool
}

func (l *line) Write(p []byte) (int, error) {
	if l.frozen.Load() {
		time.Sleep(heartbeatInterval)
		return 0, os.ErrDeadlineExceeded
	}
	return l.Conn.Write(p)
}

// beginTransfer leaves the objects where they are. The successor is made once the export has begun.
func beginTransfer(from *rig, successor func() *rig, sameTier bool) *transfer {
	near, far := net.Pipe()
	t := &transfer{from: from, line: &line{Conn: near}}
	t.export = from.Export(t.line, func(key Key) { t.refreshed = append(t.refreshed, key) })
	from.t.Cleanup(t.export.Close)
	t.to = successor()
	t.to.Configure(*from.config.Load())
	var err error
	t.imported, err = t.to.Import(far, sameTier, func(_ int64, err error) { t.err = err })
	from.must(err)
	return t
}

func transferFrom(r *rig) *transfer {
	return beginTransfer(r, func() *rig { return newRig(r.t) }, false)
}

// transferTiered gives the successor the tier as it is left.
func transferTiered(t *testing.T, r *tieredRig) (*transfer, *tieredRig) {
	var next *tieredRig
	return beginTransfer(r.rig, func() *rig {
		next = attach(t, r.tier.crash(1), r.limit)
		return next.rig
	}, true), next
}

func (t *transfer) finish() *rig {
	t.from.must(errors.Join(t.export.SendObjects(func() {}), t.export.End()))
	<-t.imported.Done()
	t.from.must(t.err)
	t.export.Close()
	t.export.Clear()
	t.to.must(t.to.Restore(t.to.t.Context()))
	return t.to
}

// fail ends the importer as a crash would.
func (t *transfer) fail() *rig {
	t.to.Close()
	t.export.Close()
	t.export.Cancel()
	return t.from
}

func TestTransfersEqualModel(t *testing.T) {
	seen := make(map[Outcome]int)
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := &model{rig: newRig(t), Rand: rand.New(rand.NewPCG(seed, 1)), seen: seen}
				var tiered *tieredRig
				if seed%2 == 1 {
					tiered = attach(t, newMemoryTier(), 0).restored()
					m.rig = tiered.rig
				}
				m.configure(func(c *Config) { c.LurkerAge = time.Duration(seed%3) * time.Second })
				work := func() {
					for range m.IntN(80) {
						m.step()
						if seed%4 == 3 {
							m.dropHeads(func() bool { return m.lastXID%3 > 0 })
						}
					}
					for len(m.fetches) > 0 {
						m.land(0)
					}
				}
				for range 10 {
					work()
					var moving *transfer
					if tiered != nil {
						moving, tiered = transferTiered(t, tiered)
					} else {
						moving = transferFrom(m.rig)
					}
					m.rig = moving.to
					work()
					moving.finish()
					equal(t, "bytes left behind", moving.from.store.Used(), 0)
				}
				pass(4 * time.Hour)
				s := m.Stats()
				equal(t, "objects, bytes and bans at the end", [...]int64{s.Objects, m.store.Used(), s.Bans.Listed}, [...]int64{0, 0, 1})
			})
		})
	}
	if min(seen[Hit], seen[Grace], seen[Miss]) < 200 {
		t.Errorf("outcomes %v: the workload has lost its balance", seen)
	}
}

func TestTransferKeepsAllOfAnObject(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		sizes := []int{0, 1, 1000, maxInline, maxInline + 1, keptChunk, 3*keptChunk + 5}
		for _, size := range sizes {
			r.complete(r.lookup(get(strconv.Itoa(size)), Miss).Fill, r.response(), strings.Repeat("x", size))
		}
		q := get("/page", "Lang", "de", "Cookie", "id=1")
		response := r.response("Vary", "Lang, Cookie", "X-Long", strings.Repeat("x", 300))
		response.Vary, response.Request, response.Flags, response.XID, response.Status = "Lang, Cookie", q.Request, 5, 77, 203
		f := r.lookup(q, Miss).Fill
		r.begin(f, response)
		_, err := io.WriteString(f, "Seite")
		r.must(errors.Join(err, f.Finish([]byte("extra"))))
		f.Close()
		marker := r.response()
		marker.Kind = Pass
		r.complete(r.lookup(get("/pass"), Miss).Fill, marker, "")
		r.expect(q, Hit)
		describe := func(r *rig) string {
			o := r.find("example.com", "/page")[0]
			return fmt.Sprint(o.head, o.Status(), o.Flags(), o.XID(), string(o.Extra()), o.Lifetime(), o.Hits())
		}
		before, used := describe(r), r.store.Used()
		pass(time.Minute)

		r = transferFrom(r).finish()
		equal(t, "the object", describe(r), before)
		equal(t, "its body", r.expect(q, Hit), "Seite")
		r.expect(get("/page", "Lang", "de", "Cookie", "id=2"), Miss)
		r.expect(get("/pass"), HitForPass)
		for _, size := range sizes {
			equal(t, "length", len(r.expect(get(strconv.Itoa(size)), Hit)), size)
		}
		if now := r.store.Used(); now > used*101/100 || now < used*99/100 {
			t.Errorf("the objects are charged %d bytes, and were %d", now, used)
		}
	})
}

func TestFailedTransferLeavesWhatWasNotInvalidated(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		for _, url := range []string{"/kept", "/banned", "/purged", "/tagged", "/refreshed"} {
			r.put(url, "xkey", url)
		}
		moving := transferFrom(r)
		next := moving.to
		next.expect(get("/kept"), Hit)
		next.ban("req.url == /banned")
		equal(t, "purged before it was sent", next.Purge(get("/purged").Key, Source{}), 1)
		next.expect(get("/tagged"), Hit)
		equal(t, "purged after it was sent", next.PurgeTags([]string{"/tagged"}, false, Source{}), 1)
		forced := get("/refreshed")
		forced.AlwaysMiss = true
		next.complete(next.lookup(forced, Miss).Fill, next.response(), "new")

		r = moving.fail()
		r.expect(get("/kept"), Hit)
		for _, url := range []string{"/banned", "/purged", "/tagged", "/refreshed"} {
			r.expect(get(url), Miss)
		}
		transferFrom(r).finish().expect(get("/kept"), Hit)
	})
}

func TestExporterReportsForcedFetches(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		moving := transferFrom(r)
		r.put("/missed")
		forced := get("/refreshed")
		forced.AlwaysMiss = true
		r.complete(r.lookup(forced, Miss).Fill, r.response(), "new")
		equal(t, "keys", fmt.Sprint(moving.refreshed), fmt.Sprint([]Key{forced.Key}))
	})
}

func TestSilentExporterHoldsNobodyForLong(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.put("/page")
		moving := transferFrom(r)
		pass(3 * patienceBeats * heartbeatInterval) // Heartbeats keep an idle transfer alive.
		equal(t, "deserted", r.Deserted(), false)
		moving.line.frozen.Store(true)
		began := time.Now()
		moving.to.expect(get("/page"), Miss)
		equal(t, "a lookup's wait", time.Since(began), keyPatience)
		moving.to.ban("obj.status == 200")
		if waited := time.Since(began); waited > patienceBeats*heartbeatInterval || moving.err == nil {
			t.Errorf("a ban waited %v, and the import ended with %v", waited, moving.err)
		}
		equal(t, "deserted", r.Deserted(), true)
	})
}

func TestExportLetsGoAsItSends(t *testing.T) {
	r := newRig(t)
	body := strings.Repeat("x", 1<<20)
	for i := range 80 {
		r.complete(r.lookup(get(strconv.Itoa(i)), Miss).Fill, r.response(), body)
	}
	moving := transferFrom(r)
	var left []int64
	r.must(moving.export.SendObjects(func() { left = append(left, r.Stats().Objects) }))
	equal(t, "objects left at each step", fmt.Sprint(left), "[48 16]")
	r.must(moving.export.End())
	<-moving.imported.Done()
	equal(t, "objects that arrived", moving.to.Stats().Objects, 80)
}

func TestImportKeepsWithinASmallerStore(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		r.complete(r.lookup(get("/large"), Miss).Fill, r.response(), strings.Repeat("x", 2<<20))
		r.put("/small")
		r = beginTransfer(r, func() *rig {
			c := New(DefaultConfig())
			t.Cleanup(c.Close)
			return &rig{c, t, c.AddStore("other", memory.New(1<<20))}
		}, false).finish()
		r.expect(get("/large"), Miss)
		r.expect(get("/small"), Hit)
	})
}

func TestTransferWithATierWritesNothingTwice(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		bodies := make(map[string]string)
		for i := range 30 {
			url := fmt.Sprint("/page/", i)
			bodies[url] = r.putSized(url, 100<<10)
		}
		r.put("/softened")
		r.save()
		r.softBan(r.expr("req.url == /softened"), Source{})
		cold := r.TierStats().Cold
		moving, next := transferTiered(t, r)
		moving.finish()
		equal(t, "cold objects", next.TierStats().Cold, cold)
		equal(t, "objects", next.Stats().Objects, 31)
		pass(10 * time.Minute) // The ban completes, and leaves the journal.
		next.save()
		equal(t, "bodies written", next.tier.appends, 0)

		for _, r := range []*tieredRig{next, attach(t, next.tier.crash(0), r.limit).restored()} {
			for url, body := range bodies {
				equal(t, url, r.expect(get(url), Hit) == body, true)
			}
			r.expect(get("/softened"), Grace)
		}
	})
}

func TestTransferToAnotherTierTrustsNoLocation(t *testing.T) {
	simulateTier(t, 1<<20, func(t *testing.T, r *tieredRig) {
		for i := range 30 {
			r.putSized(fmt.Sprint("/page/", i), 100<<10)
		}
		r.put("/banned", "Lang", "de")
		r.ban("req.http.lang == de")
		warm := r.Stats().Objects - r.TierStats().Cold
		next := attach(t, newMemoryTier(), r.limit)
		beginTransfer(r.rig, func() *rig { return next.rig }, false).finish()
		next.save()
		equal(t, "bodies written", int64(next.tier.appends), warm)
		next.crash(t).restored().expect(get("/banned", "Lang", "de"), Miss)
	})
}

func TestTierComesBackAfterAFailedTransfer(t *testing.T) {
	for _, sameTier := range []bool{true, false} {
		simulateTier(t, 0, func(t *testing.T, r *tieredRig) {
			for _, url := range []string{"/kept", "/replaced", "/softened", "/banned", "/banned later"} {
				r.put(url, "xkey", url)
			}
			r.save()
			moving, next := transferTiered(t, r)
			forced := get("/replaced")
			forced.AlwaysMiss = true
			next.complete(next.lookup(forced, Miss).Fill, next.response(), "new")
			next.PurgeTags([]string{"/softened"}, true, Source{})
			next.ban("req.url == /banned")
			next.save()
			moving.fail()

			r.tier = next.tier.crash(0)
			r.Reattach(r.tier, sameTier)
			r.expect(get("/kept"), map[bool]Outcome{true: Hit, false: Miss}[sameTier])
			r.restored().ban("req.url ~ later")
			pass(10 * time.Minute) // The journal empties.
			r.save()
			equal(t, "objects", r.Stats().Objects, 3)
			for _, r := range []*tieredRig{r, attach(t, r.tier.crash(0), 0).restored()} {
				equal(t, "kept", r.expect(get("/kept"), Hit), "/kept")
				equal(t, "replaced", r.expect(get("/replaced"), Hit), "new")
				r.expect(get("/softened"), Grace)
				r.expect(get("/banned"), Miss)
				r.expect(get("/banned later"), Miss)
			}
		})
	}
}
