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
	db      *database
	chunk   []record
	buffer  []byte
	patches map[uint64][]byte
}

// scan passes the intact records of a file's live slots to visit, outside any
// transaction, until that returns false.
func (sc *scanner) scan(number uint64, visit func([]record) bool) error {
	var entry *fileEntry
	err := sc.db.view(func(tx *bolt.Tx) (err error) {
		readAhead(tx)
		for _, k := range []kind{recordsKind, patchesKind} {
			if err := checkTree(sc.db.file, bucketOf(tx, k, number), fileNesting); err != nil {
				return err
			}
		}
		if entry, err = readFileEntry(tx, number); err != nil {
			return err
		}
		sc.patches = map[uint64][]byte{}
		return readTable(bucketOf(tx, patchesKind, number), patchesKind, entry.patches, func(key, prefix []byte) error {
			place, _ := parseNumberKey(key)
			sc.patches[place] = bytes.Clone(prefix)
			return nil
		})
	})
	for next, more := 0, true; more && err == nil; {
		err = sc.db.view(func(tx *bolt.Tx) error {
			if more = sc.fill(bucketOf(tx, recordsKind, number), number, entry.live, &next); !more {
				unmapPages(tx)
			}
			return nil
		})
		more = err == nil && visit(sc.chunk) && more
	}
	return err
}

// fill copies a chunk of records, starting at the slot next, which it advances.
// It reports whether there may be more.
func (sc *scanner) fill(b *bolt.Bucket, number uint64, live bitmap, next *int) (more bool) {
	sc.chunk, sc.buffer = sc.chunk[:0], sc.buffer[:0]
	if b == nil {
		return false
	}
	c := b.Cursor()
	for key, value := c.Seek(numberKey(placeOf(number, *next))); key != nil; key, value = c.Next() {
		place, ok := parseNumberKey(key)
		file, slot := splitPlace(place)
		if !ok || file != number || slot < *next || !live.has(slot) {
			continue
		}
		payload, ok := recordsKind.unseal(key, value)
		if !ok || len(payload) < extentSize {
			continue
		}
		start := len(sc.buffer)
		sc.buffer = append(sc.buffer, payload[extentSize:]...)
		data := sc.buffer[start:len(sc.buffer):len(sc.buffer)]
		copy(data, sc.patches[place])
		sc.chunk = append(sc.chunk, record{slot, parseExtent(payload), data})
		if *next = slot + 1; len(sc.buffer) >= chunkSize {
			return true
		}
	}
	return false
}

// Records visits the records that earlier runs left, in order of place, while
// the other methods are in use. A record is valid only during its visit. Those
// that are damaged, or whose body is known to be missing, are deleted instead.
func (s *Store) Records(ctx context.Context, visit func(place uint64, record []byte)) error {
	sc := scanner{db: s.db}
	for _, f := range s.filesWhere(func(f *bodyFile) bool { return f.number < s.inherited.Ceiling }) {
		if err := s.load(ctx, &sc, f, visit); err != nil {
			return err
		}
	}
	s.totals.loaded.Store(s.toLoad)
	if n := s.totals.missing.Load(); n > 0 {
		s.log.Warn("some bodies are missing from the disk store, as the latest may be after a crash", "count", n)
	}
	return ctx.Err()
}

func (s *Store) load(ctx context.Context, sc *scanner, f *bodyFile, visit func(uint64, []byte)) error {
	err := sc.scan(f.number, func(chunk []record) bool {
		s.totals.loaded.Add(int64(len(chunk)))
		for _, r := range s.admit(f, chunk) {
			visit(placeOf(f.number, r.slot), r.data)
		}
		return ctx.Err() == nil
	})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if wake.Closed(s.stop) {
		return errClosed
	}
	if missing := s.settle(f); err != nil {
		s.damaged(f, err)
	} else if missing > 0 {
		s.damaged(f, fmt.Errorf("%d are missing or fail their checksums", missing))
		s.problems.checksum.count.Add(missing - 1)
	}
	return nil
}

// admit makes the bodies of a chunk readable, and returns the records of those
// that are still there.
func (s *Store) admit(f *bodyFile, chunk []record) []record {
	s.lockQueue()
	defer s.mu.Unlock()
	if f.extents == nil {
		f.extents = make([]extent, f.live.span())
	}
	admitted := chunk[:0]
	for _, r := range chunk {
		switch {
		case !f.live.has(r.slot):
		case f.removed:
			s.release(f, r.slot)
		case r.extent.end() > f.size:
			s.release(f, r.slot)
			s.totals.missing.Add(1)
		default:
			f.extents[r.slot] = r.extent
			admitted = append(admitted, r)
		}
	}
	return admitted
}

// settle ends the loading of a file. It deletes the live bodies that no record
// was found for, and returns their number.
func (s *Store) settle(f *bodyFile) (missing int64) {
	s.lockQueue()
	defer s.mu.Unlock()
	dead := f.size
	for slot := range f.live.span() {
		if !f.live.has(slot) {
			continue
		}
		size := f.extent(slot).size
		if dead -= int64(size); size == 0 {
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
	s.trouble(&s.problems.checksum, "the catalogue of the disk store is damaged", err)
	if errors.Is(err, errWrecked) {
		s.fail(err)
	}
}

// reportLost passes the records of the evicted files to lost, and drops them.
func (s *Store) reportLost(lost func(uint64, []byte)) {
	s.mu.Lock()
	evicted := s.evicted
	s.evicted = nil
	s.mu.Unlock()
	sc := scanner{db: s.db}
	for _, f := range evicted {
		s.mu.Lock()
		lastPut, known := f.lastPut, f.extents != nil
		s.mu.Unlock()
		if known && s.await(lastPut, stallLimit) {
			err := sc.scan(f.number, func(chunk []record) bool {
				for _, r := range s.disown(f, chunk) {
					lost(placeOf(f.number, r.slot), r.data)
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

// disown deletes the records of a chunk, and returns those that the cache knows
// of. It must come before they are reported: the removal of the file may not be
// durable yet, and the cache will not delete what it has heard is lost.
func (s *Store) disown(f *bodyFile, chunk []record) []record {
	s.lockQueue()
	defer s.mu.Unlock()
	known := chunk[:0]
	for _, r := range chunk {
		if f.live.has(r.slot) {
			s.release(f, r.slot)
			if f.extent(r.slot).size > 0 {
				known = append(known, r)
			}
		}
	}
	return known
}
