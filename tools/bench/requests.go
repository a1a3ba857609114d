package main

import (
	"fmt"
	"slices"
	"time"

	"gonum.org/v1/plot/plotter"
)

// requests measures plain traffic.
func (b *bench) requests() {
	daemons := slices.Concat([]product{cached}, b.baselines, b.varnishes)
	proxies := slices.Concat(daemons, []product{nginx})
	all := slices.Concat(proxies, []product{bare})
	table("CPU of a request, and ours over it", columns("Work", all)...)
	var rates [][]string
	for _, work := range []struct {
		name     string
		products []product
		vcl      string
		load     workload
	}{
		{"1 KiB hit, one object", all, "", workload{kind: "plain", size: 1024, span: 1}},
		{"1 KiB hit, 100,000 objects", proxies, "", workload{kind: "plain", size: 1024, span: 100_000}},
		{"Magento-style VCL, one object", daemons, "shop.vcl", workload{kind: "shop", size: 1024, span: 1}},
		{"Magento-style VCL, 100,000 objects", daemons, "shop.vcl", workload{kind: "shop", size: 1024, span: 100_000}},
		{"100 KiB hit", all, "", workload{kind: "plain", size: 100 << 10, span: 1}},
		{"Miss", proxies, "", workload{kind: "plain", size: 1024}},
		{"Pass", proxies, "pass.vcl", workload{kind: "pass", size: 1024}},
		{"Pass of 1 MiB", proxies, "pass.vcl", workload{kind: "pass", size: mib}},
		{"Pipe of 1 MiB", proxies, "pipe.vcl", workload{kind: "pass", size: mib}},
	} {
		if !b.work.MatchString(work.name) {
			continue
		}
		servers := b.startAll(work.products, setup{vcl: work.vcl, bareURL: objectURL(work.load.kind, work.load.size, 0)})
		for _, s := range servers {
			s.fillFor(work.load)
		}
		rounds := b.play(turnsOf(servers, work.load), b.rounds, b.duration)
		stop(servers...)
		cpu, rate := make([]string, len(all)), make([]string, len(all))
		for i := range servers {
			r := medianRound(rounds[i])
			cpu[i], rate[i] = duration(r.cpu), figure(r.perSecond)+", "+duration(r.p99)
			if i > 0 {
				cpu[i] += ", " + figure(medianRatio(rounds[0], rounds[i])) + "×"
			}
		}
		row(append([]string{work.name}, cpu...)...)
		rates = append(rates, append([]string{work.name}, rate...))
	}
	table("Requests a second, and p99", columns("Work", all)...)
	for _, cells := range rates {
		row(cells...)
	}
}

// medianRatio compares CPU round by round, since the machine's speed drifts.
func medianRatio(ours, theirs []round) float64 {
	var ratios []float64
	for i := range ours {
		ratios = append(ratios, float64(ours[i].cpu)/float64(theirs[i].cpu))
	}
	return median(ratios)
}

func (s *server) fillFor(load workload) {
	s.get(load.span, func(i int) string { return objectURL(load.kind, load.size, i) })
}

// A turn is one server's part in each round.
type turn struct {
	server *server
	load   workload
}

// turnsOf gives each server the same load.
func turnsOf(servers []*server, load workload) (turns []turn) {
	for _, s := range servers {
		turns = append(turns, turn{s, load})
	}
	return turns
}

// medians plays the usual rounds, and returns the medians of each turn.
func (b *bench) medians(turns []turn) (medians []round) {
	for _, rounds := range b.play(turns, b.rounds, b.duration) {
		medians = append(medians, medianRound(rounds))
	}
	return medians
}

// play returns the rounds of each turn. A load with a span must be all hits, and
// one without gets new URLs in each round.
func (b *bench) play(turns []turn, count int, length time.Duration) [][]round {
	rounds := make([][]round, len(turns))
	for n := range count {
		for i, t := range turns {
			measure := func() { rounds[i] = append(rounds[i], t.server.wrk(t.load, length)) }
			if t.load.span > 0 {
				b.onlyHits(measure)
			} else {
				t.load.first += n * 10_000_000
				measure()
			}
		}
	}
	return rounds
}

func medianRound(rounds []round) round {
	var perSecond []float64
	var cpu, p99 []time.Duration
	for _, r := range rounds {
		perSecond, cpu, p99 = append(perSecond, r.perSecond), append(cpu, r.cpu), append(p99, r.p99)
	}
	return round{perSecond: median(perSecond), cpu: median(cpu), p99: median(p99)}
}

// vclLoad measures vcl.load.
func (b *bench) vclLoad() {
	table("Loading VCL", columns("Work", b.daemons())...)
	servers := b.startAll(b.daemons(), setup{})
	defer stop(servers...)
	took := make([][]time.Duration, len(servers))
	for n := range b.rounds {
		for i, s := range servers {
			path := b.writeVCL(s.dir, "shop.vcl")
			took[i] = append(took[i], timed(func() { s.command("vcl.load", fmt.Sprint("shop", n), path) }))
		}
	}
	var medians []time.Duration
	for _, rounds := range took {
		medians = append(medians, median(rounds))
	}
	rowOverOurs("`vcl.load` of a Magento-size file", medians)
}

// releaseDelay outlasts the daemon's wait before it gives unused memory back.
const releaseDelay = 5 * time.Second

// scale measures a hit in caches of three sizes.
func (b *bench) scale() {
	table("CPU of a hit on a 64-byte object, by size of the cache", "Objects", "Hits on all", "Hits on 100,000 of them")
	sizes := []int{100_000, 1_000_000, 5_000_000}
	curves := []curve{{label: "hits on all", product: cached}, {label: "hits on 100,000 of them", product: cached}}
	var turns []turn
	for _, objects := range sizes {
		s := b.start(cached, setup{})
		defer stop(s)
		all, some := workload{kind: "plain", size: 64, span: objects}, workload{kind: "plain", size: 64, span: sizes[0]}
		s.fillFor(all)
		s.awaitIdle(releaseDelay)
		turns = append(turns, turn{s, all}, turn{s, some})
	}
	results := b.medians(turns)
	for i, objects := range sizes {
		pair := results[2*i:][:2]
		row(count(objects), duration(pair[0].cpu), duration(pair[1].cpu))
		for j, r := range pair {
			curves[j].points = append(curves[j].points, plotter.XY{X: float64(objects), Y: micros(r.cpu)})
		}
	}
	b.plot("scale.svg", "A hit as the cache grows", "Objects", "CPU per hit, µs", curves)
}
