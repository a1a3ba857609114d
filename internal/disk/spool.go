package disk

import (
	"errors"
	"fmt"

	"cached/cache"
	"cached/internal/base/wake"
)

var errCrowded = fmt.Errorf("%w: too much of the disk store is taken by bodies that are still arriving", cache.ErrShortage)

// spool is a body that is written as it arrives, to a file of its own. Its checksums stay
// in memory until the end. It implements [cache.Spool].
type spool struct {
	store   *Store
	file    *bodyFile
	table   *sharedTable
	claimed int64 // of Store.arriving
}

// Spool implements [cache.Tier].
func (s *Store) Spool(expected int64) (cache.Spool, error) {
	if err := s.awaitCatalogue(); err != nil {
		return nil, err
	}
	w := &spool{store: s}
	if err := w.claim(max(expected, 1)); err != nil {
		return nil, err
	}
	created := make(chan *bodyFile, 1)
	if err := s.bounded(func() error { return s.createSpoolFile(created) }); err != nil {
		w.unclaim()
		return nil, s.writeFailed(err)
	}
	w.file = <-created
	w.table = &sharedTable{table: table{location: locationOf(w.file.number, 0)}}
	return w, nil
}

// lacksRoom reports whether the file system is known to fill up before a body of that length is complete.
func (s *Store) lacksRoom(length int64) bool {
	if !s.working() {
		return false
	}
	s.mu.Lock()
	growth := min(length, s.limits.shared-s.allowance-s.bodyBytes) // Evictions make room for the rest.
	s.mu.Unlock()
	var free int64
	err := s.bounded(func() (err error) {
		free, err = s.dir.Free()
		return err
	})
	return err == nil && free < growth
}

func (s *Store) createSpoolFile(created chan<- *bodyFile) error {
	s.layout.Lock()
	defer s.layout.Unlock()
	s.keepCatalogueAhead()
	if err := s.makeRoom(fileOverhead); err != nil {
		return err
	}
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return errClosed
	}
	f := s.addFile()
	s.enliven(f, 0)
	f.spooling = true
	s.mu.Unlock()
	if err := s.handles.with(f.number, true, func(*handle) error { return nil }); err != nil {
		s.discardSpoolFile(f)
		return err
	}
	created <- f
	return nil
}

// discardSpoolFile leaves a file to the next sweep.
func (s *Store) discardSpoolFile(f *bodyFile) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f.spooling = false
	s.release(f, 0)
}

// claim lets the body reach that length. Bodies that are arriving cannot be evicted, so
// they must leave room for others.
func (w *spool) claim(length int64) error {
	s := w.store
	if length <= w.claimed {
		return nil
	}
	if err := s.admit(length); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.arriving+length-w.claimed > s.limits.arriving {
		return errCrowded
	}
	s.arriving += length - w.claimed
	w.claimed = length
	return nil
}

func (w *spool) unclaim() {
	w.store.mu.Lock()
	defer w.store.mu.Unlock()
	w.store.arriving -= w.claimed
	w.claimed = 0
}

func (w *spool) Write(p []byte) (written int, err error) {
	if err := w.claim(w.table.length + int64(len(p))); err != nil {
		return 0, err
	}
	for written < len(p) {
		// A write that hangs is abandoned with its buffer, which must not be the caller's.
		buffer := blockBuffers.Get().(*blockBuffer)
		piece := buffer[:copy(buffer[:blockSize], p[written:])]
		if err := w.append(piece); err != nil {
			return written, err
		}
		w.table.mu.Lock()
		w.table.add(piece)
		w.table.mu.Unlock()
		blockBuffers.Put(buffer)
		written += len(piece)
	}
	w.store.totals.writtenBytes.Add(int64(written))
	return written, nil
}

// append writes at the end of the file. Only the charge takes the layout's lock, since
// nothing removes a file while it is spooled to.
func (w *spool) append(p []byte) error {
	s, f := w.store, w.file
	err := s.bounded(func() error {
		offset, err := s.extendSpoolFile(f, int64(len(p)))
		if err != nil {
			return err
		}
		return s.writeAt(f, p, offset)
	})
	if err == nil || errors.Is(err, errClosed) {
		return err
	}
	return s.writeFailed(err)
}

func (s *Store) extendSpoolFile(f *bodyFile, size int64) (offset int64, err error) {
	s.layout.Lock()
	defer s.layout.Unlock()
	s.mu.Lock()
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return 0, errClosed
	}
	if err := s.makeRoom(size); err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.grow(f, size), nil
}

// writeAt writes to a part of a file that has been charged.
func (s *Store) writeAt(f *bodyFile, p []byte, offset int64) error {
	err := s.use(f, func(h *handle) error {
		_, err := h.WriteAt(p, offset)
		return err
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	f.dirty = true
	return err
}

func (w *spool) Open() cache.StoredBody {
	w.store.mu.Lock()
	defer w.store.mu.Unlock()
	return w.store.newBody(w.file, w.table.location, extent{}, w.table)
}

func (w *spool) Finish() (location uint64, err error) {
	s, t := w.store, w.table
	if t.length == 0 {
		return 0, errors.New("an empty body cannot be spooled")
	}
	if err := w.append(t.sums); err != nil {
		return 0, err
	}
	w.unclaim()
	s.totals.writes.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	w.file.extents.set(0, extent{length: t.length, table: t.length})
	w.file.spooling, w.file.rank = false, s.nextFile
	w.file.dirty, w.file.written = true, 1
	wake.Nudge(s.spooled) // It has cost much, and would be lost in a crash before the next sync.
	return t.location, nil
}

func (w *spool) Discard() {
	w.unclaim()
	w.store.discardSpoolFile(w.file)
}
