package main

import (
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
	rounds := make([][]round, len(servers))
	measure := func() error {
		for range b.rounds {
			for i, s := range servers {
				r, err := s.wrk(load, b.duration)
				if err != nil {
					return err
				}
				rounds[i] = append(rounds[i], r)
			}
			if load.span == 0 {
				load.first += 10_000_000
			}
		}
		return nil
	}
	var err error
	if load.span > 0 {
		err = b.onlyHits(measure)
	} else {
		err = measure()
	}
	if err != nil {
		return nil, err
	}
	var medians []round
	for _, all := range rounds {
		medians = append(medians, medianRound(all))
	}
	return medians, nil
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
				if _, err := s.command("vcl.load", fmt.Sprint("shop", n), path); err != nil {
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

// scale measures a hit as the cache grows.
func (b *bench) scale() error {
	table("CPU of a hit on a 64-byte object, by size of the cache", "Objects", "cached")
	line := curve{label: "cached", product: cached}
	err := b.withOne(cached, setup{}, func(s *server) error {
		stored := 0
		for _, objects := range []int{100_000, 1_000_000, 5_000_000} {
			if err := s.get(objects-stored, 16, func(i int) string { return objectURL("plain", 64, stored+i) }); err != nil {
				return err
			}
			stored = objects
			if err := s.awaitIdle(settleTime); err != nil {
				return err
			}
			r, err := b.hitRounds(s, workload{kind: "plain", size: 64, span: objects})
			if err != nil {
				return err
			}
			row(count(objects), span(r.cpu))
			line.points = append(line.points, plotter.XY{X: float64(objects), Y: micros(r.cpu)})
		}
		return nil
	})
	if err != nil {
		return err
	}
	return b.plot("scale.svg", "A hit as the cache grows", "Objects", "CPU per hit, µs", []curve{line})
}

// hitRounds returns the medians of a load that the server has in its cache.
func (b *bench) hitRounds(s *server, load workload) (round, error) {
	var rounds []round
	err := b.onlyHits(func() error {
		for range b.rounds {
			r, err := s.wrk(load, b.duration)
			if err != nil {
				return err
			}
			rounds = append(rounds, r)
		}
		return nil
	})
	if err != nil {
		return round{}, err
	}
	return medianRound(rounds), nil
}
