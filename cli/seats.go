package cli

import (
	"container/list"
	"sync"
	"time"
)

// seats counts the accepted connections. Those that have not logged in hold
// theirs only until somebody else needs it, so that they cannot keep out those
// who know the secret.
type seats struct {
	mu        sync.Mutex
	taken     int
	strangers list.List // of *seat, oldest first
}

// A seat is one connection's share of [MaxConnections].
type seat struct {
	since time.Time
	// evict ends the connection. It is called with the lock held.
	evict    func()
	stranger *list.Element // nil once the peer has logged in
	vacated  bool
}

// take returns a seat, or nil if all are held by peers that have logged in.
func (s *seats) take(loggedIn bool, evict func()) *seat {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.taken == MaxConnections && !s.evictOldest(0) {
		return nil
	}
	s.taken++
	taken := &seat{since: time.Now(), evict: evict}
	if !loggedIn {
		taken.stranger = s.strangers.PushBack(taken)
	}
	return taken
}

// confirm protects a seat from eviction.
func (s *seats) confirm(taken *seat) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unlist(taken)
}

func (s *seats) leave(taken *seat) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.vacate(taken)
}

// shed evicts the strangers that have had ample time to log in.
func (s *seats) shed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for evicted := true; evicted; {
		evicted = s.evictOldest(2 * MaxLoginDelay)
	}
}

func (s *seats) evictOldest(minAge time.Duration) bool {
	front := s.strangers.Front()
	if front == nil {
		return false
	}
	oldest := front.Value.(*seat)
	if time.Since(oldest.since) < minAge {
		return false
	}
	s.vacate(oldest)
	oldest.evict()
	return true
}

func (s *seats) vacate(taken *seat) {
	if !taken.vacated {
		taken.vacated = true
		s.taken--
		s.unlist(taken)
	}
}

func (s *seats) unlist(taken *seat) {
	if taken.stranger != nil {
		s.strangers.Remove(taken.stranger)
		taken.stranger = nil
	}
}
