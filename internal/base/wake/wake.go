// Package wake has small helpers for goroutines that wait for each other: a send
// that never blocks, a test for a closed channel, and a sleep that a context ends.
//
// It has no state, and only Sleep blocks.
package wake

import (
	"context"
	"time"
)

// Nudge signals on a channel with room for one, unless a signal is waiting. The
// receiver then looks at least once after any number of nudges.
func Nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Closed reports whether c is closed. Nothing may ever be sent on c.
func Closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// Sleep pauses for d or until ctx ends, and reports whether ctx is still alive.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
