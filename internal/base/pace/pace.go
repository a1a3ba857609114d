// Package pace starts pieces of work at a steady rate, for the fetches that the cache
// makes of its own accord. It has no state.
package pace

import (
	"context"
	"sync"
	"time"

	"cached/internal/base/panics"
)

const (
	// MaxUnderWay bounds the pieces that run at once, so that a slow backend lowers
	// their rate instead of piling them up.
	MaxUnderWay = 32
	// maxInterval keeps a tiny rate from overflowing a duration.
	maxInterval = 24 * time.Hour
	// maxLateness is how late a timer may be on an idle machine.
	maxLateness = 2 * time.Millisecond
)

// Run asks next for work at most rate times a second, and runs each piece on a goroutine of its own.
// While next returns nil or the rate is zero, it waits for a nudge, which also has it read the rate
// again. It returns once ctx and all the pieces have ended.
func Run(ctx context.Context, nudges <-chan struct{}, rate func() float64, next func() (work func()), onPanic panics.Reporter) {
	var underWay sync.WaitGroup
	defer underWay.Wait()
	slots := make(chan struct{}, MaxUnderWay)
	var last time.Time // when the last piece was due
	for idle := false; ctx.Err() == nil; {
		var turn <-chan time.Time // never
		var due time.Time
		if perSecond := rate(); perSecond > 0 && !idle {
			due = orNow(last.Add(time.Duration(min(1/perSecond, maxInterval.Seconds()) * float64(time.Second))))
			turn = time.After(time.Until(due))
		}
		select {
		case <-ctx.Done():
			return
		case <-nudges:
			idle = false
			continue
		case <-turn:
		}
		select {
		case <-ctx.Done():
			return
		case slots <- struct{}{}:
		}
		work := next()
		if work == nil {
			<-slots
			idle = true
			continue
		}
		last = orNow(due) // There may have been no slot for a while.
		underWay.Go(func() {
			defer func() { <-slots }()
			defer onPanic.Contain("a fetch of the cache's own")
			work()
		})
	}
}

// orNow makes up for timers that fire late, but not for a pause.
func orNow(due time.Time) time.Time {
	if time.Since(due) > maxLateness {
		return time.Now()
	}
	return due
}
