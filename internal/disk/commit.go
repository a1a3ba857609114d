package disk

import (
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"cached/internal/base/wake"
)

const (
	// commitInterval is how long a change that nobody syncs may stay in the queue.
	commitInterval = 250 * time.Millisecond
	// heartbeat is how often the time is made durable while there are records.
	heartbeat = time.Second
	// horizonMargin is how far a run that crashed may have outlived its last heartbeat.
	horizonMargin = 3 * heartbeat
	// numbersAhead is how many numbers for body files each commit sets aside.
	numbersAhead = 1 << 16
)

// commitLoop owns the header, and is the only writer of the catalogue.
func (s *Store) commitLoop() {
	ticker := time.NewTicker(commitInterval)
	defer ticker.Stop()
	for lastBeat := time.Now(); ; {
		select {
		case <-s.wake:
		case <-ticker.C:
		case <-s.failed:
			return
		case <-s.stop:
			if _, drained := s.commitQueue(); drained {
				s.resume()
			}
			s.header.Closed = true
			s.persist(func() error { return s.commit(&batch{}) })
			s.persist(s.beat)
			return
		}
		committed, drained := s.commitQueue()
		if drained {
			s.resume()
		}
		if committed {
			lastBeat = time.Now()
		} else if time.Since(lastBeat) >= heartbeat && s.Stats().Records > 0 {
			lastBeat = time.Now()
			s.persist(s.beat)
		}
	}
}

// commitQueue commits batches until none is left, and reports whether there were
// any and whether it got that far. Those who call Sync during one commit share the next.
func (s *Store) commitQueue() (worked, drained bool) {
	for {
		s.mu.Lock()
		if len(s.queue) == 0 {
			s.mu.Unlock()
			return worked, true
		}
		b := s.queue[0]
		b.taken, worked = true, true
		s.mu.Unlock()

		if committed := s.persist(func() error { return s.commit(b) }); !committed {
			return worked, false
		}

		s.mu.Lock()
		if s.failure == nil {
			s.queue[0], s.queue = nil, s.queue[1:]
			s.addQueued(-b.size)
			close(b.done)
		}
		s.mu.Unlock()
	}
}

// persist runs write until it succeeds, or the store has failed or is suspended. Only a
// lack of room is worth another try: bodies can make way.
func (s *Store) persist(write func() error) (succeeded bool) {
	defer time.AfterFunc(s.patience, func() { s.Fail(errStalled) }).Stop()
	for !wake.Closed(s.failed) {
		err := write()
		switch {
		case err == nil:
			return true
		case errors.Is(err, bolterrors.ErrMaxSizeReached):
			if err = s.widenAllowance(); err == nil {
				continue
			}
		case diskFull(err):
			s.logProblem(&s.problems.catalogue, "the disk is full, so bodies make way for the catalogue", err)
			switch evictErr := s.makeWayForCatalogue(); {
			case evictErr == nil:
				continue
			case errors.Is(evictErr, errNoRoom):
				s.suspend(err)
				return false
			}
		case isShortage(err): // No eviction helps against a limit on the size of files, or a want of memory.
			s.problems.catalogue.count.Add(1)
			s.suspend(err)
			return false
		default:
			s.problems.catalogue.count.Add(1)
		}
		s.Fail(err)
	}
	return false
}

// commit makes a batch durable.
func (s *Store) commit(b *batch) error {
	s.advanceClock()
	h := s.header
	s.mu.Lock()
	h.Ceiling = s.nextFile + numbersAhead
	allowance := s.allowance
	s.mu.Unlock()

	err := s.db.update(allowance, func(tx *bolt.Tx) error { return s.db.writeBatch(tx, b, &h) })
	if errors.Is(err, errCorrupt) {
		return err
	}
	u, usageErr := s.db.usage()
	switch {
	case usageErr != nil:
		return usageErr
	case err != nil && u.commit != s.header.Commit:
		// The meta page is written but perhaps not durable, so that no page is safe
		// to reuse. The error is flattened to rule out another try.
		return fmt.Errorf("the outcome of a commit is unknown: %s", err.Error())
	case err != nil:
		return err
	}
	s.header = h
	s.mu.Lock()
	s.usage, s.ceiling = u, h.Ceiling
	s.mu.Unlock()
	s.totals.syncs.Add(1)

	// A witness that lags proves less, but nothing wrong.
	if err := s.marker.note(witness{h.Commit, h.Seen}); err != nil {
		s.logProblem(&s.problems.catalogue, "cannot update the marker", err)
	}
	return nil
}

// beat makes the time durable, at less cost than a commit.
func (s *Store) beat() error {
	s.advanceClock()
	if err := s.marker.note(witness{s.header.Commit, s.header.Seen}); err != nil {
		return err
	}
	return s.marker.file.Sync()
}

func (s *Store) advanceClock() { s.header.Seen = max(s.header.Seen, time.Now().UnixNano()) }
