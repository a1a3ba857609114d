package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// disk measures the disk tier.
func (b *bench) disk() error {
	for _, part := range []func() error{b.restarts, b.outgrowMemory, b.diskHits, b.durableBans} {
		if err := part(); err != nil {
			return err
		}
	}
	return nil
}

// scaled returns n for the full run, and a share of it when --objects is smaller.
func (b *bench) scaled(n, least int) int {
	return max(n*min(slices.Max(b.sizes), 1_000_000)/1_000_000, least)
}

func inMiB(bytes int) string { return fmt.Sprint(bytes/mib, "m") }

// hits peeks at count objects, and returns how many the server has.
func (s *server) hits(count int, url func(i int) string) (float64, error) {
	var hits atomic.Int64
	err := s.each(count, 16, func(c *client, i int) error {
		switch err := c.do("PEEK", url(i)); {
		case err == nil:
			hits.Add(1)
		case !errors.Is(err, errAbsent):
			return err
		}
		return nil
	})
	return float64(hits.Load()), err
}

func (b *bench) restarts() error {
	objects := slices.Max(b.sizes)
	sample := min(objects, 100_000)
	table("Restart with "+count(objects)+" objects of 1 KiB",
		"Page cache", "SIGTERM to exit", "Exec to first response", "Exec to ready", "Hits, of "+count(sample))
	return b.withOne(cached, setup{vcl: "peek.vcl", disk: inMiB(64*mib + objects*4096)}, func(s *server) error {
		if err := s.fill("plain", 0, objects); err != nil {
			return err
		}
		for _, pageCache := range []string{"Warm", "Dropped"} {
			s.admin.Close()
			began := time.Now()
			if err := s.Stop(); err != nil {
				return err
			}
			stopping := time.Since(began)
			if pageCache == "Dropped" {
				if err := dropPageCache(s.storeDir()); err != nil {
					return err
				}
			}

			began = time.Now()
			if err := errors.Join(s.Start(), s.awaitResponse()); err != nil {
				return err
			}
			first := time.Since(began)
			if err := s.connect(); err != nil {
				return err
			}
			ready := time.Since(began)
			// The newest go first, as they are the last to be loaded.
			hits, err := s.hits(sample, func(i int) string { return objectURL("plain", 1024, objects-1-i*objects/sample) })
			if err != nil {
				return err
			}
			row(pageCache, span(stopping), span(first), span(ready), percent(hits, float64(sample)))
		}
		return nil
	})
}

// eachFile visits the files under dir, apart from those that are removed meanwhile.
func eachFile(dir string, visit func(path string, info fs.FileInfo) error) error {
	return filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			err = visit(path, info)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func dropPageCache(dir string) error {
	return eachFile(dir, func(path string, _ fs.FileInfo) error {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		// The kernel drops only pages that are clean.
		return errors.Join(f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	})
}

func (b *bench) outgrowMemory() error {
	memory := b.scaled(128, 8) * mib
	disk := 10 * memory
	table(fmt.Sprintf("%s of memory and %s of disk, overfilled twice", mebibytes(float64(memory)), mebibytes(float64(disk))),
		"Objects", "Peak anonymous memory", "Peak size of the directory", "Hits on a working set of half the disk")
	for _, size := range []int{16 << 10, 100 << 10} {
		err := b.withOne(cached, setup{vcl: "peek.vcl", size: inMiB(memory), disk: inMiB(disk)}, func(s *server) error {
			var hits float64
			objects, working := 2*disk/size, disk/2/size
			inMemory, onDisk, err := s.peaks(func() (err error) {
				if err := s.fillFor(workload{kind: "plain", size: size, span: objects}); err != nil {
					return err
				}
				url := func(i int) string { return objectURL("plain", size, objects+i) }
				if err := s.get(working, 16, url); err != nil {
					return err
				}
				hits, err = s.hits(working, url)
				return err
			})
			if err == nil {
				row(fmt.Sprint(size>>10, " KiB"), mebibytes(inMemory), mebibytes(onDisk), percent(hits, float64(working)))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// peaks samples the server's memory and the size of its store while do runs.
func (s *server) peaks(do func() error) (memory, disk float64, err error) {
	done := make(chan error, 1)
	go func() { done <- do() }()
	for {
		var size int64
		err = errors.Join(err, eachFile(s.storeDir(), func(_ string, info fs.FileInfo) error {
			size += info.Size()
			return nil
		}))
		memory, disk = max(memory, s.resident()), max(disk, float64(size))
		select {
		case doErr := <-done:
			return memory, disk, errors.Join(doErr, err)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// pair runs do on two servers that have been filled for the load, and are idle again.
func (b *bench) pair(first setup, other product, load workload, do func(servers []*server) error) error {
	return b.withOne(cached, first, func(ours *server) error {
		return b.withOne(other, setup{}, func(theirs *server) error {
			err := errors.Join(ours.fillFor(load), theirs.fillFor(load), ours.awaitIdle(time.Second))
			if err != nil {
				return err
			}
			return do([]*server{ours, theirs})
		})
	})
}

// memoryHits measures what the disk tier adds to a hit that does not need it.
func (b *bench) memoryHits() error {
	table("CPU of a memory hit of 1 KiB", "Objects", "With a disk tier", "Without", "Ratio within a round: median", "Quartiles")
	for _, objects := range []int{1, slices.Min(b.sizes)} {
		load := workload{kind: "plain", size: 1024, span: objects}
		err := b.pair(setup{disk: inMiB(64*mib + objects*4096)}, cached, load, func(servers []*server) error {
			// The difference is smaller than a machine's drift, so the rounds are many and short.
			rounds, err := b.play([]turn{{servers[0], load}, {servers[1], load}}, 8*b.rounds, time.Second)
			if err != nil {
				return err
			}
			var ratios []float64
			for i, with := range rounds[0] {
				ratios = append(ratios, float64(with.cpu)/float64(rounds[1][i].cpu))
			}
			row(count(objects), span(medianRound(rounds[0]).cpu), span(medianRound(rounds[1]).cpu), figure(median(ratios))+"×",
				figure(percentile(ratios, 25))+" to "+figure(percentile(ratios, 75)))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) diskHits() error {
	table("A disk hit: CPU each, requests a second, p99", "Object", "cached", "nginx", "nginx's CPU over ours", "Read from the tier")
	memory := b.scaled(32, 4) * mib
	for _, size := range []int{4 << 10, 100 << 10} {
		// Taken in turn, each body has left memory before it is asked for again.
		load := workload{kind: "plain", size: size, span: 3 * memory / size, inTurn: true}
		err := b.pair(setup{size: inMiB(memory), disk: inMiB(20 * memory)}, nginx, load, func(servers []*server) error {
			ours := servers[0]
			r, err := b.takeTurns(servers, load)
			reads, readsErr := ours.admin.Counter(b.ctx, "DISK.disk.c_promoted")
			hits, hitsErr := ours.counter("cache_hit")
			if err := errors.Join(err, readsErr, hitsErr); err != nil {
				return err
			}
			if reads < 0.75*hits {
				return fmt.Errorf("only %s of the hits were read from the tier", percent(reads, hits))
			}
			row(fmt.Sprint(size>>10, " KiB"), r[0].String(), r[1].String(), times(r[1].cpu, r[0].cpu), percent(reads, hits))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) durableBans() error {
	table("Durable bans", "Work", "A second", "Median wait", "p99")
	report := func(name string, workers int, do func(worker, n int) error) error {
		length := time.Duration(b.rounds) * b.duration / 2
		waits, err := b.repeat(workers, length, do)
		if err == nil {
			row(name, figure(float64(len(waits))/length.Seconds()), span(median(waits)), span(percentile(waits, 99)))
		}
		return err
	}

	f, err := os.CreateTemp(b.dir, "")
	if err != nil {
		return err
	}
	defer f.Close()
	err = report("A plain append of 128 bytes, and fsync", 1, func(int, int) error {
		_, err := f.Write(filler[:128])
		return errors.Join(err, f.Sync())
	})
	if err != nil {
		return err
	}
	return b.withOne(cached, setup{disk: "1g"}, func(s *server) error {
		if err := errors.Join(s.fill("shop", 0, slices.Min(b.sizes)), s.awaitIdle(time.Second)); err != nil {
			return err
		}
		admins, hangUp, err := dialAdmins(slices.Repeat([]*server{s}, connections))
		if err != nil {
			return err
		}
		defer hangUp()
		ban := func(worker, n int) error {
			_, err := admins[worker].Run(b.ctx, strings.Fields("ban "+magento.ban(n*connections+worker))...)
			return err
		}
		if err := report("Bans on 64 connections", connections, ban); err != nil {
			return err
		}
		return report("Bans on one connection", 1, ban)
	})
}

// repeat has some workers call do for that long, and returns what each call took.
func (b *bench) repeat(workers int, length time.Duration, do func(worker, n int) error) ([]time.Duration, error) {
	ctx, cancel := context.WithTimeout(b.ctx, length)
	defer cancel()
	took, failures := make([][]time.Duration, workers), make([]error, workers)
	var running sync.WaitGroup
	for w := range workers {
		running.Go(func() {
			for n := 0; failures[w] == nil && (n == 0 || ctx.Err() == nil); n++ {
				began := time.Now()
				failures[w] = do(w, n)
				took[w] = append(took[w], time.Since(began))
			}
		})
	}
	running.Wait()
	return slices.Concat(took...), errors.Join(append(failures, b.ctx.Err())...)
}
