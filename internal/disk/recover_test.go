package disk

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	bolt "go.etcd.io/bbolt"
)

func TestRefusedDirectoriesAreUntouched(t *testing.T) {
	for want, files := range map[string]map[string]string{
		"format version 3, and this release reads only up to version 2": {formatName: "cached store 3\n", catalogueName: "new"},
		"format version 10":              {formatName: "cached store 10\n"},
		"does not name a format version": {formatName: "", catalogueName: "old"},
		`it holds "catalogue"`:           {catalogueName: "of stamps"},
		`it holds "notes.txt"`:           {"notes.txt": "mine"},
	} {
		dir := tempDir(t)
		must(t, os.Chmod(dir, 0o755))
		for name, content := range files {
			must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
		}
		_, err := Open(Config{Dir: dir, Size: MinSize})
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), dir) {
			t.Errorf("got %v, want %s", err, want)
		}
		if info, _ := os.Stat(dir); !maps.Equal(readDir(t, dir), files) || info.Mode().Perm() != 0o755 {
			t.Errorf("%s: the directory was changed", want)
		}
	}
	if _, err := Open(Config{Dir: tempDir(t), Size: MinSize - 1}); err == nil || !strings.Contains(err.Error(), "4 MiB") {
		t.Errorf("got %v for a tiny size", err)
	}
}

func TestBodiesAloneAreAStoreThatWasEmptied(t *testing.T) {
	dir := tempDir(t)
	must(t, os.WriteFile(filepath.Join(dir, bodiesName(7)), []byte("left over"), 0o600))
	f := newFixture(t, Config{Dir: dir})
	if _, kept := f.files()[bodiesName(7)]; kept || !strings.Contains(f.reset, "emptied") || !f.LedgerLost() {
		t.Errorf("file kept %t, reset %q, ledger lost %t", kept, f.reset, f.LedgerLost())
	}
}

func TestDirectoryIsPrivateLockedAndShared(t *testing.T) {
	dir := tempDir(t)
	must(t, os.Chmod(dir, 0o755))
	must(t, os.Mkdir(filepath.Join(dir, "lost+found"), dirMode))
	f := newFixture(t, Config{Dir: dir})
	if f.add(1, 1); f.reset != "" || f.LedgerLost() {
		t.Errorf("a new store says %q, ledger lost %t", f.reset, f.LedgerLost())
	}
	if _, err := Open(f.config); !errors.Is(err, ErrLocked) {
		t.Errorf("a second Open got %v", err)
	}
	for _, name := range []string{".", formatName, markerName, catalogueName, bodiesName(1)} {
		if info, err := os.Stat(f.path(name)); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}

	foreign := []string{"notes.txt", "1.bodies", "00000000000A.bodies"}
	for _, name := range foreign {
		must(t, os.WriteFile(f.path(name), []byte("mine"), fileMode))
	}
	must(t, os.Remove(f.path(markerName)))
	f.reopen()
	f.expect(nil)
	for _, name := range foreign {
		if f.files()[name] != "mine" {
			t.Errorf("%s is gone", name)
		}
	}
}

// stocked returns a closed store with three objects, the second of them patched,
// a journal entry and a ledger value.
func stocked(t *testing.T) (f *fixture, locations [3]uint64, records map[uint64]string) {
	f, records = newFixture(t, Config{}), map[uint64]string{}
	for id := range locations {
		locations[id] = f.add(id, 40_000)
		records[locations[id]] = recordOf(id, 40_000)
	}
	f.Patch(locations[1], []byte("PATCHED"))
	records[locations[1]] = "PATCHED" + records[locations[1]][len("PATCHED"):]
	f.Record(1, []byte("a pending ban"))
	f.Save("position", []byte("a location in the stream"))
	must(t, f.Close())
	return f, locations, records
}

// edit changes the catalogue behind the store's back, but with a valid header.
func (f *fixture) edit(change func(*bolt.Tx) error) {
	db, err := bolt.Open(f.path(catalogueName), fileMode, nil)
	must(f.t, err)
	defer db.Close()
	must(f.t, db.Update(func(tx *bolt.Tx) error {
		h, err := decode[header](headerKind, tx.Bucket(headerKind).Get(headerKind))
		return errors.Join(err, change(tx), new(database).writeBatch(tx, &batch{}, &h))
	}))
}

func TestDamageThatEmptiesTheStore(t *testing.T) {
	flip := func(at int) func(*fixture) {
		return func(f *fixture) {
			content := []byte(f.files()[catalogueName])
			content[at] ^= 1
			must(f.t, os.WriteFile(f.path(catalogueName), content, fileMode))
		}
	}
	for want, harm := range map[string]func(*fixture){
		"journal: the checksum": func(f *fixture) { f.damage(catalogueName, []byte("a pending ban")) },
		"ledger: the checksum":  func(f *fixture) { f.damage(catalogueName, []byte("in the stream")) },
		"journal: an entry is missing": func(f *fixture) {
			f.edit(func(tx *bolt.Tx) error { return tx.Bucket(journalKind).Delete(numberKey(1)) })
		},
		"meta page 0":       flip(40),
		"meta page 1":       flip(pageSize + 40),
		"it is missing":     func(f *fixture) { must(f.t, os.Remove(f.path(catalogueName))) },
		"it has no header":  func(f *fixture) { must(f.t, os.Truncate(f.path(catalogueName), 0)) },
		"a page is damaged": func(f *fixture) { must(f.t, os.Truncate(f.path(catalogueName), 2*pageSize)) },
		"not marked":        func(f *fixture) { f.damage(markerName, []byte(markerWord)) },
		"marker is damaged": func(f *fixture) { must(f.t, os.Truncate(f.path(markerName), 12)) },
		"rolled back": func(f *fixture) {
			old := f.files()[catalogueName]
			f.open()
			must(f.t, f.Close())
			must(f.t, os.WriteFile(f.path(catalogueName), []byte(old), fileMode))
		},
	} {
		t.Run(want, func(t *testing.T) {
			f, _, _ := stocked(t)
			harm(f)
			f.open()
			if !strings.Contains(f.reset, want) || len(f.files()) != 3 || len(maps.Collect(f.Saved())) > 0 {
				t.Errorf("reset %q, with %d files", f.reset, len(f.files()))
			}
			f.expect(nil)
			location := f.add(1, 1)
			f.reopen()
			f.expect(map[uint64]string{location: recordOf(1, 1)})
			if f.reset != "" || !f.LedgerLost() {
				t.Errorf("after a restart: reset %q, ledger lost %t", f.reset, f.LedgerLost())
			}
			f.Save("outbox", nil)
			if f.reopen(); f.LedgerLost() {
				t.Error("the ledger is still lost after a Save")
			}
		})
	}
}

func TestDamageThatCostsOneObject(t *testing.T) {
	for name, harm := range map[string]func(f *fixture, location uint64){
		"record": func(f *fixture, _ uint64) { f.damage(catalogueName, []byte("object 1")) },
		"patch":  func(f *fixture, _ uint64) { f.damage(catalogueName, []byte("PATCHED")) },
		"missing patch": func(f *fixture, location uint64) {
			number, _ := splitLocation(location)
			f.edit(func(tx *bolt.Tx) error { return bucketOf(tx, patchesKind, number).Delete(numberKey(location)) })
		},
		"missing file": func(f *fixture, location uint64) { must(f.t, os.Remove(f.path(fileOf(location)))) },
		"short file":   func(f *fixture, location uint64) { must(f.t, os.Truncate(f.path(fileOf(location)), 40_000)) },
	} {
		t.Run(name, func(t *testing.T) {
			f, locations, records := stocked(t)
			intact := f.files()[fileOf(locations[1])]
			harm(f, locations[1])
			delete(records, locations[1])
			f.open()
			f.expect(records)
			if s := f.Stats(); s.Records != 2 || s.Distrusted || (s.ChecksumErrors == 1) == strings.HasSuffix(name, "file") {
				t.Errorf("%+v", s)
			}
			// What was passed over must not come back with its body.
			must(t, f.Close())
			must(t, os.WriteFile(f.path(fileOf(locations[1])), []byte(intact), fileMode))
			f.open()
			f.expect(records)
		})
	}
}

func TestDamagedBodies(t *testing.T) {
	f, locations, records := stocked(t)
	f.damage(fileOf(locations[0]), noise(0, 40_000)[30_000:30_016])
	// A whole frame, but from another location.
	must(t, os.WriteFile(f.path(fileOf(locations[1])), []byte(f.files()[fileOf(locations[2])]), fileMode))
	f.open()
	f.load()
	for i, location := range locations {
		if err := f.read(location, records[location]); errors.Is(err, errChecksum) != (i < 2) {
			t.Errorf("object %d: %v", i, err)
		}
	}
	if s := f.Stats(); s.ChecksumErrors != 2 || s.ReadBytes != 40_000 {
		t.Errorf("%+v", s)
	}
}

func TestMissingBodiesAreCounted(t *testing.T) {
	f, locations, records := stocked(t)
	must(t, os.Remove(f.path(fileOf(locations[0]))))
	must(t, os.Truncate(f.path(fileOf(locations[1])), 100))
	f.open()
	f.expect(map[uint64]string{locations[2]: records[locations[2]]})
	if s := f.Stats(); s.Missing != 2 || s.Records != 1 {
		t.Errorf("%+v", s)
	}
}

func TestClock(t *testing.T) {
	d := newDisk(tempDir(t), 1)
	// run opens the store at a time on the clock, and ends by a crash unless use closes it.
	run := func(at time.Duration, use func(f *fixture, zero time.Time)) {
		synctest.Test(t, func(t *testing.T) {
			zero := time.Now()
			time.Sleep(at)
			use(newFixture(t, Config{FS: d}), zero)
			d = d.crash()
		})
	}
	horizon := func(f *fixture, zero time.Time, want time.Duration) {
		if got := f.Horizon().Sub(zero); got != want || f.reset != "" {
			t.Errorf("horizon %v, want %v; reset %q", got, want, f.reset)
		}
	}
	run(time.Minute, func(f *fixture, _ time.Time) {
		f.add(1, 1)
		f.Save("position", []byte("5"))
		must(t, f.Sync())
		time.Sleep(10*time.Second + time.Millisecond)
	})
	for range 2 { // a clean end does not take the margin back
		run(71*time.Second, func(f *fixture, zero time.Time) {
			horizon(f, zero, 70*time.Second+horizonMargin)
			must(t, f.Close())
		})
	}
	run(time.Hour, func(f *fixture, _ time.Time) { must(t, f.Close()) })
	run(2*time.Hour, func(f *fixture, zero time.Time) {
		horizon(f, zero, time.Hour)
		time.Sleep(5 * time.Second)
	})
	run(2*time.Hour+3*time.Second, func(f *fixture, _ time.Time) {
		f.expect(nil)
		if !strings.Contains(f.reset, "clock") || f.LedgerLost() || string(maps.Collect(f.Saved())["position"]) != "5" {
			t.Errorf("reset %q, ledger %q", f.reset, maps.Collect(f.Saved()))
		}
		f.add(2, 2)
		must(t, f.Close())
	})
	run(2*time.Hour+4*time.Second, func(f *fixture, zero time.Time) { horizon(f, zero, 2*time.Hour+3*time.Second) })
}
