package shm

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"cached/internal/observe/txlog"
)

// These readers know the layout by its numbers, not through the writer's types,
// so that a change to those types fails a test.

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// readCounters returns what varnishstat would show.
func readCounters(t *testing.T, dir string) map[string]uint64 {
	t.Helper()
	type doc struct {
		Elements int
		Elem     map[string]struct{ Index uint64 }
	}
	docs, values := make(map[uint64]doc), make(map[string]uint64)
	for _, name := range []string{"_.vsm_mgt", "_.vsm_child"} {
		entries, err := readIndex(filepath.Join(dir, name))
		if errors.Is(err, os.ErrNotExist) {
			break
		}
		must(t, err)
		for _, e := range entries {
			if e.class != "Stat" && e.class != "StatDoc" {
				continue
			}
			data, err := os.ReadFile(filepath.Join(dir, name, e.file))
			must(t, err)
			if ready := binary.NativeEndian.Uint32(data); ready != 1 {
				t.Fatalf("%s is listed in state %d", e.ident, ready)
			}
			body, id := data[binary.NativeEndian.Uint64(data[8:]):e.length], binary.NativeEndian.Uint64(data[16:])
			d := docs[id]
			if e.class == "StatDoc" {
				must(t, json.Unmarshal(body[:bytes.IndexByte(body, 0)], &d))
				docs[id] = d
				continue
			}
			if d.Elements == 0 || d.Elements != len(d.Elem) {
				t.Fatalf("%s follows no sound description", e.ident)
			}
			for counter, elem := range d.Elem {
				values[e.ident+"."+counter] = binary.NativeEndian.Uint64(body[elem.Index:])
			}
		}
	}
	return values
}

var errOverrun = errors.New("overrun")

// A logReader follows the ring in a mapping of its own.
type logReader struct {
	data   []byte
	at     int // in words
	sector uint32
}

// openLog starts reading some sectors behind the writer.
func openLog(t *testing.T, dir string, behind uint32) *logReader {
	t.Helper()
	child := filepath.Join(dir, "_.vsm_child")
	entries, err := readIndex(child)
	must(t, err)
	e := entries[slices.IndexFunc(entries, func(e indexEntry) bool { return e.class == "Log" })]
	file, err := os.Open(filepath.Join(child, e.file))
	must(t, err)
	defer file.Close()
	data, err := unix.Mmap(int(file.Fd()), 0, int(e.length), unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Munmap(data)) })
	r := &logReader{data: data}
	r.sector = r.load(16) - behind
	r.at = int(binary.NativeEndian.Uint64(data[24+8*(r.sector%8):]))
	return r
}

func (r *logReader) load(offset int) uint32 {
	return (*atomic.Uint32)(unsafe.Pointer(&r.data[offset])).Load()
}

// next returns the next record or batch, or nothing at the end of the log.
func (r *logReader) next() ([]txlog.Entry, error) {
	if string(r.data[:8]) != "VSLHEAD1" {
		return nil, fmt.Errorf("the log starts with %q", r.data[:8])
	}
	if r.load(16)-r.sector >= 6 {
		return nil, errOverrun
	}
	start := 88 + 4*r.at
	first := r.load(start)
	size := 8 + (int(first&0xffff)+3)/4*4
	switch {
	case first == 0xfe454545:
		return nil, nil
	case first == 0xfe575757:
		r.at, r.sector = 0, (r.sector+7)/8*8
		return r.next()
	case first == 0xff000000:
		start, size = start+8, int(r.load(start+4))
	case first>>24 == 0 || first>>24 > 96:
		return nil, fmt.Errorf("word %d is %#x", r.at, first)
	}
	r.at = (start + size - 88) / 4
	for r.at/int(binary.NativeEndian.Uint64(r.data[8:])) > int(r.sector%8) {
		r.sector++
	}
	return slices.Collect(txlog.Batch{Data: r.data[start : start+size]}.Entries()), nil
}
