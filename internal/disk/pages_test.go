package disk

import (
	"bytes"
	"maps"
	"os"
	"runtime"
	"strings"
	"testing"
)

// specimen is a closed store whose catalogue has every type of page.
type specimen struct {
	files map[string]string
	live  map[uint64]string
}

func newSpecimen(t testing.TB) specimen {
	dir := tempDir(t)
	s, err := Open(Config{Dir: dir, Size: MinSize})
	must(t, err)
	live := map[uint64]string{}
	for id := range 40 {
		location, err := s.Append([][]byte{make([]byte, 2000)}, nil)
		must(t, err)
		live[location] = recordOf(id, 2000) + strings.Repeat(".", 400+id/39*9000)
		s.Put(location, []byte(live[location]))
		switch id % 4 {
		case 0:
			s.Delete(location)
			delete(live, location)
		case 1:
			s.Patch(location, []byte("O"))
			live[location] = "O" + live[location][1:]
		}
		s.Record(uint64(id+1), make([]byte, 150))
		if id%15 == 0 {
			must(t, s.Sync())
		}
	}
	must(t, s.Close())
	return specimen{readDir(t, dir), live}
}

// survive opens a copy with other bytes in its catalogue, loads it, and has it
// free every page. Objects may be lost, but no others may appear.
func (sp specimen) survive(t *testing.T, at int, with []byte) (loaded int) {
	f := &fixture{t: t, config: Config{Dir: tempDir(t), Size: MinSize}}
	defer os.RemoveAll(f.config.Dir)
	for name, text := range sp.files {
		content := []byte(text)
		if name == catalogueName {
			copy(content[at:], with)
		}
		must(t, os.WriteFile(f.path(name), content, fileMode))
	}
	f.open()
	defer func() { must(t, f.Close()) }()
	entries, _ := f.Journal()
	if n := len(maps.Collect(entries)); n != 40 && f.reset == "" {
		t.Errorf("%x at %d: the journal has %d entries", with[:min(8, len(with))], at, n)
	}
	records := f.load()
	for location, record := range records {
		if f.Delete(location); sp.live[location] != record {
			t.Errorf("%x at %d: got %.40q at %#x", with[:min(8, len(with))], at, record, location)
		}
	}
	f.reopen()
	f.expect(nil)
	return len(records)
}

func TestDamagedPages(t *testing.T) {
	sp := newSpecimen(t)
	if n := sp.survive(t, 0, nil); n != len(sp.live) {
		t.Fatalf("%d of %d records came back without any damage", n, len(sp.live))
	}
	catalogue, partial, cycles := []byte(sp.files[catalogueName]), 0, 0
	for at := 0; at < len(catalogue); at += pageSize {
		page := catalogue[at : at+pageSize]
		if native.Uint64(page) != uint64(at/pageSize) {
			continue
		}
		if n := sp.survive(t, at, bytes.Repeat([]byte{0xee}, pageSize)); n > 0 && n < len(sp.live) {
			partial++
		}
		sp.survive(t, at+12, native.AppendUint32(nil, 1<<31)) // billions of further pages
		if native.Uint16(page[8:]) == branchPage {
			sp.survive(t, at+pageHeaderSize+8, page[:8]) // it is its own first child
			cycles++
		}
	}
	if partial == 0 || cycles < 2 {
		t.Errorf("%d cases were met while loading, and %d made cycles", partial, cycles)
	}
}

func TestAbsurdLengthsAreNotFollowed(t *testing.T) {
	sp := newSpecimen(t)
	catalogue, absurd := []byte(sp.files[catalogueName]), native.AppendUint32(nil, 1<<29)
	// The sizes of the first key and value of each leaf, inner ones included.
	var sizes []int
	for at := 2 * pageSize; at+pageHeaderSize+elementSize < len(catalogue); at++ {
		h := parsePageHeader(catalogue[at:])
		if h.kind == leafPage && h.count > 0 && h.size == pageSize && (h.id == 0 || h.id*pageSize == uint64(at)) {
			sizes = append(sizes, at+pageHeaderSize+8, at+pageHeaderSize+12)
		}
	}
	if len(sizes) < 20 {
		t.Fatalf("found only %d sizes", len(sizes))
	}
	for _, at := range sizes {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		sp.survive(t, at, absurd)
		if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 1<<27 {
			t.Fatalf("damage at %d cost %d MiB", at, (after.TotalAlloc-before.TotalAlloc)>>20)
		}
	}
}

// Every page is sound here, and only the links between buckets go round.
func TestBucketInsideItself(t *testing.T) {
	sp := newSpecimen(t)
	catalogue, harmed := []byte(sp.files[catalogueName]), 0
	for at := 2 * pageSize; at < len(catalogue); at += pageSize {
		page := catalogue[at : at+pageSize]
		h := parsePageHeader(page)
		if h.id*pageSize != uint64(at) || h.kind != leafPage {
			continue
		}
		for i := range int(h.count) {
			element := pageHeaderSize + i*elementSize
			word := func(i int) int { return int(native.Uint32(page[element+4*i:])) }
			root := at + element + word(1) + word(2)
			if word(0)&bucketElement != 0 && sp.survive(t, root, page[:8]) < len(sp.live) {
				harmed++
			}
		}
	}
	if harmed <= len(buckets) {
		t.Errorf("only %d cases met a bucket in use, so none was a body file's", harmed)
	}
}

func FuzzCatalogue(f *testing.F) {
	sp := newSpecimen(f)
	size := len(sp.files[catalogueName])
	f.Add(uint8(2), uint16(10), []byte{0xff, 0xff})
	f.Add(uint8(5), uint16(20), []byte{0, 0, 0, 0x7f})
	f.Add(uint8(52), uint16(24), []byte{12, 0})
	f.Fuzz(func(t *testing.T, page uint8, offset uint16, with []byte) {
		sp.survive(t, (int(page)*pageSize+int(offset)%pageSize)%size, with)
	})
}
