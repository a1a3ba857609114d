// Package watchdog bounds the wait for work that cannot be interrupted, such as I/O on
// a disk that has stopped answering. It takes no lock.
package watchdog

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"cached/internal/base/panics"
)

// ErrHung means that work did not return in time, or was refused because earlier work has not.
var ErrHung = errors.New("it does not answer")

// A Watchdog times the work on one resource. While any of that is overdue it refuses
// more, so that stuck goroutines do not pile up. It is safe for concurrent use.
type Watchdog struct {
	Limit   time.Duration
	OnPanic panics.Reporter

	overdue atomic.Int32
}

// Run calls work on another goroutine, and abandons it at the limit. After [ErrHung]
// the work may still be running, so the caller must leave alone whatever it writes.
func (w *Watchdog) Run(task string, work func() error) error {
	result := make(chan error, 2)
	go func() {
		var err error
		panicErr := w.OnPanic.Run(task, func() { err = w.watch(work, func() { result <- ErrHung }) })
		result <- cmp.Or(panicErr, err)
	}()
	return <-result
}

// Watch calls work on the caller's goroutine, for a caller that cannot abandon it.
func (w *Watchdog) Watch(work func() error) error { return w.watch(work, func() {}) }

func (w *Watchdog) watch(work func() error, onOverdue func()) error {
	if w.overdue.Load() > 0 {
		return ErrHung
	}
	timer := time.AfterFunc(w.Limit, func() {
		w.overdue.Add(1)
		onOverdue()
	})
	defer func() {
		fired := !timer.Stop()
		if fired {
			w.overdue.Add(-1)
		}
	}()
	return work()
}
