package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"gonum.org/v1/plot/plotter"
)

// requests measures plain traffic.
func (b *bench) requests() error {
	table("Requests: CPU each, requests a second, p99", "Work", "cached", "Varnish", "Varnish's CPU over ours", "nginx", "bare Go")
	proxies := []product{cached, varnish, nginx}
	for _, work := range []struct {
		name     string
		products []product
		vcl      string
		load     workload
	}{
		{"1 KiB hit, one object", append(proxies, bare), "", workload{kind: "plain", size: 1024, span: 1}},
		{"1 KiB hit, 100,000 objects", proxies, "", workload{kind: "plain", size: 1024, span: 100_000}},
		{"Magento-style VCL, one object", daemons, "shop.vcl", workload{kind: "shop", size: 1024, span: 1}},
		{"Magento-style VCL, 100,000 objects", daemons, "shop.vcl", workload{kind: "shop", size: 1024, span: 100_000}},
		{"100 KiB hit", append(proxies, bare), "", workload{kind: "plain", size: 100 << 10, span: 1}},
		{"Miss", proxies, "", workload{kind: "plain", size: 1024}},
		{"Pass", proxies, "pass.vcl", workload{kind: "pass", size: 1024}},
	} {
		how := setup{vcl: work.vcl, bareURL: objectURL(work.load.kind, work.load.size, 0)}
		err := b.with(work.products, how, func(servers []*server) error {
			results, err := b.interleave(servers, work.load)
			if err != nil {
				return err
			}
			cells := make([]string, 4)
			for i, r := range results {
				cells[i] = r.String()
			}
			row(slices.Insert(append([]string{work.name}, cells...), 3, times(results[1].cpu, results[0].cpu))...)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// interleave fills the servers, has them take turns, and returns each one's medians.
func (b *bench) interleave(servers []*server, load workload) ([]round, error) {
	for _, s := range servers {
		if err := s.fillFor(load); err != nil {
			return nil, err
		}
	}
	return b.takeTurns(servers, load)
}

func (s *server) fillFor(load workload) error {
	return s.get(load.span, 16, func(i int) string { return objectURL(load.kind, load.size, i) })
}

func (b *bench) takeTurns(servers []*server, load workload) ([]round, error) {
	var turns []turn
	for _, s := range servers {
		turns = append(turns, turn{s, load})
	}
	return b.rotate(turns)
}

// A turn is one server's part in each round.
type turn struct {
	server *server
	load   workload
}

// rotate returns the medians of each turn.
func (b *bench) rotate(turns []turn) (medians []round, err error) {
	rounds, err := b.play(turns, b.rounds, b.duration)
	for _, all := range rounds {
		medians = append(medians, medianRound(all))
	}
	return medians, err
}

// play returns the rounds of each turn. Their loads are all hits, or all new URLs.
func (b *bench) play(turns []turn, count int, length time.Duration) ([][]round, error) {
	rounds := make([][]round, len(turns))
	measure := func() error {
		for n := range count {
			for i, t := range turns {
				if t.load.span == 0 {
					t.load.first += n * 10_000_000
				}
				r, err := t.server.wrk(t.load, length)
				if err != nil {
					return err
				}
				rounds[i] = append(rounds[i], r)
			}
		}
		return nil
	}
	var err error
	if turns[0].load.span > 0 {
		err = b.onlyHits(measure)
	} else {
		err = measure()
	}
	if err != nil {
		return nil, err
	}
	return rounds, nil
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
func (b *bench) vclLoad() error {
	table("Loading VCL", "Work", "cached", "Varnish", "Ratio")
	return b.with(daemons, setup{}, func(servers []*server) error {
		took := make([][]time.Duration, len(servers))
		for n := range b.rounds {
			for i, s := range servers {
				path, err := b.writeVCL(s.dir, "shop.vcl")
				if err != nil {
					return err
				}
				start := time.Now()
				if err := s.command("vcl.load", fmt.Sprint("shop", n), path); err != nil {
					return err
				}
				took[i] = append(took[i], time.Since(start))
			}
		}
		ours, theirs := median(took[0]), median(took[1])
		row("`vcl.load` of a Magento-size file", span(ours), span(theirs), times(theirs, ours))
		return nil
	})
}

// settleTime outlasts the daemon's wait before it gives unused memory back.
const settleTime = 5 * time.Second

// scale measures a hit in caches of three sizes.
func (b *bench) scale() error {
	table("CPU of a hit on a 64-byte object, by size of the cache", "Objects", "Hits on all", "Hits on 100,000 of them")
	sizes := []int{100_000, 1_000_000, 5_000_000}
	curves := []curve{{label: "hits on all", product: cached}, {label: "hits on 100,000 of them", product: cached}}
	err := b.with(slices.Repeat([]product{cached}, len(sizes)), setup{}, func(servers []*server) error {
		var turns []turn
		for i, s := range servers {
			all := workload{kind: "plain", size: 64, span: sizes[i]}
			if err := errors.Join(s.fillFor(all), s.awaitIdle(settleTime)); err != nil {
				return err
			}
			some := all
			some.span = sizes[0]
			turns = append(turns, turn{s, all}, turn{s, some})
		}
		results, err := b.rotate(turns)
		if err != nil {
			return err
		}
		for i, objects := range sizes {
			pair := results[2*i:][:2]
			row(count(objects), span(pair[0].cpu), span(pair[1].cpu))
			for j, r := range pair {
				curves[j].points = append(curves[j].points, plotter.XY{X: float64(objects), Y: micros(r.cpu)})
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return b.plot("scale.svg", "A hit as the cache grows", "Objects", "CPU per hit, µs", curves)
}
