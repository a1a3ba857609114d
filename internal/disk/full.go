package disk

import (
	"fmt"
	"time"

	"cached/cache"
	"cached/internal/base/wake"
)

// A file system that fills up is met in four steps, each of which undoes itself once there is room.
//
//  1. New bodies are refused. The catalogue goes on in blocks that were set aside for it.
//  2. If that lasts, the store makes do with the room that it has, and evicts as if it were full.
//  3. If the catalogue runs out, bodies make way for it.
//  4. If none are left, the store is suspended: it revokes its marker and keeps its changes in memory.

const (
	// fullPatience is how long a full disk is taken for a passing trouble, and how often the store
	// tries to grow again afterwards.
	fullPatience = time.Minute
	// The catalogue has blocks set aside for this fraction of the bodies' size, and at least minHeadroom.
	headroomDivisor = 16
	minHeadroom     = 256 << 10
)

var errSuspended = fmt.Errorf("%w: the disk is full", cache.ErrShortage)

// keepCatalogueAhead sets aside room for the catalogue before that needs it. The caller holds s.layout.
func (s *Store) keepCatalogueAhead() {
	s.mu.Lock()
	tight := s.usage.inUse+s.limits.step > s.allowance
	wanted := min(s.usage.inUse+max(s.bodyBytes/headroomDivisor, minHeadroom), s.allowance)
	s.mu.Unlock()
	if tight {
		_ = s.widen() // The catalogue asks again if it must.
	}
	if wanted > s.preallocated {
		s.preallocated = min(wanted+minHeadroom, s.allowance)
		preallocate(s.db.file, s.preallocated)
	}
}

// squeeze is what a store remembers of a full disk. Store.mu guards it.
type squeeze struct {
	first, last time.Time // of the failed writes
	// The bodies keep within limit until that time.
	limit int64
	until time.Time
}

// noteFull follows a body for which the file system had no room.
func (s *Store) noteFull() {
	s.mu.Lock()
	defer s.mu.Unlock()
	q, now := &s.squeeze, time.Now()
	if now.Sub(q.last) > 2*fullPatience {
		q.first = now
	}
	q.last = now
	// It gives way only once in a while, or whoever fills the disk would get all of it.
	if now.Sub(q.first) >= fullPatience && now.After(q.until) {
		q.limit, q.until = s.bodyBytes-s.bodyBytes/headroomDivisor, now.Add(fullPatience)
	}
}

// squeezed reports whether the file system is known to have no room for that many more bytes. It needs s.mu.
func (s *Store) squeezed(size int64) bool {
	return size < s.squeeze.limit/2 && s.bodyBytes+size > s.squeeze.limit && time.Now().Before(s.squeeze.until)
}

// makeWayForCatalogue deletes a file on a full disk. One that is kept only for its readers goes
// first: it may be the very spool that filled the disk, and it costs those requests and no object.
func (s *Store) makeWayForCatalogue() error {
	s.layout.Lock()
	defer s.layout.Unlock()
	if dead := s.filesWhere(func(f *bodyFile) bool { return f.count == 0 && !f.removed && f.size > 0 }); len(dead) > 0 {
		return s.evict(dead[0])
	}
	return s.evict(s.victim())
}

// suspend follows a commit for which no room can be made. Without its marker the store would
// come back empty, so nobody has to wait for the changes.
func (s *Store) suspend(cause error) {
	if wake.Closed(s.suspension()) {
		return
	}
	if err := s.revokeMarker(); err != nil {
		s.Fail(cause)
		return
	}
	if !s.unmarked.Swap(true) {
		s.log.Error("the disk is full: until there is room, the disk store takes no objects, and would start empty", "error", cause)
	}
	close(s.suspension())
}

// suspension returns a channel that is closed while the store is suspended.
func (s *Store) suspension() chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.suspended
}

// resume ends a suspension if there is room. The marker comes back only after all the
// changes that were acknowledged for want of it. It is for commitLoop.
func (s *Store) resume() {
	if !s.unmarked.Load() {
		return
	}
	commitNothing := func() error { return s.commit(&batch{}) }
	if roomy := s.persist(commitNothing); !roomy {
		return
	}
	s.mu.Lock()
	s.suspended = make(chan struct{})
	s.mu.Unlock()
	if _, drained := s.commitQueue(); !drained {
		return
	}
	if marked := s.persist(s.restoreMarker); marked {
		s.unmarked.Store(false)
		s.log.Info("the disk has room again, and the disk store goes on")
	}
}

func (s *Store) restoreMarker() error {
	s.marking.Lock()
	defer s.marking.Unlock()
	if !s.working() {
		return errRevoked
	}
	if err := createMarker(s.dir, witness{s.header.Commit, s.header.Seen}); err != nil {
		return err
	}
	restored, err := openMarker(s.dir)
	if err != nil {
		return err
	}
	s.marker.file.Close()
	s.marker = restored
	return nil
}

func (s *Store) revokeMarker() error {
	s.marking.Lock()
	defer s.marking.Unlock()
	return s.marker.revoke()
}
