package disk

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"cached/internal/test/watch"
)

// readRecords returns what the store tells of the locations, with "" for a record that is gone.
func (f *fixture) readRecords(locations ...uint64) map[uint64]string {
	told := map[uint64]string{}
	f.ReadRecords(locations, func(i int, record []byte) { told[locations[i]] = string(record) })
	return told
}

func (f *fixture) expectRecords(when string, want map[uint64]string) {
	f.t.Helper()
	if got := f.readRecords(slices.Collect(maps.Keys(want))...); !maps.Equal(got, want) {
		f.t.Fatalf("%s: got %d records, want %d:\n%.300s\n%.300s", when, len(got), len(want), fmt.Sprint(got), fmt.Sprint(want))
	}
}

// addRecords puts records of many sizes, enough for trees of three levels.
func (f *fixture) addRecords(n int) map[uint64]string {
	records := map[uint64]string{}
	for i := range n {
		record := fmt.Sprint(i, strings.Repeat("x", []int{0, 300, 900, 3000, 9000}[i%5]))
		location := f.add(i, 10)
		f.Put(location, []byte(record))
		records[location] = record
	}
	return records
}

func TestRecordsCanBeReadOneByOne(t *testing.T) {
	f := newFixture(t, Config{Size: 256 << 20})
	want := map[uint64]string{f.add(0, 10): recordOf(0, 10)}
	f.expectRecords("while it is queued", want)
	maps.Copy(want, f.addRecords(3000))
	must(t, f.Sync())
	f.expectRecords("once they are committed", want)

	for location := range want {
		if location%3 == 0 {
			f.Delete(location)
			want[location] = ""
		}
	}
	want[locationOf(1<<20, 1)] = ""
	f.expectRecords("after deletions", want)
	for range 5 { // These reuse the pages of the snapshot that the last read went by.
		maps.Copy(want, f.addRecords(20))
		must(t, f.Sync())
	}
	f.expectRecords("after further commits", want)
	f.reopen()
	f.expectRecords("before they are loaded", want)

	must(t, f.Close())
	for location, record := range f.readRecords(slices.Collect(maps.Keys(want))...) {
		if record != "" || want[location] != "" {
			t.Fatalf("a closed store tells of %#x", location)
		}
	}
}

func TestRecordsCanBeReadAfterYield(t *testing.T) {
	f := newFixture(t, Config{Size: 64 << 20})
	want := f.addRecords(100)
	must(t, f.Yield())
	successor := newFixture(t, f.config)
	successor.addRecords(100)
	must(t, successor.Sync())
	f.expectRecords("beside a successor", want)
}

func TestDamagedRecordIsGone(t *testing.T) {
	f := newFixture(t, Config{})
	f.addRecords(20)
	bad, good := f.add(100, 10), f.add(101, 10)
	must(t, f.Sync())
	f.damageInPlace(recordOf(100, 10))
	f.expectRecords("after the damage", map[uint64]string{bad: "", good: recordOf(101, 10)})
	if n := f.Stats().ChecksumErrors; n != 1 {
		t.Errorf("%d checksum errors", n)
	}
}

// damageInPlace changes every copy of text in the catalogue of an open store.
func (f *fixture) damageInPlace(text string) {
	content, err := os.ReadFile(f.path(catalogueName))
	must(f.t, err)
	for at := 0; ; at++ {
		i := bytes.Index(content[at:], []byte(text))
		if i < 0 {
			return
		}
		at += i
		_, err = f.db.file.WriteAt([]byte{^text[0]}, int64(at))
		must(f.t, err)
	}
}

func TestFinderSurvivesAnyDamage(t *testing.T) {
	f := newFixture(t, Config{Size: 16 << 20})
	want := f.addRecords(60)
	must(t, f.Close())
	intact, err := os.ReadFile(f.path(catalogueName))
	must(t, err)
	latest, err := latestSnapshot(bytes.NewReader(intact))
	must(t, err)
	random := rand.New(rand.NewPCG(1, 2))
	found := 0
	for range 300 {
		content := slices.Clone(intact[:latest.end*pageSize])
		for range 10 { // The structure is at the start of each page.
			content[random.Uint64N(latest.end)*pageSize+random.Uint64N(96)] = byte(random.Uint32())
		}
		var r headReader
		r.begin(bytes.NewReader(content), latest)
		for _, location := range slices.Sorted(maps.Keys(want)) {
			number, _ := splitLocation(location)
			w := wantedRecord{location: location, file: &bodyFile{number: number}}
			if err := r.read(&w); err == nil && string(w.record) != want[location] {
				t.Fatalf("%#x has the record %.20q", location, w.record)
			} else if err == nil {
				found++
			}
		}
	}
	if found == 0 || found == 300*len(want) {
		t.Errorf("%d records were found", found)
	}
}

func TestReadOfRecordsThatHangsTellsNothing(t *testing.T) {
	f := newFixture(t, Config{})
	location := f.add(1, 10)
	must(t, f.Sync())
	f.heads.watchdog.Limit = time.Millisecond
	for range maxHeadReads {
		f.heads.turns <- struct{}{} // as reads that hang would
	}
	if told := f.readRecords(location); len(told) > 0 {
		t.Errorf("it told of %v", told)
	}
	for range maxHeadReads {
		<-f.heads.turns
	}
	watch.Until(t, "an answer", func() bool { return f.readRecords(location)[location] == recordOf(1, 10) })
}
