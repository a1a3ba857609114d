package txn

// Slot names a piece of state that a module keeps for the length of one
// transaction. Slots differ by address.
type Slot[T any] struct {
	_ byte // zero-size values may share an address
}

type privateEntry struct {
	slot, value any
}

// Find returns the slot's state in this transaction, or nil if there is none.
func (s *Slot[T]) Find(c *Context) *T {
	for _, entry := range c.private {
		if entry.slot == s {
			return entry.value.(*T)
		}
	}
	return nil
}

// Get returns the slot's state in this transaction, zero at first.
func (s *Slot[T]) Get(c *Context) *T {
	value := s.Find(c)
	if value == nil {
		value = new(T)
		c.private = append(c.private, privateEntry{s, value})
	}
	return value
}

// Finisher is state that has work left when its transaction ends.
type Finisher interface {
	Finish(*Context)
}

// ClearSlots drops the state of every module, at a rollback and at the end.
func (c *Context) ClearSlots() {
	for _, entry := range c.private {
		if state, ok := entry.value.(Finisher); ok {
			state.Finish(c)
		}
	}
	clear(c.private)
	c.private = c.private[:0]
}
