package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"gonum.org/v1/plot/plotter"
)

// lurkerOff starts a server whose lurker is stopped, so that bans stay pending.
var lurkerOff = setup{params: []string{"ban_lurker_sleep=0", "ban_lurker_age=0"}}

// lurkerSleep is the pause between batches while a lurker runs, in both daemons.
const lurkerSleep = "0.001"

// prober measures first hits on a filled server.
type prober struct {
	*server
	bench   *bench
	objects int
	// issued counts bans, and extra the objects beyond the first fill.
	issued, extra int
}

// newProber starts a daemon, and fills it.
func (b *bench) newProber(p product, objects int) *prober {
	s := b.start(p, lurkerOff)
	s.fill("shop", 0, objects)
	return &prober{server: s, bench: b, objects: objects}
}

// firstHit returns the CPU of a hit on an object that has not yet met the
// pending bans of that shape.
//
// cached first drains its old bans, and is then probed all over its objects.
// Varnish would take hours to drain, so it is probed on objects newer than its
// old bans, and on fewer the longer each takes.
func (p *prober) firstHit(sh shape, pending int) time.Duration {
	first, probes, stride := 0, min(p.objects, 50_000), 7919
	if p.product == cached {
		p.drain()
	} else {
		first, probes, stride = p.objects+p.extra, 200, 1
		if pending <= 10 && sh.name != magento200.name {
			probes = 5000
		}
		p.extra += probes
		p.fill("shop", first, probes)
	}
	p.addBans(sh, p.issued, pending)
	p.issued += pending

	probe := func() { p.get(probes, func(i int) string { return objectURL("shop", 1024, first+i*stride%p.objects) }) }
	return p.cpuOf(func() { p.bench.onlyHits(probe) }) / time.Duration(probes)
}

// drain runs the lurker until no ban is pending, and returns how long that took.
func (s *server) drain() time.Duration {
	defer s.command("param.set", "ban_lurker_sleep", "0")
	return timed(func() {
		s.command("param.set", "ban_lurker_sleep", lurkerSleep)
		poll("the bans to drain", 2*time.Millisecond, func() bool { return s.counter("bans_pending") == 0 })
	})
}

// bans measures what pending bans add to a hit.
func (b *bench) bans() {
	var curves []curve
	for _, objects := range b.sizes {
		var probers []*prober
		for _, p := range b.daemons() {
			probers = append(probers, b.newProber(p, objects))
		}
		curves = append(curves, b.banCurves(probers)...)
		for _, p := range probers {
			stop(p.server)
		}
	}
	b.plot("bans.svg", "The first hit on an object after tag bans", "Bans pending", "CPU per hit, µs", curves)
}

func (b *bench) banCurves(probers []*prober) (curves []curve) {
	size := count(probers[0].objects) + " objects"
	table("CPU of a first hit, "+size, columns("Pending", b.daemons())...)
	for _, p := range probers {
		curves = append(curves, curve{label: p.product.name + ", " + size, product: p.product})
	}
	measure := func(name string, sh shape, pending int) (cpu []time.Duration) {
		for _, p := range probers {
			cpu = append(cpu, p.firstHit(sh, pending))
		}
		rowOverOurs(name, cpu)
		return cpu
	}
	measure("Tag bans: 0", magento, 0) // A logarithmic axis has no place for it.
	for _, pending := range []int{1, 10, 100, 1000, 10_000} {
		for i, cpu := range measure("Tag bans: "+count(pending), magento, pending) {
			curves[i].points = append(curves[i].points, plotter.XY{X: float64(pending), Y: micros(cpu)})
		}
	}
	measure("1 ban of 200 tags", magento200, 1)
	return curves
}

// shapes measures cached alone, under what each integration sends.
func (b *bench) shapes() {
	for _, objects := range b.sizes {
		p := b.newProber(cached, objects)
		b.banShapes(p)
		b.tagDrain(p)
		stop(p.server)
	}
}

func (b *bench) banShapes(p *prober) {
	table("cached with 10,000 bans pending, "+count(p.objects)+" objects",
		"Shape", "First hit", "Hit with none", "Ratio", "Drain")
	for _, sh := range shapes {
		var with, without, drains []time.Duration
		for range b.rounds {
			without = append(without, p.firstHit(sh, 0))
			with = append(with, p.firstHit(sh, 10_000))
			// Probing has checked some objects already, so the drain gets bans of its own.
			p.drain()
			p.addBans(sh, 0, 10_000)
			drains = append(drains, p.drain())
			p.issued = 0
		}
		row(sh.name, duration(median(with)), duration(median(without)), times(median(with), median(without)), duration(median(drains)))
	}
}

// tagDrain measures bans of whole tags that do match.
func (b *bench) tagDrain(p *prober) {
	table("cached draining whole-tag bans, "+count(p.objects)+" objects", "Pending", "Objects removed", "Drain")
	for _, work := range []struct {
		prefix        string
		bans, matches int
	}{{"page_", 1, 1}, {"page_", 1000, 1000}, {"cat_c_", 20, 20_000}} {
		matching := shape{ban: func(n int) string { return fmt.Sprintf("obj.http.X-Magento-Tags ~ (^|,)%s%d(,|$)", work.prefix, n) }}
		var drains []time.Duration
		for range b.rounds {
			p.addBans(matching, 0, work.bans)
			drains = append(drains, p.drain())
			b.refill(p.server, "shop", work.matches)
		}
		row(count(work.bans), count(work.matches), duration(median(drains)))
	}
}

// drain measures the lurker, on the smallest size.
func (b *bench) drain() {
	objects := slices.Min(b.sizes)
	table("Draining bans, "+count(objects)+" objects; Varnish extrapolated from 5 s", columns("Pending", b.daemons())...)
	for _, work := range []struct {
		name    string
		shape   shape
		pending int
	}{{"1,000 tag bans", magento, 1000}, {"1 ban of 200 tags", magento200, 1}} {
		b.compare(work.name, lurkerOff, func(s *server) string {
			s.fill("shop", 0, objects)
			s.addBans(work.shape, 0, work.pending)
			return duration(s.timeDrain(objects * work.pending))
		})
	}
}

// timeDrain extrapolates for Varnish, from how many of the object-ban pairs its
// lurker gets through.
func (s *server) timeDrain(pairs int) time.Duration {
	if s.product == cached {
		return s.drain()
	}
	s.command("param.set", "ban_lurker_sleep", lurkerSleep)
	s.command("ban", "obj.status == 1") // wakes the lurker
	const sample = 5 * time.Second
	time.Sleep(sample)
	tested := s.counter("bans_lurker_tested")
	if tested == 0 {
		fail(errors.New("the lurker of Varnish made no progress"))
	}
	return time.Duration(float64(sample) * float64(pairs) / tested)
}

// addBans measures adding a ban as the list grows.
func (b *bench) addBans() {
	table("CPU of adding a ban, on the admin port", columns("Bans listed", b.daemons())...)
	const batches, batch = 5, 400
	servers := b.startAll(b.daemons(), lurkerOff)
	defer stop(servers...)
	listed := 0
	for _, length := range []int{10, 30_000, 1_000_000} {
		cells := []string{count(length)}
		for _, s := range servers {
			if s.product.kind == kindVarnish && length > 30_000 {
				cells = append(cells, "not run") // Its cost grows with the list, so this would take hours.
				continue
			}
			s.addBans(magento, listed, length-listed)
			var cpu []time.Duration
			for n := range batches {
				cpu = append(cpu, s.cpuOf(func() { s.addBans(magento, length+n*batch, batch) })/batch)
			}
			cells = append(cells, duration(median(cpu)))
		}
		listed = length + batches*batch
		row(cells...)
	}
}

const bansPerSecond = 1000

// sustained runs traffic under a steady stream of bans, with default parameters.
func (b *bench) sustained() {
	objects := slices.Min(b.sizes)
	load := workload{kind: "shop", size: 1024, span: objects}
	table("1,000 bans a second under traffic, "+count(objects)+" objects",
		"After", "Bans listed", "Memory", "Hits a second", "Hits per CPU second, against no bans")
	// A twin without bans takes turns with it. They are compared by CPU per hit,
	// because the twin's throughput would suffer from the bans on its core.
	busy, calm := b.start(cached, setup{}), b.start(cached, setup{})
	defer stop(busy, calm)
	busy.fillFor(load)
	calm.fillFor(load)
	ctx, stopBans := context.WithCancel(context.Background())
	var banning sync.WaitGroup
	banning.Go(func() { streamBans(ctx, busy) })
	defer banning.Wait()
	defer stopBans()

	const reports = 10
	start := time.Now()
	for report := 1; report <= reports; report++ {
		var with, without []round
		for until := start.Add(b.sustain * time.Duration(report) / reports); len(with) == 0 || time.Now().Before(until); {
			with = append(with, busy.wrk(load, b.duration))
			without = append(without, calm.wrk(load, b.duration))
		}
		row(time.Since(start).Round(time.Second).String(), count(int(busy.counter("bans"))), mebibytes(busy.resident()),
			figure(medianRound(with).perSecond), figure(100*meanCPU(without)/meanCPU(with))+"%")
	}
}

// meanCPU is not a median, which would leave out the rounds in which the lurker swept.
func meanCPU(rounds []round) float64 {
	var cpu, requests float64
	for _, r := range rounds {
		cpu, requests = cpu+float64(r.cpu)*r.requests, requests+r.requests
	}
	return cpu / requests
}

// streamBans sends every shape in turn.
func streamBans(ctx context.Context, s *server) {
	start := time.Now()
	for n := 0; ctx.Err() == nil; n++ {
		time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / bansPerSecond)))
		s.addBans(shapes[n%len(shapes)], n, 1)
	}
}

// tagPurges runs the same VCL, with the xkey module, in both daemons.
func (b *bench) tagPurges() {
	for _, objects := range b.sizes {
		table("Tag purge, "+count(objects)+" objects", "Work", "cached", "Varnish with xkey")
		ours, theirs := b.tagPurge(cached, objects), b.tagPurge(b.varnishes[0], objects)
		for i, name := range []string{"Purge of 1", "Purge of 1,000", "Purge of 100,000", "Index, bytes per object"} {
			row(name, ours[i], theirs[i])
		}
	}
}

func (b *bench) tagPurge(p product, objects int) []string {
	// The index costs what an object costs more than with its tags under another
	// name. The size is tight, so that neither daemon keeps room to spare.
	how := setup{vcl: "xkey.vcl", size: fmt.Sprint(objects*3000/mib, "m")}
	s := b.start(p, how)
	unindexed := s.costPerObject("Other-Tags", min(objects, 100_000))
	stop(s)

	s = b.start(p, how)
	defer stop(s)
	indexed := s.costPerObject("xkey", objects)
	purge := func(tag string, matches int) string { return duration(b.timePurges(s, tag, min(matches, objects))) }
	return []string{purge("page_0", 1), purge("cat_c_0", 1000), purge("store_0", 100_000), figure(indexed - unindexed)}
}

// timePurges purges a tag of the first objects, and checks that all of them
// have to be fetched again.
func (b *bench) timePurges(s *server, tag string, objects int) time.Duration {
	c := s.dial()
	defer c.Close()
	var took []time.Duration
	for range max(3, min(100_000/objects, 51)) {
		c.do("PURGE", "/none") // warms the path up
		took = append(took, timed(func() { c.do("PURGE", "/"+tag) }))
		b.refill(s, "xkey", objects)
	}
	return median(took)
}
