package cli

import (
	"container/list"
	"sync"
	"time"
)

// A connLimiter counts the accepted connections. Those that have not logged in hold
// a slot only until somebody else needs it, so that they cannot keep out those
// who know the secret.
type connLimiter struct {
	mu        sync.Mutex
	taken     int
	anonymous list.List // of *slot, oldest first
}

// A slot is one connection's share of maxConnections.
type slot struct {
	since time.Time
	// evict ends the connection. It is called with the lock held.
	evict   func()
	element *list.Element // nil once the peer has logged in
	freed   bool
}

// take returns a slot, or nil if all are held by peers that have logged in.
func (l *connLimiter) take(loggedIn bool, evict func()) *slot {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.taken == maxConnections {
		l.evictOldest(0)
	}
	if l.taken == maxConnections {
		return nil
	}
	l.taken++
	taken := &slot{since: time.Now(), evict: evict}
	if !loggedIn {
		taken.element = l.anonymous.PushBack(taken)
	}
	return taken
}

// protect keeps the slot of a peer that has logged in from being evicted.
func (l *connLimiter) protect(taken *slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unlist(taken)
}

func (l *connLimiter) release(taken *slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.free(taken)
}

// evictIdle evicts the anonymous peers that have had ample time to log in.
func (l *connLimiter) evictIdle() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for evicted := true; evicted; {
		evicted = l.evictOldest(2 * maxLoginDelay)
	}
}

func (l *connLimiter) evictOldest(minAge time.Duration) bool {
	front := l.anonymous.Front()
	if front == nil {
		return false
	}
	oldest := front.Value.(*slot)
	if time.Since(oldest.since) < minAge {
		return false
	}
	l.free(oldest)
	oldest.evict()
	return true
}

func (l *connLimiter) free(taken *slot) {
	if !taken.freed {
		taken.freed = true
		l.taken--
		l.unlist(taken)
	}
}

func (l *connLimiter) unlist(taken *slot) {
	if taken.element != nil {
		l.anonymous.Remove(taken.element)
		taken.element = nil
	}
}
