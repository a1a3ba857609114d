package main

import (
	"context"
	"slices"
	"sync"
	"time"
)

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
