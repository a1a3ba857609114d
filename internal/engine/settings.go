package engine

import (
	"errors"
	"sync"
	"sync/atomic"
)

// Settings keeps the VCLs, the parameters and the state of the cache from changing during an upgrade.
type Settings struct {
	frozen   atomic.Bool
	changing sync.RWMutex
}

// Change begins a change, which the caller ends with done.
func (s *Settings) Change() (done func(), err error) {
	if !s.frozen.Load() {
		s.changing.RLock()
		if !s.frozen.Load() {
			return s.changing.RUnlock, nil
		}
		s.changing.RUnlock()
	}
	return nil, errors.New("an upgrade is under way; try again in a few seconds")
}

// Freeze refuses changes until Thaw, and waits for those under way.
func (s *Settings) Freeze() {
	s.frozen.Store(true)
	s.changing.Lock()
	defer s.changing.Unlock()
}

// Thaw allows changes again.
func (s *Settings) Thaw() { s.frozen.Store(false) }
