package ban

import (
	"sync"
	"sync/atomic"
)

// Pin is the mark of a fetch under way. While it is held, every newer ban stays
// pending, so the response can be checked against them when it arrives. The
// zero value is not held. A Pin must not be copied while held.
type Pin struct {
	mark         *Ban
	older, newer *Pin
	revocable    bool
	revoked      atomic.Bool
}

// Revoked reports whether bans newer than the mark may have been completed, so
// that a check can miss them. To trust a check, ask after it.
func (p *Pin) Revoked() bool { return p.revoked.Load() }

// Mark returns the ban that was newest when the pin was taken, or nil if the
// pin is not held.
func (p *Pin) Mark() *Ban { return p.mark }

// pins is a queue in order of age, and so of ban number.
type pins struct {
	mu             sync.Mutex
	oldest, newest *Pin
}

// Pin sets p at the head of the list.
func (l *List) Pin(p *Pin) { l.pin(p, false) }

// PinRevocably is Pin for a holder that can do without: see [List.RevokePins].
func (l *List) PinRevocably(p *Pin) { l.pin(p, true) }

func (l *List) pin(p *Pin, revocable bool) {
	q := &l.pins
	q.mu.Lock()
	defer q.mu.Unlock()
	*p = Pin{mark: l.HoldHead(), older: q.newest, revocable: revocable}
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
	heldBansBack := p == q.oldest && mark != l.Head()
	if !p.Revoked() {
		q.remove(p)
	}
	*p = Pin{}
	q.mu.Unlock()

	l.Release(mark)
	if heldBansBack {
		l.Nudge()
	}
}

func (q *pins) remove(p *Pin) {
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
	p.older, p.newer = nil, nil
}

// RevokePins stops the revocable pins that are more than so many bans behind
// from keeping bans pending. Each must still be released.
func (l *List) RevokePins(behind uint64) {
	q, revoked := &l.pins, false
	q.mu.Lock()
	for p := q.oldest; p != nil && p.mark.seq+behind < l.Head().seq; {
		newer := p.newer
		if p.revocable {
			p.revoked.Store(true)
			q.remove(p)
			revoked = true
		}
		p = newer
	}
	q.mu.Unlock()
	if revoked {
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
