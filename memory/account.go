package memory

import "sync"

// Account is the memory that one holder has of a class that many share, none of which
// can be cut off. It may grow only while it leaves as much of the share free as it
// holds itself. So one holder gets half at most, and a newcomer always finds room.
// It is safe for concurrent use.
type Account struct {
	mu     sync.Mutex
	held   Reservation
	closed bool
}

// Account returns one that holds nothing yet. On a nil budget it has no limit.
func (b *Budget) Account(class Class) *Account { return &Account{held: b.Reservation(class)} }

// Charge takes n more bytes, and reports whether there was room.
func (a *Account) Charge(n int64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || n < 0 {
		return false
	}
	b, class := a.held.budget, a.held.class
	if b != nil && n > (b.Share(class)-b.Used(class)-a.held.size)/2 {
		return false
	}
	return a.held.Grow(n) == nil
}

// Refund gives back n bytes, or as many as the account holds.
func (a *Account) Refund(n int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.held.Set(max(a.held.size-max(n, 0), 0))
}

// Close gives everything back for good. A holder that has yet to notice is refused.
func (a *Account) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	a.held.Release()
}
