package disk

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"cached/cache"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of TestSimulation")
	seeds     = flag.Uint64("seeds", 5, "how many seeds TestSimulation runs")
)

const (
	crashesPerSeed = 26
	pages          = 16
	forever        = 10_000 * time.Hour
	// settled is the age from which an object must survive a crash.
	settled = 3 * time.Second
)

// TestSimulation runs the real cache on the real store, crashes them, and holds
// all that is served to a model. A seed fixes the workload and the faults, but
// not the order in which goroutines run.
func TestSimulation(t *testing.T) { simulateSeeds(t, *firstSeed, *seeds) }

// simulateSeeds returns how often each kind of event occurred.
func simulateSeeds(t *testing.T, first, count uint64) map[string]int {
	tally := map[string]int{}
	for seed := first; seed < first+count; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newWorld(t, seed, tally)
			for goal := tally["crashes"] + crashesPerSeed; tally["crashes"] < goal && !t.Failed(); {
				synctest.Test(t, w.run)
			}
			if t.Failed() {
				t.Log(strings.Join(w.trace[max(0, len(w.trace)-300):], "\n"))
			}
		})
	}
	t.Log(tally)
	return tally
}

// TestLongRunSimulation runs enough seeds for every kind of event to occur.
func TestLongRunSimulation(t *testing.T) {
	tally := simulateSeeds(t, 1, 40)
	for what, least := range map[string]int{
		"came back": 2000, "had to come back": 300, "came back stale": 50, "stayed dead": 500,
		"crash in open": 20, "crash in restore": 50, "crash in close": 5, "crash in commit-sync": 30,
		"resets": 30, "failures": 10, "unacknowledged": 3, "reclaimed": 30, "checksum errors": 5, "spooled": 100,
	} {
		if tally[what] < least {
			t.Errorf("%s: only %d, want %d", what, tally[what], least)
		}
	}
}

// world is what lasts from one run to the next.
type world struct {
	rng   *rand.Rand
	disk  *disk
	clock time.Duration // since the start of a bubble
	tally map[string]int
	trace []string

	// A gentle world has crashes but no other trouble, so settled objects must come back.
	gentle bool
	large  bool // its bodies overflow the memory and the store
	spools bool // two of its pages are too large to pass through memory

	runs            int
	versions        []*version
	saved, promised int // the ledger's counter: the last value, and the last one synced
}

func newWorld(t *testing.T, seed uint64, tally map[string]int) *world {
	return &world{
		rng: rand.New(rand.NewPCG(seed, 0)), disk: newDisk(tempDir(t), seed), clock: forever, tally: tally,
		gentle: seed%8 >= 5, large: seed%8 == 1, spools: seed%8 == 3 || seed%8 == 5,
	}
}

func (w *world) oneIn(n int) bool { return w.rng.IntN(n) == 0 }

func pick[T any](w *world, choices ...T) T { return choices[w.rng.IntN(len(choices))] }

func (w *world) note(format string, args ...any) {
	w.trace = append(w.trace, time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

// process is one run of a daemon.
type process struct {
	*world
	*client
	store *Store

	phase    string
	turns    chan struct{} // each lets one record be restored
	restored chan struct{}
	// helpless is set while the disk takes no write at all, so that nothing is promised.
	helpless bool
	lastSure time.Time // the last time at which it could have recorded anything
}

// slowTier restores a record at a time.
type slowTier struct {
	*Store
	turns chan struct{}
}

func (s slowTier) Records(ctx context.Context, visit func(uint64, []byte)) error {
	return s.Store.Records(ctx, func(location uint64, record []byte) {
		select {
		case <-s.turns:
		case <-ctx.Done():
		}
		visit(location, record)
	})
}

func (w *world) run(t *testing.T) {
	time.Sleep(w.clock)
	start := time.Now()
	w.runs++
	p := &process{world: w, phase: "open", turns: make(chan struct{}), restored: make(chan struct{})}
	d := w.disk
	d.killed, d.fuse = w.oneIn(4), 1+w.rng.IntN(pick(w, 25, 100, 150, 200, 300))
	var end time.Time
	d.onCrash = func() { end = time.Now() }
	w.note("run %d: fuse %d, killed %t", w.runs, d.fuse, d.killed)

	// A power cut can undo the removal of a file and keep what took its room.
	d.measure()
	found := d.peak
	var err error
	p.store, err = Open(Config{Dir: "simulated", Size: MinSize, FS: d})
	must(t, err)
	defer p.store.Close()
	d.mu.Lock()
	if d.peak > max(found, MinSize) {
		t.Errorf("opening grew the files from %d to %d bytes", found, d.peak)
	}
	if found > MinSize {
		w.tally["found too large"]++
	}
	d.peak = 0
	d.measure()
	d.mu.Unlock()
	clean := !d.crashed() && p.serve(t)

	if w.disk = d.crash(); !clean {
		w.tally["crashes"]++
		w.tally["crash in "+p.phase]++
		if d.crashedIn == "commit-sync" {
			w.tally["crash in commit-sync"]++
		}
	}
	p.store.Close()
	w.note("ended in %s, %s; clean %t", p.phase, d.crashedIn, clean)
	if d.peak > MinSize || d.open != 0 {
		t.Errorf("the files reached %d bytes, and %d are still open", d.peak, d.open)
	}
	if !p.helpless && p.phase != "open" {
		p.lastSure = end
	}
	p.conclude(clean)
	w.clock += end.Sub(start)
	w.passDowntime()
}

// serve works until the crash or a shutdown, and reports whether that was complete.
func (p *process) serve(t *testing.T) (clean bool) {
	p.client = newClient(t, slowTier{p.store, p.turns}, 1<<20+1<<19, pick(p.world, 0, time.Second, forever))
	p.mayBreak = !p.gentle
	ctx, cancel := context.WithCancel(t.Context())
	stop := sync.OnceFunc(func() {
		cancel()
		<-p.restored
		p.tally["spooled"] += int(p.TierStats().Spooled)
		p.Close()
	})
	defer stop()
	go func() {
		defer close(p.restored)
		if err := p.Restore(ctx); err != nil && ctx.Err() == nil {
			t.Error(err)
		}
	}()
	p.phase = "restore"
	p.checkOpening()
	if p.oneIn(2) {
		p.restore(1 << 20)
	}
	for steps := 10 + p.rng.IntN(120); steps > 0; steps-- {
		if !p.oneIn(3) { // or else the step races with the background work
			synctest.Wait()
		}
		if p.disk.crashed() || t.Failed() {
			return false
		}
		p.step()
	}
	if p.disk.crashed() || p.oneIn(2) {
		p.disk.crash()
		return false
	}
	p.phase = "close"
	p.disk.mu.Lock()
	p.disk.fuse = 1 + p.rng.IntN(12)
	p.disk.mu.Unlock()
	must(t, p.Flush(ctx))
	stop()
	err := p.store.Close()
	p.acknowledge(err)
	return err == nil && !p.disk.crashed()
}

func (p *process) checkOpening() {
	if reason := p.store.reset; reason != "" {
		p.note("reset: %s", reason)
		p.tally["resets"]++
		if p.gentle && slices.ContainsFunc(p.versions, func(v *version) bool { return v.durable }) {
			p.t.Errorf("a mere crash emptied the store: %s", reason)
		}
	}
	got, _ := strconv.Atoi(string(maps.Collect(p.store.Saved())["counter"]))
	if got < p.promised && !p.store.LedgerLost() {
		p.t.Errorf("the ledger went back from %d to %d", p.promised, got)
	}
}

// restore lets up to n records through, and checks every page after the last.
func (p *process) restore(n int) {
	for ; n > 0 && p.phase == "restore" && !p.disk.crashed(); n-- {
		select {
		case p.turns <- struct{}{}:
			synctest.Wait()
		case <-p.restored:
			p.note("restored")
			p.checkAll()
			if !p.disk.crashed() {
				p.phase = "service"
			}
		}
	}
}

func (p *process) step() {
	page := p.rng.IntN(pages)
	switch n := p.rng.IntN(100); {
	case n < 42:
		p.fill(page, pick(p.world, languagesOf(page)...))
	case n < 57:
		p.check(page, pick(p.world, languagesOf(page)...))
	case n < 69:
		p.invalidate(page)
	case n < 82:
		pause := pick[time.Duration](p.world, 10, 300, 1100, 3100) * time.Millisecond
		p.note("sleep %v", pause)
		time.Sleep(pause)
	case n < 93:
		p.restore(1 + p.rng.IntN(8))
	case n < 96:
		p.saved++
		p.store.Save("counter", []byte(strconv.Itoa(p.saved)))
		if p.store.Sync() == nil && !p.disk.crashed() {
			p.promised = p.saved
		}
	case !p.gentle && !p.helpless:
		p.injectFaults()
	}
}

func (p *process) fill(page int, language string) {
	v := &version{
		id: len(p.versions), page: page, language: language, run: p.runs, size: p.rng.IntN(pick(p.world, 2, 900, 9000)),
		lifetime: cache.Lifetime{
			Origin: time.Now(),
			TTL:    pick(p.world, 2*time.Second, 20*time.Second, forever, forever, forever),
			Grace:  pick(p.world, 0, 3*time.Second, forever),
		},
	}
	if p.large {
		v.size = 100_000 + p.rng.IntN(300_000)
	}
	if p.spools && page < 2 {
		v.size = 270_000 + p.rng.IntN(10_000)
	}
	resp := response{xid: uint32(v.id), fields: [][2]string{{"Xkey", "all " + v.tag()}}, lifetime: v.lifetime, body: v.body()}
	if page%2 == 1 {
		resp.vary = "Accept-Language"
	}
	resp.midway = func() {
		p.note("fill %d: page %d %s, %s, ttl %v, grace %v", v.id, page, language, v.tag(), v.lifetime.TTL, v.lifetime.Grace)
		if p.versions = append(p.versions, v); p.oneIn(10) {
			p.invalidate(page)
		}
	}
	resp.halfway = func() {
		if p.oneIn(20) {
			p.invalidate(page)
		}
	}
	if !p.fetch(requestFor(page, language), p.oneIn(3), resp) {
		return
	}
	promised := !p.helpless && !p.disk.crashed()
	for _, old := range p.versions[:v.id] {
		if old.page == page && (old.language == language || p.phase == "restore") {
			old.touched = true
			old.replaced = old.replaced || promised && old.language == language
		}
	}
}

func (p *process) invalidate(page int) {
	tag, soft, by := "t"+strconv.Itoa(p.rng.IntN(7)), p.oneIn(3), cache.Source{Who: "test"}
	byTag := func(v *version) bool { return v.tag() == tag }
	byPage := func(v *version) bool { return v.page == page }
	ban := func(text string) {
		p.note("ban %s, soft %t", text, soft)
		p.Apply(&cache.Invalidation{Scope: cache.ByBan, Expr: p.expr(text), Soft: soft, Time: time.Now(), Source: by})
	}
	var covers func(*version) bool
	switch n := p.rng.IntN(40); {
	case n < 10:
		ban(`obj.http.xkey ~ \b` + tag + `\b`)
		covers = byTag
	case n < 16:
		ban("req.url == " + requestFor(page, "").url)
		covers = byPage
	case n < 19:
		ban(fmt.Sprintf("req.http.x-group == %d && obj.http.xkey ~ %s", page%5, tag))
		covers = func(v *version) bool { return v.page%5 == page%5 && byTag(v) }
	case n < 20:
		ban("obj.status != 0")
		covers = func(*version) bool { return true }
	case n < 30:
		p.note("purge page %d, soft %t", page, soft)
		p.Apply(&cache.Invalidation{Scope: cache.ByKey, Key: requestFor(page, "").key(), Soft: soft, Grace: -1, Keep: -1, Time: time.Now(), Source: by})
		covers = byPage
	default:
		p.note("purge %s, soft %t", tag, soft)
		p.Apply(&cache.Invalidation{Scope: cache.ByTags, Tags: []string{tag}, Soft: soft, Time: time.Now(), Source: by})
		covers = byTag
	}
	for _, v := range p.versions {
		if covers(v) {
			v.touched, v.stale.now, v.invalid.now = true, true, v.invalid.now || !soft
		}
	}
	if !p.oneIn(5) {
		p.acknowledge(p.Sync())
	}
}

// acknowledge makes the invalidations so far binding, if a client could have heard so.
func (p *process) acknowledge(err error) {
	p.note("sync: %v, crashed %t", err, p.disk.crashed())
	if err != nil {
		if p.tally["unacknowledged"]++; !p.helpless {
			p.t.Errorf("a failure that could have been recorded: %v", err)
		}
	} else if !p.disk.crashed() {
		for _, v := range p.versions {
			v.invalid.acknowledged, v.stale.acknowledged = v.invalid.now, v.stale.now
		}
	}
}

// injectFaults changes the way in which the disk misbehaves.
func (p *process) injectFaults() {
	mode := pick(p.world, "none", "none", "bodies", "bodies", "bodies", "full", "commit", "commit-sync", "directory", "dead")
	if p.store.Stats().Distrusted {
		mode = "none"
	}
	p.note("faults: %s", mode)
	if mode == "dead" {
		p.helpless, p.lastSure = true, time.Now()
	}
	var mu sync.Mutex
	rng := rand.New(rand.NewPCG(p.rng.Uint64(), 0))
	p.disk.setFault(func(op, name string) error {
		mu.Lock()
		defer mu.Unlock()
		switch {
		case mode == "full" && (op == "commit" || op == "write" && name != markerName) && rng.IntN(2) == 0:
			return syscall.ENOSPC
		case mode == "bodies" && strings.HasSuffix(name, bodiesSuffix) && rng.IntN(4) == 0,
			mode == op && rng.IntN(8) == 0,
			mode == "directory" && (op == "remove" || op == "syncdir" || op == "commit" && rng.IntN(8) == 0),
			mode == "dead" && op != "read":
			return syscall.EIO
		}
		return nil
	})
}

// passDowntime moves the clock, either way, and lets the disk decay.
func (w *world) passDowntime() {
	step := pick[time.Duration](w, 0, 50, 2000, 30_000) * time.Millisecond
	if !w.gentle && w.oneIn(8) {
		step = -pick[time.Duration](w, 200, 700, 900, 5000, 60_000) * time.Millisecond
	}
	w.clock += step
	w.note("the clock moves by %v", step)
	if w.gentle || !w.oneIn(5) || len(w.disk.names) == 0 {
		return
	}
	name := pick(w, slices.Sorted(maps.Keys(w.disk.names))...)
	data := w.disk.names[name].data
	if name == formatName || len(data) == 0 {
		return
	}
	w.note("%s decays", name)
	if name != catalogueName {
		data[w.rng.IntN(len(data))] ^= 1 << w.rng.IntN(8)
	} else if at := bytes.Index(data, []byte(pick(w, "all t", "obj.http"))); at >= 0 && w.oneIn(2) {
		data[at] ^= 1
	} else {
		at := w.rng.IntN(min(12, len(data)/pageSize)) * pageSize
		copy(data[at:], noise(w.rng.Uint64(), pageSize))
	}
}
