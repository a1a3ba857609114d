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
		"After", "Bans listed", "Memory", "Hits a second", "Against a cached with no bans")
	// The twin without bans takes turns with the other, so that both see the same machine.
	return b.with([]product{cached, cached}, setup{}, func(servers []*server) error {
		busy, calm := servers[0], servers[1]
		for _, s := range servers {
			if err := s.fill(load.kind, 0, objects); err != nil {
				return err
			}
		}
		ctx, stop := context.WithCancel(b.ctx)
		var banning sync.WaitGroup
		var mu sync.Mutex // the admin connection
		var banErr error
		banning.Go(func() { banErr = streamBans(ctx, busy, &mu) })
		defer banning.Wait()
		defer stop()

		const reports = 10
		start := time.Now()
		for report := 1; report <= reports; report++ {
			var with, without []round
			for until := start.Add(b.sustain * time.Duration(report) / reports); len(with) == 0 || time.Now().Before(until); {
				r, err := busy.wrk(load, 4*b.duration)
				if err != nil {
					return err
				}
				with = append(with, r)
				// No bans while the twin is measured, since it shares their core.
				mu.Lock()
				r, err = calm.wrk(load, time.Second)
				mu.Unlock()
				if err != nil {
					return err
				}
				without = append(without, r)
			}
			mu.Lock()
			listed, err := busy.counter("bans")
			mu.Unlock()
			if err != nil {
				return err
			}
			rate := medianRound(with).perSecond
			row(time.Since(start).Round(time.Second).String(), count(int(listed)), figure(busy.resident()/mib)+" MiB",
				figure(rate), figure(100*rate/medianRound(without).perSecond)+"%")
		}
		stop()
		banning.Wait()
		return banErr
	})
}

// streamBans keeps the average rate, and so catches up after a pause.
func streamBans(ctx context.Context, s *server, mu *sync.Mutex) error {
	start := time.Now()
	for n := 0; ctx.Err() == nil; n++ {
		time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / bansPerSecond)))
		mu.Lock()
		err := s.addBans(shapes[n%len(shapes)], n, 1)
		mu.Unlock()
		if err != nil {
			return err
		}
	}
	return nil
}
