package programs_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"cached/internal/test/rig"
)

// A shop has pages that each show one of twenty products, as its database's replica has it.
type shop struct {
	t       *testing.T
	address string

	mu      sync.Mutex
	changes [products][]time.Time // when each reaches the replica
}

const products, shopPages = 20, 100

func newShop(t *testing.T) *shop {
	s := &shop{t: t}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		page, _ := strconv.Atoi(strings.TrimPrefix(r.URL.Path, "/page/"))
		w.Header().Set("Cache-Control", "max-age=86400")
		w.Header().Set("Surrogate-Key", fmt.Sprintf("all section-%d product-%d page-%d", page%3, page%products, page))
		fmt.Fprint(w, s.version(page, time.Now()))
	}))
	t.Cleanup(origin.Close)
	s.address = origin.Listener.Addr().String()
	return s
}

func (s *shop) change(product int, lag time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changes[product] = append(s.changes[product], time.Now().Add(lag))
}

func (s *shop) version(page int, at time.Time) (version int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, arrival := range s.changes[page%products] {
		if !arrival.After(at) {
			version++
		}
	}
	return version
}

// A front is a daemon before a shop.
type front struct {
	*rig.Daemon
	*shop
	dir     string
	install func(program string) error
}

func (s *shop) startFront(name string, onDisk bool, flags ...string) *front {
	f := &front{shop: s, dir: s.t.TempDir()}
	if onDisk {
		flags = append(flags, "-s", "disk,"+filepath.Join(f.dir, "store")+",64m")
	}
	var err error
	f.Daemon, err = rig.NewDaemon(rig.Tested.Path(s.t, "cached"), f.dir, append(flags, "-b", s.address, "-i", name, "-l", "1m")...)
	check(s.t, err)
	f.install, err = f.Upgradable(f.dir)
	check(s.t, err)
	f.EndWith(s.t, name)
	check(s.t, f.Serve(s.t.Context()))
	return f
}

func (s *shop) startCluster() []*front {
	nats := rig.TestNATS(s.t, "nats")
	check(s.t, nats.Start(s.t.Context()))
	flag := "--cluster=" + rig.ClusterFlag(nats.Address)
	return []*front{s.startFront("a", false, flag), s.startFront("b", true, flag)}
}

func (f *front) run(command string) string {
	f.t.Helper()
	reply, err := f.Run(f.t.Context(), strings.Fields(command)...)
	check(f.t, err)
	return reply
}

// await repeats a command until its reply matches a pattern.
func (f *front) await(command, pattern string) {
	f.t.Helper()
	check(f.t, f.Await(f.t.Context(), func() error {
		if reply, err := f.Run(f.t.Context(), strings.Fields(command)...); err != nil || !regexp.MustCompile("(?ms)"+pattern).MatchString(reply) {
			return fmt.Errorf("%s: got %q (%w), want %q", command, reply, err, pattern)
		}
		return nil
	}))
}

// visit asks for every so many pages, and returns how many lack a change that has been made.
func (f *front) visit(step int) (old int) {
	f.t.Helper()
	for page := 0; page < shopPages; page += step {
		body, err := rig.Get(nil, fmt.Sprintf("http://%s/page/%d", f.Address, page))
		check(f.t, err)
		if string(body) != strconv.Itoa(f.version(page, time.Now().Add(time.Hour))) {
			old++
		}
	}
	return old
}

func TestAuditNamesTheForgottenTag(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	fronts := s.startCluster()
	a, b := fronts[0], fronts[1]
	for _, f := range fronts {
		f.visit(1)
		f.run("param.set refill_rate 1000")
	}
	for product := range products {
		s.change(product, 0)
		if product != 7 {
			a.run(fmt.Sprint("tag.purge --refill product-", product))
		}
	}
	b.await("refill.list -j", `^    "total": 190,\s+"left": 0,\s+"fetched": 190,`)

	a.run("cache.audit --rate 1000")
	const report = `\AAudit: done, [^\n]* 1000 fetches.*^Stale: 10 of 200 compared \(5.0%\).* Tag\n10 +10 +product-7\n\n.*^5 +100 +\S+/page/\*\n\n.*`
	b.await("cache.audit.report", report+`^b +done +100 +100 +5\na +done +100 +100 +5\n\z`)
	a.await("cache.audit.report --local", `^Stale: 5 of 100 .* Tag\n5 +5 +product-7\n\n`)
	for _, f := range fronts {
		if metrics, err := f.Monitor("/metrics"); !strings.Contains(string(metrics), "\ncached_audit_stale_share 0.05\n") || f.visit(1) != 5 {
			t.Errorf("the gauge is wrong (%v), or the audit has changed the cache", err)
		}
	}
}

func TestAuditDoesNotWaitForAnother(t *testing.T) {
	t.Parallel()
	fronts := newShop(t).startCluster()
	a, b := fronts[0], fronts[1]
	b.visit(products)
	b.run("cache.audit --local --rate 0.001")
	a.await("cache.audit.report", `^Audit: running`)
	began := time.Now()
	if reply := a.run("cache.audit --wait 50s"); !strings.Contains(reply, "Without b: an audit is under way") || time.Since(began) >= 50*time.Second {
		t.Errorf("after %v: %s", time.Since(began), reply)
	}
}

func TestUpgradeKeepsHoldsThatCouldNotBeSaved(t *testing.T) {
	t.Parallel()
	f := newShop(t).startFront("a", false)
	state := filepath.Join(f.WorkDir, "_.state")
	if _, err := os.Stat(state); err != nil {
		t.Skip("the state directory is elsewhere:", err)
	}
	check(t, os.WriteFile(filepath.Join(state, "holds"), nil, 0o600)) // in the way of the directory
	f.run("tag.purge --hold 1h product-1")
	f.run("upgrade")
	f.await("hold.list", `product-1\n1 of 1 hold`)
}

func TestHoldOutlastsALaggingReplica(t *testing.T) {
	t.Parallel()
	for name, interrupt := range map[string]func(*front){
		"undisturbed": func(*front) {},
		"upgrade":     func(f *front) { f.run("upgrade") },
		"crash": func(f *front) {
			f.Kill()
			check(f.t, f.Serve(f.t.Context()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShop(t)
			fronts := s.startCluster()
			for _, f := range fronts {
				f.visit(products)
			}
			s.change(0, 2*time.Second)
			fronts[0].run("tag.purge --hold 3s product-0")
			for _, f := range fronts {
				f.await("ban.log", `product-0 \(hold 3s\)`)
				f.visit(products)
			}
			for _, f := range fronts {
				interrupt(f)
				f.visit(products)
			}
			for _, f := range fronts {
				f.await("hold.list", `^0 of 0 holds`)
				if old := f.visit(products); old > 0 {
					t.Errorf("%d old pages are left", old)
				}
			}
		})
	}
}

func TestChoresOutlastRestartsAndUpgrades(t *testing.T) {
	t.Parallel()
	for _, onDisk := range []bool{false, true} {
		t.Run(fmt.Sprint("disk=", onDisk), func(t *testing.T) {
			t.Parallel()
			f := newShop(t).startFront("a", onDisk, "-p", "refill_rate=0")
			f.visit(1)
			f.run("tag.purge --refill product-1")
			f.run("tag.purge --refill --hold 1h product-2")
			f.run("cache.audit --rate 0.001")
			unchanged := func(audit string) {
				t.Helper()
				f.await("hold.list", `product-2\n1 of 1 hold`)
				f.await("refill.list", ` held +5 +5 .* running +5 +5 `)
				f.await("cache.audit.report", `\AAudit: `+audit+`.* of a sample of 90,`)
			}
			unchanged("running")
			f.run("upgrade")
			unchanged("running")

			// This upgrade fails only when the old process has made way.
			needed := filepath.Join(f.dir, "needed")
			check(t, os.WriteFile(needed, nil, 0o600))
			_, err := f.Run(t.Context(), "vcl.inline", "needy", fmt.Sprintf(
				`vcl 4.1; import std; backend b none; sub vcl_init { if (!std.file_exists(%q)) { return (fail); } }`, needed))
			check(t, err)
			check(t, os.Remove(needed))
			if _, err := f.Run(t.Context(), "upgrade"); err == nil {
				t.Fatal("the upgrade has not failed")
			}
			unchanged("running")
			f.run("tag.purge --hold 10ms product-3")
			f.await("ban.log --kind hold.end", `product-3`)

			check(t, f.Stop())
			check(t, f.Serve(t.Context()))
			unchanged(map[bool]string{true: "running", false: "done"}[onDisk]) // Without its objects, an audit is soon over.
			f.run("param.set refill_rate 1000")
			f.await("refill.list", ` held +5 +5 .* done +5 +0 +5 `)
		})
	}
}
