package disk

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"cached/cache"
	"cached/internal/base/wake"
)

const (
	// maxSlots bounds the bodies of a file, and so the size of its entry.
	maxSlots = 1 << 14
	// syncInterval is how often bodies are synced and dead files removed.
	syncInterval = time.Second
	// writeBuffer is the size up to which a body takes one write.
	writeBuffer = 64 << 10
)

// errTooLarge means that a body would take too much of the store.
var errTooLarge = errors.New("the body is too large for the disk store")

var errGone = errors.New("the body is no longer in the disk store")

// bodyFile is a file of bodies. Store.mu guards it.
type bodyFile struct {
	number uint64
	rank   uint64 // the lowest is evicted first
	size   int64
	dead   int64 // the bytes of size that are known to be of no use

	live    bitmap
	count   int       // of live
	extents extents   // those of an earlier run are known once loaded
	hurried sync.Once // loads them ahead of their turn
	// The slots below written are complete, and those below synced are durable too.
	written, synced int
	// unsaved has the tables of version 1's frames that could not be written, by slot.
	unsaved map[int]*sharedTable

	readers  int             // bodies that are open
	spooling bool            // its one body is still arriving
	filed    bool            // the catalogue has, or will have, an entry for it
	lastPut  <-chan struct{} // closed once its records are in the catalogue
	dirty    bool            // it has writes to sync
	removed  bool            // from the directory, though its records may remain
}

// addFile starts a body file. The caller holds s.mu.
func (s *Store) addFile() *bodyFile {
	f := &bodyFile{number: s.nextFile, rank: s.nextFile}
	s.nextFile++
	s.files[f.number] = f
	s.bodyBytes += fileOverhead
	return f
}

// grow charges bytes that are about to be written at the end of a file, and returns their
// offset. The caller holds s.layout and s.mu.
func (s *Store) grow(f *bodyFile, size int64) (offset int64) {
	offset = f.size
	f.size += size
	s.bodyBytes += size
	return offset
}

// enliven begins the life of a body. The caller holds s.mu.
func (s *Store) enliven(f *bodyFile, slot int) {
	f.live.add(slot)
	f.count++
	s.records++
}

// find returns the file and slot of a live body, or nil. The caller holds s.mu.
func (s *Store) find(location uint64) (*bodyFile, int) {
	number, slot := splitLocation(location)
	if f := s.files[number]; f != nil && f.live.has(slot) {
		return f, slot
	}
	return nil, 0
}

// release ends the life of a body. The caller holds s.mu.
func (s *Store) release(f *bodyFile, slot int) {
	f.live.remove(slot)
	f.count--
	f.dead += f.extents.get(slot).size()
	s.records--
	if f.filed {
		s.enqueue(opDelete, locationOf(f.number, slot), nil, nil)
	}
}

// Append adds a body to the log, and returns its location. It passes to lost the
// records of the bodies that were given up for room, by this call or since the
// last. One goroutine calls it. An error costs only this body.
func (s *Store) Append(body [][]byte, lost func(location uint64, record []byte)) (uint64, error) {
	length := length(body)
	if err := s.admit(length); err != nil {
		return 0, err
	}
	if err := s.awaitCatalogue(); err != nil {
		return 0, err
	}
	defer s.ReportLost(lost)
	var location uint64
	err := s.relieveCatalogue(lost)
	if err == nil {
		err = s.bounded(func() (err error) {
			location, err = s.write(body, length)
			return err
		})
	}
	if err != nil {
		return 0, s.writeFailed(err)
	}
	s.totals.writes.Add(1)
	s.totals.writtenBytes.Add(length)
	return location, nil
}

// admit refuses a body that could never fit.
func (s *Store) admit(length int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if extentAt(0, length).size() > min(s.limits.body, s.limits.shared-s.allowance-fileOverhead) {
		s.totals.tooLarge.Add(1)
		return errTooLarge
	}
	return nil
}

// writeFailed reports a body that could not be written, and returns the error for the cache.
func (s *Store) writeFailed(err error) error {
	if diskFull(err) {
		s.noteFull()
	}
	s.logProblem(&s.problems.write, "cannot write a body to the disk store", err)
	return markShortage(err)
}

// markShortage tells the cache if an error says nothing against a body, and may be gone at the next try.
func markShortage(err error) error {
	if isShortage(err) {
		return fmt.Errorf("%w: %w", cache.ErrShortage, err)
	}
	return err
}

// awaitCatalogue waits until the catalogue has caught up with the bodies, and has set
// aside a number for the next file.
func (s *Store) awaitCatalogue() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case s.failure != nil:
			return fmt.Errorf("the disk store has failed: %w", s.failure)
		case s.closed:
			return errClosed
		case wake.Closed(s.suspended):
			return errSuspended
		case s.nextFile >= s.ceiling:
			s.openBatch()
		case s.queued < 2*s.limits.batch:
			return nil
		}
		oldest := s.queue[0].done
		s.mu.Unlock()
		s.await(oldest, s.patience)
		s.mu.Lock()
	}
}

// write makes room for a body, and writes it.
func (s *Store) write(body [][]byte, length int64) (uint64, error) {
	s.layout.Lock()
	defer s.layout.Unlock()
	size := extentAt(0, length).size()
	s.keepCatalogueAhead()
	if err := s.makeRoom(size + fileOverhead); err != nil {
		return 0, err
	}
	f, slot, start := s.reserve(length, size)
	location := locationOf(f.number, slot)
	err := s.handles.with(f.number, slot == 0, func(h *handle) error {
		return writeBody(s.buffer, io.NewOffsetWriter(h.File, start), location, body)
	})

	s.mu.Lock()
	f.dirty, f.written = true, slot+1
	if err != nil {
		// The fault may lie with this file, so the next body starts another.
		s.release(f, slot)
		s.active = nil
	}
	s.mu.Unlock()
	if err != nil && slot == 0 {
		_ = s.evict(f) // or else the next sweep does
	}
	return location, err
}

// reserve charges a body to the active file, or to a new one if that is full.
// The caller holds s.layout, and has made room.
func (s *Store) reserve(length, size int64) (f *bodyFile, slot int, start int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f = s.active
	if f == nil || f.extents.len() == maxSlots || s.activeWeight+size > s.limits.file {
		f = s.addFile()
		s.active, s.activeWeight = f, 0
	}
	slot, start = f.extents.len(), s.grow(f, size)
	f.extents.set(slot, extentAt(start, length))
	f.rank = s.nextFile // Spools may have come and gone since it was started.
	s.enliven(f, slot)
	s.activeWeight += size
	return f, slot, start
}

// writeBody leaves the errors of its writes to Flush, which returns the first.
func writeBody(buffer *bufio.Writer, to io.Writer, location uint64, body [][]byte) error {
	buffer.Reset(to)
	sums, framed := table{location: location}, length(body) <= maxFramed
	if framed {
		header := frameHeader(location, body...)
		_, _ = buffer.Write(header[:])
	}
	for _, piece := range body {
		_, _ = buffer.Write(piece)
		if !framed {
			sums.add(piece)
		}
	}
	_, _ = buffer.Write(sums.sums)
	return buffer.Flush()
}

// use does I/O on a file that may be removed meanwhile, in which case any error
// is errGone.
func (s *Store) use(f *bodyFile, do func(*handle) error) error {
	err := s.handles.with(f.number, false, do)
	s.mu.Lock()
	gone, unwanted := f.removed || s.released, f.removed || s.released && f.readers == 0
	s.mu.Unlock()
	if unwanted {
		s.handles.forget(f.number) // this call may have been the one to open it
	}
	if gone && err != nil {
		return errGone
	}
	return err
}

// syncLoop does the work on body files that nobody waits for. It also keeps
// trying to revoke the marker of a store that has failed.
func (s *Store) syncLoop() {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	for stopped := false; !stopped; {
		select {
		case <-ticker.C:
		case <-s.spooled:
		case <-s.stop:
			stopped = true
		}
		s.mu.Lock()
		if s.failure != nil {
			s.revoke()
		}
		s.mu.Unlock()
		s.sweep()
		s.syncBodies()
	}
}

// syncBodies makes the bodies so far durable. A failure changes nothing: bodies
// that did not reach the disk will fail their checksums.
func (s *Store) syncBodies() {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	written := map[*bodyFile]int{}
	dirty := s.filesWhere(func(f *bodyFile) bool {
		was := f.dirty && !f.removed
		if was {
			f.dirty, written[f] = false, f.written
		}
		return was
	})
	if len(dirty) == 0 {
		return
	}
	errs := []error{s.dir.Sync()}
	for _, f := range dirty {
		err := s.use(f, (*handle).Sync)
		if !errors.Is(err, errGone) {
			errs = append(errs, err)
		}
		s.noteSynced(f, written[f], err)
	}
	if err := errors.Join(errs...); err != nil {
		s.logProblem(&s.problems.write, "cannot sync the bodies of the disk store", err)
	}
}

// noteSynced follows a sync of the slots below end, and lets their records say so.
func (s *Store) noteSynced(f *bodyFile, end int, err error) {
	s.lockQueue()
	defer s.mu.Unlock()
	if outOfDescriptors(err) {
		f.dirty = true // It was not even tried.
		return
	}
	for ; f.synced < end; f.synced++ {
		if at := f.extents.get(f.synced); err == nil && f.filed && f.live.has(f.synced) && at.length > blockSize {
			s.enqueue(opMove, locationOf(f.number, f.synced), at.append(nil), nil)
		}
	}
}
