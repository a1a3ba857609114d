package disk

import (
	"bytes"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/base/watchdog"
	"cached/memory"
)

// simulate runs a test on a simulated disk and clock.
func simulate(t *testing.T, test func(*fixture, *disk)) {
	synctest.Test(t, func(t *testing.T) {
		d := newDisk(tempDir(t), 1)
		test(newFixture(t, Config{FS: d}), d)
	})
}

// failing makes some operations fail.
func failing(err error, ops ...string) func(op, name string) error {
	return func(op, _ string) error {
		for _, each := range ops {
			if each == op {
				return err
			}
		}
		return nil
	}
}

// cutPower opens what a crash now would leave.
func (f *fixture) cutPower(d *disk) *fixture { return newFixture(f.t, Config{FS: d.crash()}) }

func TestChangesBecomeDurableUnasked(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		kept, deleted := f.add(1, 9000), f.add(2, 10)
		time.Sleep(syncInterval + time.Millisecond)
		f.Delete(deleted)
		time.Sleep(commitInterval)
		f.cutPower(d).expect(map[uint64]string{kept: recordOf(1, 9000)})
	})
}

func TestSyncsShareCommitsAndIgnoreBodies(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		hang := make(chan struct{})
		defer close(hang)
		d.setFault(func(op, name string) error {
			if op == "commit" {
				time.Sleep(10 * time.Millisecond)
			} else if op == "sync" && strings.HasSuffix(name, bodiesSuffix) {
				<-hang
			}
			return nil
		})
		f.add(1, 1)
		time.Sleep(2 * syncInterval)
		before := f.Stats().Syncs
		if must(t, f.Sync()); f.Stats().Syncs != before {
			t.Error("a Sync with nothing queued made a commit")
		}
		var callers sync.WaitGroup
		for number := range uint64(64) {
			callers.Go(func() {
				if f.Record(number+1, nil); f.Sync() != nil {
					t.Error("Sync failed")
				}
			})
		}
		callers.Wait()
		if s := f.Stats(); s.Syncs > before+2 || s.Distrusted {
			t.Errorf("%d commits: %+v", s.Syncs-before, s)
		}
	})
}

func TestBodyErrorsCostOnlyThoseBodies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		d := newDisk(tempDir(t), 1)
		f := newFixture(t, Config{FS: d, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		want := map[uint64]string{f.add(1, 100): recordOf(1, 100)}
		must(t, f.Sync())
		d.setFault(failing(syscall.ENOSPC, "write", "read"))
		for location, record := range want {
			if f.read(location, record) == nil {
				t.Error("a read did not fail")
			}
		}
		for id := range 100 {
			if _, err := f.tryAdd(id, 100_000); err == nil {
				t.Fatal("a write did not fail")
			}
		}
		d.setFault(nil)
		want[f.add(2, 100)] = recordOf(2, 100)
		if s := f.Stats(); s.WriteErrors != 100 || s.ReadErrors != 1 || s.Files != 2 {
			t.Errorf("%+v", s)
		}
		f.reopen()
		f.expect(want)
		if got := strings.Count(log.String(), "no space left"); got != 2 {
			t.Errorf("%d messages:\n%s", got, &log)
		}
	})
}

func TestBodiesMakeWayOnAFullDisk(t *testing.T) {
	for _, full := range []error{
		syscall.ENOSPC,
		// These are what bbolt makes of a failure to grow its file.
		errors.New("file resize error: truncate catalogue: " + syscall.ENOSPC.Error()),
		errors.New("file sync error: sync catalogue: " + syscall.EDQUOT.Error()),
	} {
		t.Run(full.Error(), func(t *testing.T) { testBodiesMakeWay(t, full) })
	}
}

func testBodiesMakeWay(t *testing.T, full error) {
	simulate(t, func(f *fixture, d *disk) {
		oldest, deleted, kept := f.add(1, 60_000), f.add(2, 10_000), f.add(3, 10_000)
		must(t, f.Sync())
		var freed atomic.Bool
		d.setFault(func(op, _ string) error {
			if op == "remove" {
				freed.Store(true)
			} else if op == "commit" && !freed.Load() {
				return full
			}
			return nil
		})
		f.Delete(deleted)
		must(t, f.Sync())
		last := f.add(4, 1)
		if f.lost[oldest] != recordOf(1, 60_000) {
			t.Errorf("lost %v", f.lost)
		}
		f.reopen()
		f.expect(map[uint64]string{kept: recordOf(3, 10_000), last: recordOf(4, 1)})
	})
}

// The removal of a file is not durable at once, and the cache does not delete
// what it has heard is lost.
func TestDiskThatIsFullAtTheStart(t *testing.T) {
	for name, op := range map[string]string{"new": "write", "new, with room for the format": "commit", "in use": "commit"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				d, used := newDisk(tempDir(t), 1), name == "in use"
				if used {
					f := newFixture(t, Config{FS: d})
					f.add(1, 100)
					must(t, f.Close())
				}
				d.setFault(failing(syscall.ENOSPC, op))
				f := newFixture(t, Config{FS: d})
				f.expect(nil)
				f.Record(1, []byte("ban"))
				must(t, f.Sync())
				_, err := f.tryAdd(2, 100)
				if s := f.Stats(); err == nil || !s.Distrusted || s.CatalogueErrors == 0 || f.LedgerLost() != used {
					t.Errorf("%v, ledger lost %t, %+v", err, f.LedgerLost(), s)
				}
				next := f.cutPower(d)
				next.expect(nil)
				next.add(3, 100)
			})
		})
	}
}

func TestLostBodiesAreDeletedBeforeTheyAreReported(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		first := f.add(0, 1<<20)
		f.add(1, 1<<20)
		f.add(2, 1<<20)
		time.Sleep(2 * syncInterval)
		file := d.names[fileOf(first)]
		_, err := f.Append([][]byte{make([]byte, 1<<20)}, func(uint64, []byte) {
			must(t, f.Sync())
			d.crash().names[fileOf(first)] = file
		})
		must(t, err)
		if got := f.cutPower(d).load(); len(got) != 2 || got[first] != "" {
			t.Errorf("got %v", got)
		}
	})
}

func TestFailedCommitEmptiesTheStore(t *testing.T) {
	for name, fault := range map[string]func(op, name string) error{
		"I/O error":       failing(syscall.EIO, "commit"),
		"unknown outcome": failing(syscall.ENOSPC, "commit-sync"),
		"full disk":       failing(syscall.ENOSPC, "commit", "write"),
		"no removal":      failing(syscall.EIO, "commit", "remove"),
		"no sync":         failing(syscall.EIO, "commit", "syncdir"),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(f *fixture, d *disk) {
				location := f.add(1, 10)
				time.Sleep(2 * syncInterval)
				d.setFault(fault)
				f.Record(1, []byte("a ban"))
				must(t, f.Sync())
				if _, err := f.tryAdd(2, 10); err == nil || !f.Stats().Distrusted || f.Stats().CatalogueErrors == 0 {
					t.Errorf("got %v, %+v", err, f.Stats())
				}
				if name != "full disk" {
					must(t, f.read(location, recordOf(1, 10)))
				}
				g := f.cutPower(d)
				if g.expect(nil); g.reset == "" || !g.LedgerLost() {
					t.Errorf("reset %q, ledger lost %t", g.reset, g.LedgerLost())
				}
			})
		})
	}
}

func TestSyncFailsUntilTheFailureIsRecorded(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		f.add(1, 10)
		time.Sleep(2 * syncInterval)
		d.setFault(failing(syscall.EROFS, "commit", "remove", "write"))
		f.Record(1, nil)
		for range 2 {
			if err := f.Sync(); err == nil || !strings.Contains(err.Error(), "read-only") {
				t.Errorf("got %v", err)
			}
		}
		d.setFault(nil)
		time.Sleep(2 * syncInterval) // with no further Sync
		f.cutPower(d).expect(nil)
		must(t, f.Sync())
	})
}

func TestHungDisk(t *testing.T) {
	hang := func(d *disk, ops ...string) (release func()) {
		hung, matches := make(chan struct{}), failing(syscall.EIO, ops...)
		d.setFault(func(op, name string) error {
			if matches(op, name) != nil {
				<-hung
			}
			return nil
		})
		return func() {
			close(hung)
			synctest.Wait() // for what was stuck, which needs the directory
		}
	}
	within := func(t *testing.T, limit time.Duration) func() {
		start := time.Now()
		return func() {
			if took := time.Since(start); took > limit {
				t.Errorf("took %v of simulated time", took)
			}
		}
	}
	t.Run("commit", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			defer hang(d, "commit")()
			defer within(f.t, DefaultPatience)()
			f.Record(1, nil)
			if must(f.t, f.Sync()); f.cutPower(d).reset == "" {
				f.t.Error("the store is still trusted")
			}
		})
	})
	t.Run("queue", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			defer hang(d, "commit")()
			defer within(f.t, queuePatience)()
			entry := make([]byte, 1<<20)
			for number := range uint64(maxQueue>>20 + 10) {
				f.Record(number+1, entry)
			}
			if !f.Stats().Distrusted || f.queued != 0 {
				f.t.Errorf("%d bytes are queued", f.queued)
			}
		})
	})
	t.Run("later syncs", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			defer hang(d, "commit", "remove", "write")()
			f.Record(1, nil)
			_ = f.Sync()
			defer within(f.t, 0)()
			if f.Sync() == nil {
				f.t.Error("no error")
			}
		})
	})
	t.Run("body write", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			f.add(1, 10)
			must(f.t, f.Sync())
			release := hang(d, "write")
			defer release()
			defer within(f.t, DefaultPatience)()
			for id := range 3 {
				if _, err := f.tryAdd(id, 10); err == nil {
					f.t.Error("no error")
				}
			}
			must(f.t, f.Sync())
			f.cutPower(d).expect(nil)
		})
	})
	t.Run("body read", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			location := f.add(1, 10)
			release := hang(d, "read")
			go func() { _ = f.read(location, recordOf(1, 10)) }()
			time.Sleep(DefaultPatience + time.Second)
			if err := f.read(location, recordOf(1, 10)); !errors.Is(err, watchdog.ErrHung) || f.Stats().Distrusted {
				f.t.Errorf("a second read: %v", err)
			}
			release()
			must(f.t, f.read(location, recordOf(1, 10)))
		})
	})
	t.Run("close and open", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			location := f.add(1, 10)
			must(f.t, f.Sync())
			release := hang(d, "commit", "remove", "write")
			if err := f.Close(); !errors.Is(err, watchdog.ErrHung) {
				f.t.Errorf("Close: %v", err)
			}
			next := newFixture(f.t, Config{FS: d, Previous: f.Store})
			if next.Sync() == nil || next.read(location, recordOf(1, 10)) == nil || !next.Stats().Distrusted {
				f.t.Error("the next store has not failed")
			}
			release()
			newFixture(f.t, Config{FS: d, Previous: f.Store}).add(2, 10)
		})
	})
	t.Run("open", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			must(f.t, f.Close())
			release := hang(d, "read")
			if f.open(); !f.Stats().Distrusted || len(f.load()) > 0 {
				f.t.Error("the store has not failed")
			}
			release()
			f.open()
			f.add(1, 10)
		})
	})
	t.Run("everything", func(t *testing.T) {
		simulate(t, func(f *fixture, d *disk) {
			defer hang(d, "commit", "remove", "write")()
			defer within(f.t, DefaultPatience+2*DefaultPatience/4)()
			if f.Record(1, nil); f.Sync() == nil || f.Close() == nil {
				f.t.Error("no error")
			}
		})
	})
}

func TestErrorsOfTheSurroundingsDiscardNothing(t *testing.T) {
	simulate(t, func(f *fixture, d *disk) {
		location := f.add(1, 10)
		must(t, f.Close())
		for _, victim := range []string{formatName, markerName, catalogueName} {
			d.setFault(func(_, name string) error {
				if name == victim {
					return syscall.EACCES
				}
				return nil
			})
			if _, err := Open(f.config); err == nil || !strings.Contains(err.Error(), "permission denied") {
				t.Errorf("%s: got %v", victim, err)
			}
		}
		d.setFault(nil)
		f.open()
		f.expect(map[uint64]string{location: recordOf(1, 10)})
	})
}

func TestDescriptorsAreBounded(t *testing.T) {
	const maxHandles = minKept + maxTurns
	simulate(t, func(f *fixture, d *disk) {
		want := map[uint64]string{}
		for id := range 2 * maxHandles {
			want[f.add(id, 1)] = recordOf(id, 1)
			f.mu.Lock()
			f.active = nil
			f.mu.Unlock()
		}
		var most atomic.Int64
		d.setFault(func(string, string) error {
			time.Sleep(time.Millisecond)
			d.mu.Lock()
			defer d.mu.Unlock()
			most.Store(max(most.Load(), int64(d.open)))
			return nil
		})
		var readers sync.WaitGroup
		for location, record := range want {
			readers.Go(func() {
				if err := f.read(location, record); err != nil {
					t.Error(err)
				}
			})
		}
		readers.Wait()
		d.setFault(nil)
		if must(t, f.Close()); most.Load() > maxHandles+1 || d.open != 0 {
			t.Errorf("%d descriptors at most, and %d after Close", most.Load(), d.open)
		}
	})
}

func TestPanicFailsTheStore(t *testing.T) {
	for _, op := range []string{"commit", "write", "sync"} {
		synctest.Test(t, func(t *testing.T) {
			d, reports := newDisk(tempDir(t), 1), make(chan string, 1)
			f := newFixture(t, Config{FS: d, OnPanic: func(report string) { reports <- report }})
			f.add(1, 10)
			var struck atomic.Bool
			d.setFault(func(attempted, _ string) error {
				if attempted == op && !struck.Swap(true) {
					panic("a bug")
				}
				return nil
			})
			_, _ = f.tryAdd(2, 10)
			if report := <-reports; !strings.Contains(report, "a bug") {
				t.Errorf("%s: the report is %q", op, report)
			}
			synctest.Wait()
			must(t, f.Sync())
			f.cutPower(d).expect(nil)
		})
	}
}

func TestQueuedChangesAreCharged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := memory.New(64 << 20)
		f := newFixture(t, Config{FS: newDisk(tempDir(t), 1), Memory: budget})
		f.Record(1, make([]byte, 1000))
		queued := budget.Used(memory.DiskQueue)
		must(t, f.Sync())
		if left := budget.Used(memory.DiskQueue); queued < 1000 || left != 0 {
			t.Errorf("%d bytes were charged, and %d still are", queued, left)
		}
	})
}
