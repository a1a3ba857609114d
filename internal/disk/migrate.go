package disk

import (
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"cached/cache"
	"cached/internal/base/wake"
)

// Version 1 wrote every body as a frame, with one checksum. A frame of more than a block is
// converted: it is read and checked once, a table is added at the end of its file, and its
// record gets the new extent. The frame stays where it is and as it is, so the store is
// whole at every step, and a conversion that is cut short is merely done again.

var errConverting = fmt.Errorf("%w: the body is still being migrated", cache.ErrShortage)

// beginMigration converts the frames that need it in the background, once they are all known.
func (s *Store) beginMigration() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unmigrated && !s.closed {
		s.spawn("migrating the disk store", s.migrate)
	}
}

func (s *Store) migrate() {
	began := time.Now()
	s.log.Info("migrating the disk store in the background", "version", formatVersion)
	for _, f := range s.filesWhere(func(f *bodyFile) bool { return f.number < s.inherited.Ceiling }) {
		for _, location := range s.unconverted(f) {
			<-s.beginConversion(location)
			if wake.Closed(s.stop) || wake.Closed(s.failed) {
				return
			}
		}
	}
	if s.Sync() == nil {
		s.log.Info("migrated the disk store", "took", time.Since(began).Round(time.Millisecond))
	}
}

func (s *Store) unconverted(f *bodyFile) (locations []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for slot := range f.extents.len() {
		if f.live.has(slot) && f.extents.get(slot).needsTable() {
			locations = append(locations, locationOf(f.number, slot))
		}
	}
	return locations
}

// hurryConversion is for a body that is wanted before its turn. It waits only as long as a read does.
func (s *Store) hurryConversion(location uint64) error {
	select {
	case <-s.beginConversion(location):
	case <-time.After(s.reads.Limit):
		return errConverting
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if f, slot := s.find(location); f != nil && f.extents.get(slot).needsTable() && f.unsaved[slot] == nil {
		return errConverting
	}
	return nil
}

// beginConversion returns a channel that is closed when a frame has been converted, or could not be.
func (s *Store) beginConversion(location uint64) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if done, underWay := s.conversions[location]; underWay {
		return done
	}
	done := make(chan struct{})
	f, slot := s.find(location)
	if f == nil || s.closed || !f.extents.get(slot).needsTable() || f.unsaved[slot] != nil {
		close(done)
		return done
	}
	s.conversions[location] = done
	at := f.extents.get(slot)
	s.spawn("migrating a body", func() {
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.conversions, location)
			close(done)
		}()
		s.convert(f, location, at)
	})
	return done
}

func (s *Store) convert(f *bodyFile, location uint64, at extent) {
	sums, err := s.sumFrame(f, location, at)
	if errors.Is(err, errClosed) || isShortage(err) {
		return
	} else if err != nil {
		_ = s.readFailed(location, 0, err) // The cache finds out when it next wants the body.
		s.Delete(location)
		return
	}
	err = s.bounded(func() error { return s.saveTable(f, location, at, sums.sums) })
	if err != nil && !errors.Is(err, errGone) {
		s.logProblem(&s.problems.write, "cannot migrate a body, which is served all the same", err)
		_, slot := splitLocation(location)
		s.mu.Lock()
		defer s.mu.Unlock()
		if f.unsaved == nil {
			f.unsaved = map[int]*sharedTable{}
		}
		f.unsaved[slot] = sums
	}
}

// sumFrame returns the table of a frame's body, if the frame is intact.
func (s *Store) sumFrame(f *bodyFile, location uint64, at extent) (*sharedTable, error) {
	var header [frameHeaderSize]byte
	if err := s.use(f, func(h *handle) error { return h.readFull(header[:], at.offset-frameHeaderSize) }); err != nil {
		return nil, err
	}
	sums, sum := &sharedTable{table: table{location: location}}, crc32.Checksum(header[4:], castagnoli)
	for sums.length < at.length {
		if wake.Closed(s.stop) {
			return nil, errClosed
		}
		err := s.use(f, func(h *handle) error {
			buffer := blockBuffers.Get().(*blockBuffer)
			defer blockBuffers.Put(buffer)
			data, offset := buffer[:min(blockSize, at.length-sums.length)], at.offset+sums.length
			if h.fd >= 0 && sums.length%(maxPrefetch/2) == 0 {
				prefetch(h.fd, offset, min(maxPrefetch, at.length-sums.length))
			}
			err := h.readFull(data, offset)
			sum = crc32.Update(sum, castagnoli, data)
			sums.add(data)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	if le.Uint32(header[:]) != sum || int64(le.Uint32(header[4:])) != at.length || le.Uint64(header[8:]) != location {
		return nil, errChecksum
	}
	return sums, nil
}

// saveTable makes a table durable before the record points to it. It evicts nothing for
// its few bytes, which the next body makes up for.
func (s *Store) saveTable(f *bodyFile, location uint64, at extent, sums []byte) error {
	s.layout.Lock()
	s.mu.Lock()
	removed := f.removed
	if !removed {
		at.table = s.grow(f, int64(len(sums)))
	}
	s.mu.Unlock()
	s.layout.Unlock()
	if removed {
		return errGone
	}
	if err := s.writeAt(f, sums, at.table); err != nil {
		return err
	}
	if err := s.use(f, (*handle).Sync); err != nil {
		return err
	}
	s.lockQueue()
	defer s.mu.Unlock()
	if f, slot := s.find(location); f != nil {
		f.extents.set(slot, at)
		s.enqueue(opMove, location, at.append(nil), nil)
	}
	return nil
}
