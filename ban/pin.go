package ban

import "sync"

// Pin is the mark of a fetch under way. While it is held, every newer ban stays
// pending, so the response can be checked against them when it arrives. The
// zero value is not held. A Pin must not be copied while held.
type Pin struct {
	mark         *Ban
	older, newer *Pin
}

// Mark returns the ban that was newest when the pin was taken, or nil if the
// pin is not held.
func (p *Pin) Mark() *Ban { return p.mark }

// pins is a queue in order of age, and so of ban number.
type pins struct {
	mu             sync.Mutex
	oldest, newest *Pin
}

// Pin sets p at the head of the list.
func (l *List) Pin(p *Pin) {
	q := &l.pins
	q.mu.Lock()
	defer q.mu.Unlock()
	*p = Pin{mark: l.HoldHead(), older: q.newest}
	if q.newest != nil {
		q.newest.newer = p
	} else {
		q.oldest = p
	}
	q.newest = p
}

// Unpin releases p if it is held.
func (l *List) Unpin(p *Pin) {
	mark := p.mark
	if mark == nil {
		return
	}
	q := &l.pins
	q.mu.Lock()
	if p.newer != nil {
		p.newer.older = p.older
	} else {
		q.newest = p.older
	}
	if p.older != nil {
		p.older.newer = p.newer
	} else {
		q.oldest = p.newer
	}
	heldBansBack := p.older == nil && mark != l.Head()
	*p = Pin{}
	q.mu.Unlock()

	l.Release(mark)
	if heldBansBack {
		l.Nudge()
	}
}

// Unpinned returns the number of the newest ban that no fetch under way has yet
// to face.
func (l *List) Unpinned() uint64 {
	l.pins.mu.Lock()
	defer l.pins.mu.Unlock()
	if oldest := l.pins.oldest; oldest != nil {
		return oldest.mark.seq
	}
	return l.Head().seq
}
