package disk

import (
	"bytes"
	"fmt"
	"maps"
	"syscall"
	"testing"
	"testing/synctest"

	"cached/cache"
)

var _ cache.Tier = (*Array)(nil)

// openArray takes the stores on the first few disks for current.
func openArray(t *testing.T, current int, disks ...*disk) *Array {
	var stores []*Store
	for i, d := range disks {
		stores = append(stores, newFixture(t, Config{FS: d, Size: int64(i+1) * MinSize}).Store)
	}
	a := NewArray(stores...)
	a.Reconcile(stores[:current], "own")
	return a
}

func (a *Array) add(t *testing.T, id int) uint64 {
	location, err := a.Append([][]byte{noise(uint64(id), 1000)}, nil)
	must(t, err)
	a.Put(location, fmt.Append(nil, id))
	return location
}

// contents checks the bodies, and describes all that an array has opened with.
func (a *Array) contents(t *testing.T) string {
	perStore := make([]int, len(a.stores))
	must(t, a.Records(t.Context(), func(location uint64, record []byte) {
		var id uint64
		_, err := fmt.Sscan(string(record), &id)
		must(t, err)
		if body, err := readBody(a, location, 1000); err != nil || !bytes.Equal(body, noise(id, 1000)) {
			t.Errorf("object %d: %v", id, err)
		}
		perStore[location>>storeShift]++
	}))
	entries, last := a.Journal()
	ledger := maps.Collect(a.Saved())
	delete(ledger, sequenceKey)
	return fmt.Sprintf("%v %s %d %s", perStore, fmt.Sprint(maps.Collect(entries)), last, ledger)
}

func expectContents(t *testing.T, a *Array, want string) {
	t.Helper()
	if got := a.contents(t); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	must(t, a.Close())
}

func simulateArray(t *testing.T, test func(t *testing.T, a *Array, first, second *disk)) {
	synctest.Test(t, func(t *testing.T) {
		first, second := newDisk(tempDir(t), 1), newDisk(tempDir(t), 2)
		test(t, openArray(t, 2, first, second), first, second)
	})
}

func TestArraySpreadsBodiesAndMirrorsTheRest(t *testing.T) {
	simulateArray(t, func(t *testing.T, a *Array, first, second *disk) {
		var locations []uint64
		for id := range 30 {
			locations = append(locations, a.add(t, id))
		}
		a.ReadRecords(locations, func(i int, record []byte) {
			if string(record) == fmt.Sprint(i) {
				locations[i] = 0
			}
		})
		if fmt.Sprint(locations) != fmt.Sprint(make([]int, 30)) {
			t.Errorf("no records, or wrong ones, at %v", locations)
		}
		a.Record(1, []byte{1})
		a.Save("k", []byte("v"))
		must(t, a.Close())
		expectContents(t, openArray(t, 2, first, second), "[10 20] map[1:[1]] 1 map[k:v]")
		expectContents(t, openArray(t, 1, first), "[10] map[1:[1]] 1 map[k:v]")
	})
}

func TestArrayGoesOnFromUnevenCrashes(t *testing.T) {
	simulateArray(t, func(t *testing.T, a *Array, first, second *disk) {
		a.Record(1, []byte{1})
		a.Save("position", []byte("old"))
		must(t, a.Sync())
		behind := second.crash()
		a.Record(2, []byte{2})
		a.Trim(1)
		a.Save("position", []byte("new"))
		must(t, a.Sync())
		ahead := first.crash()
		expectContents(t, openArray(t, 2, ahead, behind), "[0 0] map[1:[1] 2:[2]] 2 map[position:old]")
		for _, alone := range []*disk{ahead, behind} {
			expectContents(t, openArray(t, 1, alone), "[0] map[1:[1] 2:[2]] 2 map[position:old]")
		}
	})
}

func TestArrayEmptiesAStoreThatIsNotCurrent(t *testing.T) {
	simulateArray(t, func(t *testing.T, a *Array, first, second *disk) {
		for id := range 30 {
			a.add(t, id)
		}
		a.stores[0].Record(2, []byte{2})
		a.stores[1].Record(1, []byte{9})
		a.stores[1].Record(2, []byte{9})
		a.stores[1].Save("stale", nil)
		must(t, a.Close())
		expectContents(t, openArray(t, 1, first, second), "[10 0] map[2:[2]] 2 map[]")
		expectContents(t, openArray(t, 1, second), "[0] map[2:[2]] 2 map[]")
	})
}

func TestArrayGoesOnWithoutAStore(t *testing.T) {
	simulateArray(t, func(t *testing.T, a *Array, first, second *disk) {
		second.setFault(failing(syscall.EIO, "commit", "remove", "write", "open"))
		for id := range 30 {
			a.add(t, id)
		}
		a.Record(1, []byte{1})
		if err := a.Sync(); err == nil || len(a.Casualties()) != 1 || a.Distrusted() {
			t.Errorf("got %v, and %d casualties", err, len(a.Casualties()))
		}
		a.WriteOff(a.Casualties())
		must(t, a.Sync())
		must(t, a.Close())
		expectContents(t, openArray(t, 1, first), "[30] map[1:[1]] 1 map[]")
	})
}

func TestReplacedStoreReusesNoLocation(t *testing.T) {
	simulateArray(t, func(t *testing.T, a *Array, _, _ *disk) {
		old := a.add(t, 1)
		next := openArray(t, 1, newDisk(tempDir(t), 3))
		if next.SkipTo(a.NextFile()); next.add(t, 2) <= old {
			t.Error("a location was used again")
		}
	})
}

func TestSpoolsAvoidAFullDisk(t *testing.T) {
	simulateArray(t, func(t *testing.T, a *Array, first, second *disk) {
		place := func() (perStore [2]int) {
			for range 6 {
				w, err := a.Spool(blockSize)
				must(t, err)
				perStore[w.(*arraySpool).store]++
				w.Discard()
			}
			return perStore
		}
		first.full.Store(true)
		if got := place(); got != [2]int{0, 6} {
			t.Errorf("with the first disk full: %v", got)
		}
		second.full.Store(true)
		place() // They are still tried, which is how a store learns to make do.
		must(t, a.Close())
	})
}
