package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"

	"golang.org/x/sys/unix"
)

// disk measures the disk store.
func (b *bench) disk() {
	for _, work := range []struct {
		name string
		run  func()
	}{{"restart", b.restarts}, {"overfill", b.outgrowMemory}, {"hit", b.diskHits}, {"range", b.coldRange}, {"bans", b.durableBans}} {
		if b.work.MatchString(work.name) {
			work.run()
		}
	}
}

// scaled returns n for the full run, and a share of it when --objects is smaller.
func (b *bench) scaled(n, least int) int {
	return max(n*min(slices.Max(b.sizes), 1_000_000)/1_000_000, least)
}

func inMiB(bytes int) string { return fmt.Sprint(bytes/mib, "m") }

// hits peeks at count objects, and returns how many the server has.
func (s *server) hits(count int, url func(i int) string) float64 {
	var hits atomic.Int64
	s.each(count, fillConnections, func(c *client, i int) {
		if stored := c.do("PEEK", url(i)); stored {
			hits.Add(1)
		}
	})
	return float64(hits.Load())
}

func (b *bench) restarts() {
	objects := slices.Max(b.sizes)
	sample := min(objects, 100_000)
	table("Restart with "+count(objects)+" objects of 1 KiB",
		"Page cache", "SIGTERM to exit", "Exec to first response", "Exec to ready", "Hits, of "+count(sample))
	s := b.start(cached, setup{vcl: "peek.vcl", disk: inMiB(64*mib + objects*4096)})
	defer stop(s)
	s.fill("plain", 0, objects)
	for _, pageCache := range []string{"Warm", "Dropped"} {
		s.admin.Close()
		stopping := timed(func() { check(s.Stop()) })
		if pageCache == "Dropped" {
			dropPageCache(s.storeDir())
		}
		first := timed(s.launch)
		ready := first + timed(s.connect)
		// The newest go first, as they are the last to be loaded.
		hits := s.hits(sample, func(i int) string { return objectURL("plain", 1024, objects-1-i*objects/sample) })
		row(pageCache, duration(stopping), duration(first), duration(ready), percent(hits, float64(sample)))
	}
}

// eachFile visits the files under dir, apart from those that are removed meanwhile.
func eachFile(dir string, visit func(path string, info fs.FileInfo)) {
	check(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err == nil && info.Mode().IsRegular() {
			visit(path, info)
		}
		return err
	}))
}

func dropPageCache(dir string) {
	eachFile(dir, func(path string, _ fs.FileInfo) {
		f := must(os.Open(path))
		defer f.Close()
		check(f.Sync()) // The kernel drops only pages that are clean.
		check(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	})
}

func (b *bench) outgrowMemory() {
	memory := b.scaled(128, 8) * mib
	disk := 10 * memory
	table(fmt.Sprintf("%s of memory and %s of disk, overfilled twice", mebibytes(float64(memory)), mebibytes(float64(disk))),
		"Objects", "Peak anonymous memory", "Peak size of the directory", "Hits on a working set of half the disk")
	for _, size := range []int{16 << 10, 100 << 10} {
		s := b.start(cached, setup{vcl: "peek.vcl", size: inMiB(memory), disk: inMiB(disk)})
		var hits float64
		objects, working := 2*disk/size, disk/2/size
		inMemory, onDisk := s.peaks(func() {
			s.fillFor(workload{kind: "plain", size: size, span: objects})
			url := func(i int) string { return objectURL("plain", size, objects+i) }
			s.get(working, url)
			hits = s.hits(working, url)
		})
		row(fmt.Sprint(size>>10, " KiB"), mebibytes(inMemory), mebibytes(onDisk), percent(hits, float64(working)))
		stop(s)
	}
}

// peaks samples the server's memory and the size of its store while do runs.
func (s *server) peaks(do func()) (memory, disk float64) {
	running, finish := context.WithCancel(context.Background())
	go func() {
		defer finish()
		do()
	}()
	for more := true; more; more = wake.Sleep(running, 10*time.Millisecond) {
		var size int64
		eachFile(s.storeDir(), func(_ string, info fs.FileInfo) { size += info.Size() })
		memory, disk = max(memory, s.resident()), max(disk, float64(size))
	}
	return memory, disk
}

// startPair returns cached and another product, filled for the load and idle again.
func (b *bench) startPair(how setup, other product, load workload) []*server {
	ours, theirs := b.start(cached, how), b.start(other, setup{})
	ours.fillFor(load)
	theirs.fillFor(load)
	ours.awaitIdle(time.Second)
	return []*server{ours, theirs}
}

// memoryHits measures what the disk store adds to a hit that does not need it.
func (b *bench) memoryHits() {
	table("CPU of a memory hit of 1 KiB", "Objects", "With a disk store", "Without", "Ratio within a round: median", "Quartiles")
	for _, objects := range []int{1, slices.Min(b.sizes)} {
		load := workload{kind: "plain", size: 1024, span: objects}
		servers := b.startPair(setup{disk: inMiB(64*mib + objects*4096)}, cached, load)
		// The difference is smaller than a machine's drift, so the rounds are many and short.
		rounds := b.play(turnsOf(servers, load), 8*b.rounds, time.Second)
		var ratios []float64
		for i, with := range rounds[0] {
			ratios = append(ratios, float64(with.cpu)/float64(rounds[1][i].cpu))
		}
		row(count(objects), duration(medianRound(rounds[0]).cpu), duration(medianRound(rounds[1]).cpu), figure(median(ratios))+"×",
			figure(percentile(ratios, 25))+" to "+figure(percentile(ratios, 75)))
		stop(servers...)
	}
}

func (b *bench) diskHits() {
	table("A disk hit: CPU each, requests a second, p99", "Object", "cached", "nginx", "Our CPU over nginx's", "Read from disk")
	// Not scaled: with less, the connections overtake each other and find bodies still in memory.
	const memory = 32 * mib
	for _, size := range []int{4 << 10, 100 << 10} {
		// After a restart no body is in memory, and none that is asked for in turn is popular enough to return.
		load := workload{kind: "plain", size: size, span: 3 * memory / size, inTurn: true}
		servers := b.startPair(setup{size: inMiB(memory), disk: inMiB(20 * memory)}, nginx, load)
		servers[0].restart()
		r := b.medians(turnsOf(servers, load))
		reads, hits := servers[0].counter("DISK.disk.c_reads"), servers[0].counter("cache_hit")
		if reads < 0.75*hits {
			fail(fmt.Errorf("only %s of the hits were read from disk", percent(reads, hits)))
		}
		row(fmt.Sprint(size>>10, " KiB"), r[0].String(), r[1].String(), times(r[0].cpu, r[1].cpu), percent(reads, hits))
		stop(servers...)
	}
}

func (s *server) restart() {
	s.admin.Close()
	check(s.Stop())
	s.launch()
	s.connect()
}

// coldRange measures what a little of a large object costs, with nothing of it in the page cache.
func (b *bench) coldRange() {
	const size, span = 1 << 30, 100
	table("A range of 100 bytes of a cold object of 1 GiB", "Server", "Storing it", "Peak anonymous memory", "The range", "Read from the disk")
	for _, p := range []product{cached, nginx} {
		s, url := b.start(p, setup{size: "64m", disk: "3g"}), objectURL("film", size, 0)
		var storing, ranging time.Duration
		memory, _ := s.peaks(func() { storing = timed(func() { s.get(1, func(int) string { return url }) }) })
		s.awaitIdle(time.Second)
		dropPageCache(s.dir)
		before := s.diskReads()
		b.onlyHits(func() { ranging = timed(func() { s.getRange(url, size/2, span) }) })
		row(fmt.Sprint(p), duration(storing), mebibytes(memory), duration(ranging), figure((s.diskReads()-before)/1024)+" KiB")
		stop(s)
	}
}

func (s *server) getRange(url string, offset, length int) {
	request := must(http.NewRequest(http.MethodGet, "http://"+s.Address+url, nil))
	request.Host, request.Close = siteHost, true
	request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, offset+length-1))
	response, err := http.DefaultClient.Do(request)
	check(err)
	defer response.Body.Close()
	if body := must(io.ReadAll(response.Body)); !bytes.Equal(body, filler[offset%len(filler):][:length]) {
		fail(fmt.Errorf("%s answers a range with %s and %d bytes", s.product, response.Status, len(body)))
	}
}

// diskReads returns the bytes that the kernel has read from the device for the server.
func (s *server) diskReads() (total float64) {
	for _, pid := range family(s.Pid()) {
		_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/io", pid)))), "read_bytes:")
		total += must(strconv.ParseFloat(strings.Fields(rest)[0], 64))
	}
	return total
}

func (b *bench) durableBans() {
	table("Durable bans", "Work", "A second", "Median wait", "p99")
	report := func(name string, workers int, do func(worker, n int)) {
		length := time.Duration(b.rounds) * b.duration / 2
		waits := repeat(workers, length, do)
		row(name, figure(float64(len(waits))/length.Seconds()), duration(median(waits)), duration(percentile(waits, 99)))
	}

	f := must(os.CreateTemp(scratch, ""))
	defer f.Close()
	report("A plain append of 128 bytes, and fsync", 1, func(int, int) {
		must(f.Write(filler[:128]))
		check(f.Sync())
	})

	s := b.start(cached, setup{disk: "1g"})
	defer stop(s)
	s.fill("shop", 0, slices.Min(b.sizes))
	s.awaitIdle(time.Second)
	senders := moreAdmins(slices.Repeat([]*server{s}, connections))
	defer closeAdmins(senders)
	ban := func(worker, n int) { senders[worker].addBans(magento, n*connections+worker, 1) }
	report("Bans on 64 connections", connections, ban)
	report("Bans on one connection", 1, ban)
}
