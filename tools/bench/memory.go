package main

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

// compare prints a row with one result from a fresh server of each daemon.
func (b *bench) compare(name string, how setup, measure func(*server) string) {
	cells := []string{name}
	for _, p := range b.daemons() {
		s := b.start(p, how)
		cells = append(cells, measure(s))
		stop(s)
	}
	row(cells...)
}

// steadyResident returns the resident memory once it has stopped falling.
func (s *server) steadyResident() float64 {
	for level := s.resident(); ; {
		time.Sleep(3 * time.Second)
		now := s.resident()
		if now > 0.99*level {
			return now
		}
		level = now
	}
}

// costPerObject fills the server and returns the memory that each object took.
// A first tenth is left out, to keep one-time costs out of the figure.
func (s *server) costPerObject(kind string, objects int) float64 {
	first := objects / 10
	s.fill(kind, 0, first)
	before := s.steadyResident()
	s.fill(kind, first, objects-first)
	return (s.steadyResident() - before) / float64(objects-first)
}

func (b *bench) memory() {
	table("Anonymous resident memory", columns("Work", b.daemons())...)
	b.compare("Bytes per object beyond its head and body", setup{}, func(s *server) string {
		const date = len("Date: Thu, 01 Jan 2026 00:00:00 GMT\r\n")
		return figure(s.costPerObject("plain", 300_000) - float64(len(appendResponse(nil, objectURL("plain", 1024, 0)))+date))
	})

	const limit = 256 * mib
	for _, work := range []struct {
		name  string
		sizes []int
	}{
		{"1 KiB", []int{1 << 10}},
		{"100 KiB", []int{100 << 10}},
		{"mixed", slices.Concat(slices.Repeat([]int{300, 2500, 9000, 20_000, 70_000}, 10), []int{900_000})},
	} {
		b.compare("Peak, 256 MiB overfilled four times, "+work.name, setup{size: "256m"}, func(s *server) string {
			return s.overfill(4*limit, work.sizes)
		})
	}
	b.compare("30 s after a ban of all of 256 MiB", setup{size: "256m", params: []string{"ban_lurker_age=0"}}, (*server).afterFlush)
	b.compare("KiB per idle connection, of 10,000", setup{}, (*server).idleConnections)
}

// overfill sends that many bytes through the cache, and returns its peak memory.
func (s *server) overfill(bytes int, sizes []int) string {
	cycle := 0
	for _, size := range sizes {
		cycle += size
	}
	const steps = 100
	perStep, peak := bytes/cycle*len(sizes)/steps, 0.0
	for step := range steps {
		s.get(perStep, func(i int) string {
			n := step*perStep + i
			return objectURL("plain", sizes[n%len(sizes)], n)
		})
		peak = max(peak, s.resident())
	}
	return mebibytes(peak)
}

func (s *server) afterFlush() string {
	s.fillFor(workload{kind: "plain", size: 10 << 10, span: 30_000})
	s.command("ban", "obj.status != 0")
	time.Sleep(30 * time.Second)
	return mebibytes(s.resident())
}

func (s *server) idleConnections() string {
	const idle = 10_000
	before := s.steadyResident()
	for range idle {
		c := s.dial()
		defer c.Close()
		c.do("GET", objectURL("plain", 1, 0))
	}
	return figure((s.steadyResident() - before) / idle / 1024)
}

// hitRatio plays a Zipf load with scans. Varnish goes first, and cached then
// gets a size that keeps it within the memory that Varnish really took.
func (b *bench) hitRatio() {
	table("Hit ratio on a Zipf load with scans, 4 KiB objects", "Server", "-s", "Resident", "Hit ratio")
	const requests = 600_000
	random := rand.New(rand.NewPCG(1, 2))
	popular := rand.NewZipf(random, 1.01, 1, 1_000_000)
	numbers := make([]int, requests)
	for i := range numbers {
		numbers[i] = int(popular.Uint64())
		// A crawler takes a fifth of each 50,000 requests, and never comes back.
		if i%50_000 < 10_000 {
			numbers[i] = 1_000_000 + i
		}
	}

	size := 64
	for _, p := range []product{b.varnishes[0], cached} {
		s := b.start(p, setup{size: fmt.Sprint(size, "m")})
		misses := b.origin.fetchesOf(func() { s.get(requests, func(i int) string { return objectURL("plain", 4096, numbers[i]) }) })
		row(p.name, fmt.Sprint(size, " MiB"), mebibytes(s.resident()), figure(100-100*float64(misses)/requests)+"%")
		size = int((s.resident()/mib - 24) / 1.15)
		stop(s)
	}
}

// latency sends a fixed rate to a full cache. Each request's time counts from
// when it was due, so that a stall shows in every request that it delays.
func (b *bench) latency() {
	const (
		objects  = 1_000_000
		rate     = 10_000
		requests = 40 * rate
	)
	table("Latency at 10,000 requests a second, 1,000,000 objects, 10% misses", "Server", "p50", "p99", "p99.9")
	for _, p := range b.daemons() {
		// About what the objects take, so that misses evict and memory is reclaimed.
		s := b.start(p, setup{size: "1500m"})
		s.fill("plain", 0, objects)
		took := make([]time.Duration, requests)
		start := time.Now()
		s.each(requests, connections, func(c *client, i int) {
			number := objects/2 + i*7919%(objects/2)
			if i%10 == 0 {
				number = objects + i
			}
			due := start.Add(time.Duration(i) * time.Second / rate)
			time.Sleep(time.Until(due))
			c.do("GET", objectURL("plain", 1024, number))
			took[i] = time.Since(due)
		})
		slices.Sort(took)
		row(p.name, duration(took[requests/2]), duration(took[requests*99/100]), duration(took[requests*999/1000]))
		stop(s)
	}
}
