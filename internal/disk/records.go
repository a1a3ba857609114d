package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"cached/internal/base/wake"
)

// chunkSize is about how many bytes of records one read transaction copies.
const chunkSize = 256 << 10

// record is a checked and patched copy of one in the catalogue.
type record struct {
	slot   int
	extent extent
	data   []byte
}

// scanner reads the records of body files, in chunks that reuse its memory.
type scanner struct {
	store   *Store
	chunk   []record
	buffer  []byte
	patches map[uint64][]byte
}

// view is a read transaction. While one hangs, none follows to share the scanner's memory with it.
func (sc *scanner) view(read func(*bolt.Tx) error) error {
	return sc.store.bounded(func() error { return sc.store.db.view(read) })
}

// scan passes the intact records of a file's live slots to visit, outside any
// transaction, until that returns false.
func (sc *scanner) scan(number uint64, visit func([]record) bool) error {
	var entry *fileEntry
	err := sc.view(func(tx *bolt.Tx) (err error) {
		readAhead(tx)
		for _, k := range []kind{recordsKind, patchesKind} {
			if err := checkTree(sc.store.db.file, bucketOf(tx, k, number), fileNesting); err != nil {
				return err
			}
		}
		if entry, err = readFileEntry(tx, number); err != nil {
			return err
		}
		sc.patches = map[uint64][]byte{}
		return readTable(bucketOf(tx, patchesKind, number), patchesKind, entry.patches, func(key, prefix []byte) error {
			location, _ := parseNumberKey(key)
			sc.patches[location] = bytes.Clone(prefix)
			return nil
		})
	})
	if err != nil {
		return err
	}
	for next := 0; ; {
		var more bool
		err := sc.view(func(tx *bolt.Tx) error {
			more = sc.fill(bucketOf(tx, recordsKind, number), number, entry.live, &next)
			if !more {
				unmapPages(tx)
			}
			return nil
		})
		if err != nil {
			return err
		}
		wanted := visit(sc.chunk)
		if !wanted || !more {
			return nil
		}
	}
}

// fill copies a chunk of records, starting at the slot next, which it advances.
// It reports whether there may be more.
func (sc *scanner) fill(b *bolt.Bucket, number uint64, live bitmap, next *int) (more bool) {
	sc.chunk, sc.buffer = sc.chunk[:0], sc.buffer[:0]
	if b == nil {
		return false
	}
	c := b.Cursor()
	for key, value := c.Seek(numberKey(locationOf(number, *next))); key != nil; key, value = c.Next() {
		location, ok := parseNumberKey(key)
		file, slot := splitLocation(location)
		if !ok || file != number || slot < *next || !live.has(slot) {
			continue
		}
		payload, _ := recordsKind.unseal(key, value)
		at, stored, ok := cutExtent(payload)
		if !ok {
			continue
		}
		start := len(sc.buffer)
		sc.buffer = append(sc.buffer, stored...)
		data := sc.buffer[start:len(sc.buffer):len(sc.buffer)]
		copy(data, sc.patches[location])
		sc.chunk = append(sc.chunk, record{slot, at, data})
		*next = slot + 1
		if len(sc.buffer) >= chunkSize {
			return true
		}
	}
	return false
}

// Records visits the records that earlier runs left, in order of location, while
// the other methods are in use. A record is valid only during its visit. Those
// that are damaged, or whose body is known to be missing, are deleted instead.
func (s *Store) Records(ctx context.Context, visit func(location uint64, record []byte)) error {
	sc := scanner{store: s}
	for _, f := range s.filesWhere(func(f *bodyFile) bool { return f.number < s.inherited.Ceiling }) {
		if err := s.load(ctx, &sc, f, visit); err != nil {
			return err
		}
	}
	s.totals.loaded.Store(s.toLoad)
	s.beginMigration()
	if n := s.totals.missing.Load(); n > 0 {
		s.log.Warn("some bodies are missing from the disk store, as the latest may be after a crash", "count", n)
	}
	return ctx.Err()
}

func (s *Store) load(ctx context.Context, sc *scanner, f *bodyFile, visit func(uint64, []byte)) error {
	err := sc.scan(f.number, func(chunk []record) bool {
		s.totals.loaded.Add(int64(len(chunk)))
		for _, r := range s.index(f, chunk) {
			visit(locationOf(f.number, r.slot), r.data)
		}
		return ctx.Err() == nil
	})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if wake.Closed(s.stop) {
		return errClosed
	}
	missing := s.finishLoad(f)
	if err != nil {
		s.damaged(f, err)
	} else if missing > 0 {
		s.damaged(f, fmt.Errorf("%d are missing or fail their checksums", missing))
		s.problems.checksum.count.Add(missing - 1)
	}
	return nil
}

// indexNow makes the bodies of a file readable before Records has reached it. The process that
// has left the store can tell its successor of them sooner. Any damage is for Records to report.
func (s *Store) indexNow(f *bodyFile) {
	if wake.Closed(s.stop) {
		return
	}
	sc := scanner{store: s}
	_ = sc.scan(f.number, func(chunk []record) bool {
		s.index(f, chunk)
		return true
	})
}

// index makes the bodies of a chunk readable, and returns the records of those
// that are still there.
func (s *Store) index(f *bodyFile, chunk []record) []record {
	s.lockQueue()
	defer s.mu.Unlock()
	f.extents.starts = extend(f.extents.starts, f.live.span())
	indexed := chunk[:0]
	for _, r := range chunk {
		switch {
		case !f.live.has(r.slot):
		case f.removed:
			s.release(f, r.slot)
		case r.extent.end() > f.size || r.extent.unsynced:
			s.release(f, r.slot)
			s.totals.missing.Add(1)
		default:
			if !f.extents.get(r.slot).known() { // It may have been given a table since.
				f.extents.set(r.slot, r.extent)
				s.unmigrated = s.unmigrated || r.extent.needsTable()
			}
			indexed = append(indexed, r)
		}
	}
	return indexed
}

// finishLoad ends the loading of a file. It deletes the live bodies that no record
// was found for, and returns their number.
func (s *Store) finishLoad(f *bodyFile) (missing int64) {
	s.lockQueue()
	defer s.mu.Unlock()
	dead := f.size
	for slot := range f.live.span() {
		if !f.live.has(slot) {
			continue
		}
		size := f.extents.get(slot).size()
		dead -= size
		if size == 0 {
			s.release(f, slot)
			missing++
		}
	}
	f.dead = dead
	return missing
}

// damaged reports that records of a file could not be read. If the tree itself
// is broken, to write to it could do more harm.
func (s *Store) damaged(f *bodyFile, err error) {
	err = fmt.Errorf("the records of %s: %w", bodiesName(f.number), err)
	s.logProblem(&s.problems.checksum, "the catalogue of the disk store is damaged", err)
	if errors.Is(err, errCorrupt) {
		s.Fail(err)
	}
}

// ReportLost passes the records of the evicted files to lost, and drops them. It is for the goroutine that appends.
func (s *Store) ReportLost(lost func(location uint64, record []byte)) {
	s.mu.Lock()
	evicted := s.evicted
	s.evicted = nil
	s.mu.Unlock()
	sc := scanner{store: s}
	for _, f := range evicted {
		s.mu.Lock()
		lastPut, known := f.lastPut, f.extents.len() > 0
		s.mu.Unlock()
		if known {
			known = s.await(lastPut, s.patience)
		}
		if known {
			err := sc.scan(f.number, func(chunk []record) bool {
				for _, r := range s.deleteLost(f, chunk) {
					lost(locationOf(f.number, r.slot), r.data)
				}
				return true
			})
			if err != nil {
				s.damaged(f, err)
			}
		}
		s.mu.Lock()
		s.drop(f)
		s.mu.Unlock()
	}
}

// deleteLost deletes the records of a chunk, and returns those that the cache knows
// of. It must come before they are reported: the removal of the file may not be
// durable yet, and the cache will not delete what it has heard is lost.
func (s *Store) deleteLost(f *bodyFile, chunk []record) []record {
	s.lockQueue()
	defer s.mu.Unlock()
	known := chunk[:0]
	for _, r := range chunk {
		if f.live.has(r.slot) {
			s.release(f, r.slot)
			if f.extents.get(r.slot).known() {
				known = append(known, r)
			}
		}
	}
	return known
}
