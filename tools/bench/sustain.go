package main

import (
	"context"
	"slices"
	"sync"
	"time"
)

const bansPerSecond = 1000

// sustained runs traffic under a steady stream of bans, with default parameters.
func (b *bench) sustained() error {
	objects := slices.Min(b.sizes)
	load := workload{kind: "shop", size: 1024, span: objects}
	table("1,000 bans a second under traffic, "+count(objects)+" objects",
		"After", "Bans listed", "Memory", "Hits a second", "Hits per CPU second, against no bans")
	// A twin without bans takes turns with it. They are compared by CPU per hit,
	// because the twin's throughput would suffer from the bans on its core.
	return b.with([]product{cached, cached}, setup{}, func(servers []*server) error {
		busy, calm := servers[0], servers[1]
		for _, s := range servers {
			if err := s.fill(load.kind, 0, objects); err != nil {
				return err
			}
		}
		ctx, stop := context.WithCancel(b.ctx)
		var banning sync.WaitGroup
		var banErr error
		banning.Go(func() { banErr = streamBans(ctx, busy) })
		defer banning.Wait()
		defer stop()

		const reports = 10
		start := time.Now()
		for report := 1; report <= reports; report++ {
			var with, without []round
			for until := start.Add(b.sustain * time.Duration(report) / reports); len(with) == 0 || time.Now().Before(until); {
				r, err := busy.wrk(load, b.duration)
				if err != nil {
					return err
				}
				with = append(with, r)
				if r, err = calm.wrk(load, b.duration); err != nil {
					return err
				}
				without = append(without, r)
			}
			listed, err := busy.counter("bans")
			if err != nil {
				return err
			}
			row(time.Since(start).Round(time.Second).String(), count(int(listed)), mebibytes(busy.resident()),
				figure(medianRound(with).perSecond), figure(100*meanCPU(without)/meanCPU(with))+"%")
		}
		stop()
		banning.Wait()
		return banErr
	})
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
func streamBans(ctx context.Context, s *server) error {
	start := time.Now()
	for n := 0; ctx.Err() == nil; n++ {
		time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / bansPerSecond)))
		if err := s.addBans(shapes[n%len(shapes)], n, 1); err != nil {
			return err
		}
	}
	return nil
}
