package disk

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestChangesOutlastARestart(t *testing.T) {
	f := newFixture(t, Config{})
	want := map[uint64]string{}
	var locations []uint64
	for id, size := range []int{0, 1, 100, writeBuffer + 1, 300_000, 7, 8} {
		locations = append(locations, f.add(id, size))
		want[locations[id]] = recordOf(id, size)
	}
	f.Patch(locations[1], []byte("OBJECT"))
	f.Record(1, []byte("one"))
	f.Save("b", []byte("old"))
	f.Save("gone", nil)
	must(t, f.Sync())
	f.Patch(locations[1], []byte("xy"))
	want[locations[1]] = "xyJECT 1 of 1 bytes"
	f.Delete(locations[5])
	delete(want, locations[5])
	f.Record(2, nil)
	f.Record(300, []byte("three hundred"))
	f.Record(301, []byte("brief"))
	f.Trim(1)
	f.Trim(301)
	f.Save("b", []byte("new"))
	f.Save("", nil)
	f.Remove("gone")
	_, err := f.Append([][]byte{[]byte("never filed")}, nil)
	must(t, err)

	for range 2 {
		f.reopen()
		f.expect(want)
		entries, last := f.Journal()
		var got []string
		for number, entry := range entries {
			got = append(got, fmt.Sprintf("%d=%s", number, entry))
		}
		for key, value := range f.Saved() {
			got = append(got, fmt.Sprintf("%s=%s", key, value))
		}
		if !slices.Equal(got, []string{"2=", "300=three hundred", "=", "b=new"}) || last != 301 {
			t.Errorf("journal and ledger %q, last entry %d", got, last)
		}
		if s := f.Stats(); f.reset != "" || f.LedgerLost() || s.Records != 6 || s.Loaded != 6 || s.ToLoad != 6 {
			t.Errorf("reset %q, ledger lost %t, %+v", f.reset, f.LedgerLost(), s)
		}
	}
	if location := f.add(9, 9); location <= locations[6] || fileOf(location) == fileOf(locations[6]) {
		t.Errorf("location %#x follows %#x of an earlier run", location, locations[6])
	}
}

func TestPlacesOfALostFileAreNotReused(t *testing.T) {
	f := newFixture(t, Config{})
	first := f.add(1, 10)
	for _, name := range []string{fileOf(first), markerName} {
		must(t, f.Close())
		must(t, os.Remove(f.path(name)))
		f.open()
		f.expect(nil)
	}
	if second := f.add(2, 10); second <= first {
		t.Errorf("location %#x follows %#x", second, first)
	}
}

func TestReadRefusesOtherLengthsAndPlaces(t *testing.T) {
	f := newFixture(t, Config{})
	location, deleted := f.add(1, 10), f.add(2, 10)
	f.Delete(deleted)
	for _, c := range []struct{ location, size uint64 }{{location, 9}, {location, 11}, {deleted, 10}, {deleted + 1, 10}, {0, 0}} {
		if _, err := readBody(f.Store, c.location, int(c.size)); err == nil {
			t.Errorf("read %d bytes at %#x", c.size, c.location)
		}
	}
}

func TestSizeHolds(t *testing.T) {
	for _, c := range []struct{ size, count int }{{20_000, 700}, {1 << 20, 12}, {0, 45_000}} {
		t.Run(fmt.Sprint(c.size), func(t *testing.T) {
			f := newFixture(t, Config{})
			want := map[uint64]string{}
			for id := range c.count {
				want[f.add(id, c.size)] = recordOf(id, c.size)
				if id%(c.count/100+1) == 0 {
					f.checkSize()
				}
			}
			f.add(0, 0) // hears of anything that the catalogue displaced
			for location, record := range f.lost {
				if want[location] != record || f.read(location, record) == nil {
					t.Fatalf("lost %q at %#x, which had %q, or can still read it", record, location, want[location])
				}
				delete(want, location)
			}
			if s := f.Stats(); len(f.lost) == 0 || s.Distrusted || s.Used < s.Limit/2 {
				t.Fatalf("lost %d: %+v", len(f.lost), s)
			}
			if slices.Max(slices.Collect(maps.Keys(f.lost))) > slices.Min(slices.Collect(maps.Keys(want))) {
				t.Error("an object went before an older one")
			}
			f.reopen()
			f.checkSize()
			if got := f.load(); len(got) < len(want)*9/10 {
				t.Errorf("%d of %d objects came back", len(got), len(want))
			}
		})
	}
}

func TestMostlyDeadFileGoesFirst(t *testing.T) {
	f := newFixture(t, Config{})
	const size = 15_000 // four to a file
	var locations []uint64
	for id := range 12 {
		locations = append(locations, f.add(id, size))
	}
	for _, location := range locations[4:7] {
		f.Delete(location)
	}
	for id := 12; len(f.lost) == 0; id++ {
		f.add(id, size)
	}
	if want := map[uint64]string{locations[7]: recordOf(7, size)}; !maps.Equal(f.lost, want) {
		t.Errorf("lost %v, want %v", f.lost, want)
	}
}

func TestDeadFilesAreRemoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, Config{})
		sealed, kept, active := f.add(1, 60_000), f.add(2, 60_000), f.add(3, 60_000)
		f.Delete(sealed)
		f.Delete(active)
		time.Sleep(2 * syncInterval)
		want := []string{fileOf(kept), catalogueName, formatName, markerName}
		if got := slices.Sorted(maps.Keys(f.files())); !slices.Equal(got, want) {
			t.Errorf("files %q, want %q", got, want)
		}
		must(t, f.read(f.add(4, 10), recordOf(4, 10)))
	})
}

func TestTooLargeCostsOneObject(t *testing.T) {
	f := newFixture(t, Config{})
	location := f.add(1, 10)
	if _, err := f.tryAdd(2, MinSize/2); !errors.Is(err, errTooLarge) || f.Stats().TooLarge != 1 {
		t.Errorf("got %v, %+v", err, f.Stats())
	}
	must(t, f.read(location, recordOf(1, 10)))
	f.add(3, MinSize/2-int(tableSize(MinSize/2)))
}

func TestJournalDisplacesBodies(t *testing.T) {
	f := newFixture(t, Config{})
	for id := range 100 {
		f.add(id, 50_000)
	}
	clear(f.lost)
	number := uint64(0)
	record := func() {
		number++
		f.Record(number, make([]byte, 20_000))
		must(t, f.Sync())
		f.checkSize()
	}
	for range 50 {
		record()
	}
	if f.add(0, 0); len(f.lost) < 15 || f.Stats().Distrusted {
		t.Fatalf("lost %d: %+v", len(f.lost), f.Stats())
	}
	for !f.Stats().Distrusted {
		record()
	}
	if f.reopen(); f.reset == "" || number < 100 {
		t.Errorf("reset %q after %d entries", f.reset, number)
	}
}

func TestSmallerSize(t *testing.T) {
	t.Run("bodies", func(t *testing.T) {
		f := newFixture(t, Config{Size: 4 * MinSize})
		var newest uint64
		for id := range 100 {
			newest = f.add(id, 100_000)
		}
		f.config.Size = MinSize
		f.reopen()
		f.checkSize()
		if got := f.load(); len(got) < 30 || f.read(newest, got[newest]) != nil {
			t.Errorf("%d objects came back", len(got))
		}
	})
	t.Run("catalogue", func(t *testing.T) {
		f := newFixture(t, Config{Size: 4 * MinSize})
		f.add(1, 1)
		f.Record(7, make([]byte, MinSize))
		f.Save("position", []byte("5"))
		f.config.Size = MinSize
		f.reopen()
		f.checkSize()
		f.expect(nil)
		if _, last := f.Journal(); !strings.Contains(f.reset, "new size") || len(maps.Collect(f.Saved())) != 1 || last != 7 {
			t.Errorf("reset %q, ledger %q, last entry %d", f.reset, maps.Collect(f.Saved()), last)
		}
	})
	t.Run("ledger", func(t *testing.T) {
		f := newFixture(t, Config{Size: 4 * MinSize})
		f.Save("outbox", make([]byte, MinSize))
		f.config.Size = MinSize
		f.reopen()
		f.checkSize()
		if !f.LedgerLost() {
			t.Error("the ledger is not reported lost")
		}
	})
}

func TestCancelledLoadLosesNothing(t *testing.T) {
	f := newFixture(t, Config{})
	want := map[uint64]string{}
	for id := range 5 {
		want[f.add(id, 60_000)] = recordOf(id, 60_000)
	}
	f.reopen()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if err := f.Records(ctx, func(uint64, []byte) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	f.reopen()
	f.expect(want)
}

func TestUseAfterClose(t *testing.T) {
	f := newFixture(t, Config{})
	location := f.add(1, 10)
	must(t, f.Close())
	must(t, f.Close())
	f.Delete(location)
	_, err := f.tryAdd(2, 10)
	if f.Sync() == nil || err == nil || f.read(location, recordOf(1, 10)) == nil {
		t.Error("a closed store still works")
	}
}

func TestConcurrentUse(t *testing.T) {
	f := newFixture(t, Config{})
	for id := range 200 {
		f.add(id, 15_000)
	}
	f.reopen()
	type object struct {
		location uint64
		record   string
	}
	objects := make(chan object)
	var producers, consumers sync.WaitGroup
	var deleted sync.Map
	producers.Go(func() {
		err := f.Records(t.Context(), func(location uint64, record []byte) { objects <- object{location, string(record)} })
		if err != nil {
			t.Error(err)
		}
	})
	producers.Go(func() {
		for id := range 600 {
			location, err := f.tryAdd(id, 15_000)
			if err != nil {
				t.Error(err)
				return
			}
			objects <- object{location, recordOf(id, 15_000)}
		}
	})
	for range 8 {
		consumers.Go(func() {
			for o := range objects {
				if err := f.read(o.location, o.record); err != nil && !errors.Is(err, errGone) {
					t.Error(err)
				}
				if f.Patch(o.location, []byte("O")); o.location%3 == 0 {
					f.Delete(o.location)
					deleted.Store(o.location, f.Sync())
				}
			}
		})
	}
	producers.Wait()
	close(objects)
	consumers.Wait()
	if s := f.Stats(); s.Distrusted || s.ReadErrors+s.WriteErrors+s.ChecksumErrors+s.CatalogueErrors > 0 {
		t.Errorf("%+v", s)
	}
	f.reopen()
	for location, record := range f.load() {
		if _, ok := deleted.Load(location); ok || record[0] != 'O' || f.read(location, record) != nil {
			t.Errorf("%q came back at %#x", record, location)
		}
	}
}

func BenchmarkRecords(b *testing.B) {
	const count = 1_000_000
	config := Config{Dir: b.TempDir(), Size: 4 << 30}
	s, err := Open(config)
	must(b, err)
	record := noise(1, 400)
	for range count {
		location, err := s.Append(nil, nil)
		must(b, err)
		s.Put(location, record)
	}
	must(b, s.Close())
	for b.Loop() {
		s, err := Open(config)
		must(b, err)
		seen := 0
		must(b, s.Records(b.Context(), func(uint64, []byte) { seen++ }))
		if must(b, s.Close()); seen != count {
			b.Fatalf("%d records came back", seen)
		}
	}
}

func BenchmarkRecordAndSync(b *testing.B) {
	s, err := Open(Config{Dir: b.TempDir(), Size: 1 << 30})
	must(b, err)
	defer s.Close()
	entry := noise(1, 100)
	var mu sync.Mutex
	var number uint64
	var callers sync.WaitGroup
	b.ResetTimer()
	for range 64 {
		callers.Go(func() {
			for range b.N/64 + 1 {
				mu.Lock()
				number++
				s.Record(number, entry)
				mu.Unlock()
				if err := s.Sync(); err != nil {
					b.Error(err)
				}
			}
		})
	}
	callers.Wait()
}
