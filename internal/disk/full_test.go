package disk

import (
	"errors"
	"maps"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"cached/cache"
)

func TestSuspendedStoreGoesOnOnceThereIsRoom(t *testing.T) {
	// The power is cut at each step of the way back.
	for step, complete := 1, false; !complete && !t.Failed(); step++ {
		simulate(t, func(f *fixture, d *disk) {
			f.add(1, 100)
			must(f.t, f.Sync())
			d.setFault(failing(syscall.ENOSPC, "commit", "write"))
			for number := range uint64(3) {
				f.Record(number+1, make([]byte, MinSize/64))
				must(f.t, f.Sync())
				time.Sleep(DefaultPatience)
			}
			if _, err := f.tryAdd(2, 100); !errors.Is(err, cache.ErrShortage) || !f.Stats().Distrusted {
				f.t.Errorf("got %v, %+v", err, f.Stats())
			}

			synctest.Wait()
			d.mu.Lock()
			d.fault, d.fuse = nil, step
			d.mu.Unlock()
			time.Sleep(syncInterval)
			want := map[uint64]string{f.add(3, 100): recordOf(3, 100)}
			time.Sleep(2 * syncInterval)
			complete = !d.crashed()

			next := f.cutPower(d)
			if entries, _ := next.Journal(); next.reset == "" && len(maps.Collect(entries)) != 3 {
				f.t.Errorf("step %d: the store is trusted without all of its entries", step)
			}
			if complete {
				next.expect(want)
			}
			if f.Stats().Distrusted {
				f.t.Error("the store has not recovered")
			}
		})
	}
}

func TestCatalogueOutlastsAShortageThatNoEvictionHelps(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.EFBIG, syscall.ENOMEM} {
		simulate(t, func(f *fixture, d *disk) {
			want := map[uint64]string{f.add(1, 100): recordOf(1, 100)}
			d.setFault(failing(errno, "commit"))
			must(f.t, f.Sync())
			d.setFault(nil)
			time.Sleep(2 * syncInterval)
			want[f.add(2, 100)] = recordOf(2, 100)
			time.Sleep(2 * syncInterval)
			f.cutPower(d).expect(want)
		})
	}
}

func TestSpoolThatFilledTheDiskMakesWayFirst(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		want := map[uint64]string{f.add(1, 100): recordOf(1, 100)}
		spool, err := f.Spool(-1)
		must(f.t, err)
		defer spool.Open().Close() // a client that has stalled
		_, err = spool.Write(make([]byte, MinSize/4))
		must(f.t, err)
		spool.Discard()
		d.setFault(func(op, _ string) error {
			if op == "commit" && f.Stats().Used > MinSize/4 {
				return syscall.ENOSPC
			}
			return nil
		})
		f.Record(1, []byte{1})
		must(f.t, f.Sync())
		time.Sleep(2 * syncInterval)
		f.cutPower(d).expect(want)
	})
}

func TestSuspendedStoreFailsWhenItsQueueIsFull(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		d.setFault(failing(syscall.ENOSPC, "commit"))
		entry := make([]byte, 1<<20)
		for number := range uint64(maxQueue>>20 + 2) {
			f.Record(number+1, entry)
			must(f.t, f.Sync())
		}
		d.setFault(nil)
		if time.Sleep(time.Minute); f.working() || f.queued != 0 || f.cutPower(d).reset == "" {
			f.t.Errorf("%d bytes are queued", f.queued)
		}
	})
}

func TestStoreMakesDoWithADiskThatStaysFull(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		d.setFault(func(op, name string) error {
			if _, isBodies := parseBodiesName(name); isBodies && op == "write" && f.Stats().Used > MinSize/2 {
				return syscall.ENOSPC
			}
			return nil
		})
		stored := func(length time.Duration) (n int) {
			for began := time.Now(); time.Since(began) < length; time.Sleep(time.Second) {
				if _, err := f.tryAdd(n, 10_000); err == nil {
					n++
				}
			}
			return n
		}
		for id := 0; f.Stats().WriteErrors == 0; id++ {
			_, _ = f.tryAdd(id, 10_000)
		}
		if n := stored(fullPatience - time.Second); n > 0 || len(f.lost) > 0 {
			f.t.Errorf("at first it took %d bodies, and gave up %d", n, len(f.lost))
		}
		if n := stored(5 * fullPatience); n < 280 || f.Stats().Used < MinSize/5*2 {
			f.t.Errorf("later it took %d of 300 bodies: %+v", n, f.Stats())
		}
		d.setFault(nil)
		if stored(3 * fullPatience); f.Stats().Used < MinSize/4*3 {
			f.t.Errorf("it has not grown again: %+v", f.Stats())
		}
	})
}
