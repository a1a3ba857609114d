package disk

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	// maxSlots bounds the bodies of a file, and so the size of its entry.
	maxSlots = 1 << 14
	// syncInterval is how often bodies are synced and dead files removed.
	syncInterval = time.Second
	// writeBuffer is the size up to which a frame takes one write.
	writeBuffer = 64 << 10
)

// errTooLarge means that a body would take too much of the store.
var errTooLarge = errors.New("the body is too large for the disk store")

var errGone = errors.New("the body is no longer in the disk store")

// bodyFile is a file of frames. Store.mu guards it.
type bodyFile struct {
	number uint64
	size   int64
	dead   int64 // the bytes of size that are known to be of no use

	live    bitmap
	count   int       // of live
	extents []extent  // by slot; those of an earlier run are known once loaded
	hurried sync.Once // loads them ahead of their turn

	filed   bool            // the catalogue has, or will have, an entry for it
	lastPut <-chan struct{} // closed once its records are in the catalogue
	dirty   bool            // it has writes to sync
	removed bool            // from the directory, though its records may remain
}

// find returns the file and slot of a live body, or nil. The caller holds s.mu.
func (s *Store) find(location uint64) (*bodyFile, int) {
	number, slot := splitLocation(location)
	if f := s.files[number]; f != nil && f.live.has(slot) {
		return f, slot
	}
	return nil, 0
}

func (f *bodyFile) extent(slot int) extent {
	if slot >= len(f.extents) {
		return extent{}
	}
	return f.extents[slot]
}

// release ends the life of a body. The caller holds s.mu.
func (s *Store) release(f *bodyFile, slot int) {
	f.live.remove(slot)
	f.count--
	f.dead += int64(f.extent(slot).size)
	s.records--
	if f.filed {
		s.enqueue(opDelete, locationOf(f.number, slot), nil, nil)
	}
}

// Append adds a body to the log, and returns its location. It passes to lost the
// records of the bodies that were given up for room, by this call or since the
// last. One goroutine calls it. An error costs only this body.
func (s *Store) Append(body [][]byte, lost func(location uint64, record []byte)) (uint64, error) {
	size := frameHeaderSize + length(body)
	s.mu.Lock()
	fits := size <= min(s.limits.frame, s.limits.shared-s.allowance-blockSize)
	s.mu.Unlock()
	if !fits {
		s.totals.tooLarge.Add(1)
		return 0, errTooLarge
	}
	if err := s.awaitCatalogue(); err != nil {
		return 0, err
	}
	defer s.reportLost(lost)
	var location uint64
	err := s.relieveCatalogue(lost)
	if err == nil {
		err = s.bounded(func() (err error) {
			location, err = s.write(body, size)
			return err
		})
	}
	if err != nil {
		s.logProblem(&s.problems.write, "cannot write a body to the disk store", err)
		return 0, err
	}
	s.totals.writes.Add(1)
	s.totals.writtenBytes.Add(size - frameHeaderSize)
	return location, nil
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

// write makes room for a frame of that size, and writes it.
func (s *Store) write(body [][]byte, size int64) (uint64, error) {
	s.layout.Lock()
	defer s.layout.Unlock()
	if err := s.makeRoom(size + blockSize); err != nil {
		return 0, err
	}
	f, slot, at := s.reserve(size)
	location := locationOf(f.number, slot)
	err := s.handles.with(f.number, slot == 0, func(file File) error {
		return writeFrame(s.buffer, io.NewOffsetWriter(file, int64(at.offset)), location, body)
	})

	s.mu.Lock()
	f.dirty = true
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

// reserve charges a frame to the active file, or to a new one if that is full.
// The caller holds s.layout, and has made room.
func (s *Store) reserve(size int64) (f *bodyFile, slot int, at extent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f = s.active
	if f == nil || len(f.extents) == maxSlots || s.activeWeight+size > s.limits.file {
		f = &bodyFile{number: s.nextFile}
		s.nextFile++
		s.files[f.number], s.active, s.activeWeight = f, f, 0
		s.bodyBytes += blockSize
	}
	slot, at = len(f.extents), extent{uint32(f.size), uint32(size)}
	f.extents = append(f.extents, at)
	f.live.add(slot)
	f.count++
	f.size += size
	s.records++
	s.bodyBytes += size
	s.activeWeight += size
	return f, slot, at
}

func writeFrame(buffer *bufio.Writer, to io.Writer, location uint64, body [][]byte) error {
	header := frameHeader(location, body)
	buffer.Reset(to)
	_, _ = buffer.Write(header[:]) // Flush returns the first error
	for _, piece := range body {
		_, _ = buffer.Write(piece)
	}
	return buffer.Flush()
}

// Read fills the slices of body. It fails unless they are exactly what was
// appended at location.
//
// A read that hangs cannot be abandoned here, since it would still write to body.
// But once it is overdue, the others fail at once until it returns.
func (s *Store) Read(location uint64, body [][]byte) error {
	f, at := s.locate(location)
	if f != nil && at.size == 0 {
		f.hurried.Do(func() { s.indexNow(f) })
		f, at = s.locate(location)
	}
	if at.size == 0 {
		return errGone
	}
	size := length(body)
	if have := int64(at.size) - frameHeaderSize; size != have {
		return fmt.Errorf("the body has %d bytes, not %d", have, size)
	}
	err := s.reads.Watch(func() error {
		return s.use(f, func(file File) error { return readFrame(file, int64(at.offset), location, body) })
	})
	if err == nil {
		s.totals.reads.Add(1)
		s.totals.readBytes.Add(size)
		return nil
	}
	if errors.Is(err, errGone) {
		return err
	}
	err = fmt.Errorf("%s at %d: %w", bodiesName(f.number), at.offset, err)
	if errors.Is(err, errChecksum) {
		s.logProblem(&s.problems.checksum, "a body in the disk store is damaged", err)
	} else {
		s.logProblem(&s.problems.read, "cannot read a body from the disk store", err)
	}
	return err
}

// locate returns the file of a body that can be read, or nil, and its extent if that is known.
func (s *Store) locate(location uint64) (*bodyFile, extent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, slot := s.find(location)
	if f == nil || f.removed || s.closed && !s.readable {
		return nil, extent{}
	}
	return f, f.extent(slot)
}

// use does I/O on a file that may be removed meanwhile, in which case any error
// is errGone.
func (s *Store) use(f *bodyFile, do func(File) error) error {
	err := s.handles.with(f.number, false, do)
	s.mu.Lock()
	gone := f.removed || s.released
	s.mu.Unlock()
	if gone {
		s.handles.forget(f.number) // this call may have been the one to open it
		if err != nil {
			return errGone
		}
	}
	return err
}

func readFrame(file io.ReaderAt, offset int64, location uint64, body [][]byte) error {
	r := io.NewSectionReader(file, offset, frameHeaderSize+length(body))
	var header [frameHeaderSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return err
	}
	for _, piece := range body {
		if _, err := io.ReadFull(r, piece); err != nil {
			return err
		}
	}
	if header != frameHeader(location, body) {
		return errChecksum
	}
	return nil
}

// syncLoop does the work on body files that nobody waits for. It also keeps
// trying to revoke the marker of a store that has failed.
func (s *Store) syncLoop() {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	for stopped := false; !stopped; {
		select {
		case <-ticker.C:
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

// syncBodies makes the bodies so far durable. A failure changes nothing: frames
// that did not reach the disk will fail their checksums.
func (s *Store) syncBodies() {
	dirty := s.filesWhere(func(f *bodyFile) bool {
		was := f.dirty && !f.removed
		f.dirty = false
		return was
	})
	if len(dirty) == 0 {
		return
	}
	errs := []error{s.dir.Sync()}
	for _, f := range dirty {
		if err := s.use(f, File.Sync); !errors.Is(err, errGone) {
			errs = append(errs, err)
		}
	}
	if err := errors.Join(errs...); err != nil {
		s.logProblem(&s.problems.write, "cannot sync the bodies of the disk store", err)
	}
}
