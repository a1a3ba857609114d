package main

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// upgrades measures upgrades in place, and the restart that Varnish needs instead.
func (b *bench) upgrades() {
	objects := slices.Max(b.sizes)
	table("An upgrade with "+count(objects)+" objects of 1 KiB",
		"Server", "Duration", "Requests meanwhile", "Misses", "p99", "Longest wait", "Memory before", "Peak", "Hits after")
	how := setup{vcl: "peek.vcl"}
	b.upgrade("cached", how, objects, 1)
	// Eviction and churn scatter the objects over the heap, so that its pages fall free later.
	b.upgrade("cached, a full store after churn", setup{vcl: how.vcl, size: inMiB(16*mib + objects*1536)}, objects, 2)
	b.upgrade("cached with a disk store", setup{vcl: how.vcl, disk: inMiB(64*mib + objects*4096)}, objects, 1)

	s := b.start(b.varnishes[0], how)
	defer stop(s)
	s.fill("plain", 0, objects)
	before := s.resident()
	s.admin.Close()
	closed := timed(func() {
		check(s.Stop())
		s.launch()
	})
	s.connect()
	row("Varnish, restarted", duration(closed), "refused", "", "", "", mebibytes(before), "", s.shareOfHits(objects, sequence(0, objects)))
}

func sequence(first, n int) []int {
	numbers := make([]int, n)
	for i := range numbers {
		numbers[i] = first + i
	}
	return numbers
}

// shareOfHits peeks at a sample of the objects with those numbers.
func (s *server) shareOfHits(objects int, numbers []int) string {
	sample := min(objects, 100_000, len(numbers))
	hits := s.hits(sample, func(i int) string { return objectURL("plain", 1024, numbers[i*len(numbers)/sample]) })
	return percent(hits, float64(sample))
}

// upgrade fills a server from so many times as many URLs as it is to hold, and upgrades it under load.
func (b *bench) upgrade(name string, how setup, objects, urls int) {
	s := b.start(cached, how)
	defer stop(s)
	s.fill("plain", 0, objects)
	s.get((urls-1)*3*objects, func(int) string { return objectURL("plain", 1024, rand.IntN(urls*objects)) })
	held := s.holdings(urls * objects)
	s.awaitIdle(time.Second)
	before := s.steadyResident()

	var took time.Duration
	var waits []time.Duration
	var peak float64
	misses := b.origin.fetchesOf(func() {
		waits = s.underLoad(held, func() {
			peak, _ = s.peaks(func() { took = timed(func() { s.command("upgrade") }) })
		})
	})
	row(name, duration(took), count(len(waits)), count(misses), duration(percentile(waits, 99)), duration(slices.Max(waits)),
		mebibytes(before), figure(peak/before)+"×", s.shareOfHits(objects, held))
}

// holdings returns the numbers of the objects that the server has, of the first so many.
func (s *server) holdings(urls int) []int {
	has := make([]bool, urls)
	s.each(urls, fillConnections, func(c *client, i int) { has[i] = c.do("PEEK", objectURL("plain", 1024, i)) })
	return slices.DeleteFunc(sequence(0, urls), func(i int) bool { return !has[i] })
}

// underLoad asks for objects at random, as fast as they come, while do runs. It returns what each
// request took. One of the clients connects anew for each.
func (s *server) underLoad(numbers []int, do func()) []time.Duration {
	running, finish := context.WithCancel(context.Background())
	waits := make([][]time.Duration, fillConnections)
	var clients sync.WaitGroup
	for i := range waits {
		c := s.dial()
		clients.Go(func() {
			defer func() { c.Close() }()
			for running.Err() == nil {
				waits[i] = append(waits[i], timed(func() {
					if i == 0 {
						c.Close()
						c = s.dial()
					}
					c.do("GET", objectURL("plain", 1024, numbers[rand.IntN(len(numbers))]))
				}))
			}
		})
	}
	do()
	finish()
	clients.Wait()
	return slices.Concat(waits...)
}
