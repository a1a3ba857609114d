package regex

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// headStart is how long a match runs before its CPU time is measured.
	// Measuring takes a thread and system calls, and nearly every match is over
	// long before.
	headStart = 50 * time.Millisecond
	// maxOverrunsAwaited bounds the wait for a turn, by a measure that no pause
	// advances: a match gives up once this many ahead of it have run out of time.
	maxOverrunsAwaited = 2
)

// timeLimit bounds the CPU time of each match of one pattern. The wall clock
// would also count the time in which the process was stopped or starved.
type timeLimit struct {
	cpu time.Duration
	// turn is held by the one match that is being measured, so that a flood of
	// runaway subjects takes one thread and one core.
	turn     sync.Mutex
	overruns atomic.Int64
}

func (l *timeLimit) exceeded() error {
	return fmt.Errorf("%w: more than %v of CPU time", ErrLimit, l.cpu)
}

// stopwatch holds one match to a timeLimit. It belongs to one goroutine, which
// must call stop.
type stopwatch struct {
	limit   *timeLimit
	began   time.Time // zero until the first check
	running bool
	zero    time.Duration // the thread's CPU time at the start
}

// check returns an error once the match has to give up.
func (w *stopwatch) check() error {
	switch {
	case w.running:
		return w.checkUsed(w.used())
	case w.began.IsZero():
		w.began = time.Now()
	case time.Since(w.began) >= headStart:
		return w.start()
	}
	return nil
}

func (w *stopwatch) checkUsed(used time.Duration) error {
	if used < w.limit.cpu {
		return nil
	}
	w.limit.overruns.Add(1)
	return w.limit.exceeded()
}

// start waits for a turn, and starts to measure.
func (w *stopwatch) start() error {
	before := w.limit.overruns.Load()
	w.limit.turn.Lock()
	runtime.LockOSThread()
	w.running, w.zero = true, threadTime()
	if w.limit.overruns.Load()-before >= maxOverrunsAwaited {
		return w.limit.exceeded()
	}
	return nil
}

func (w *stopwatch) used() time.Duration { return threadTime() - w.zero }

func (w *stopwatch) stop() {
	if w.running {
		runtime.UnlockOSThread()
		w.limit.turn.Unlock()
	}
}

// threadTime returns the CPU time of the calling thread. Where a sandbox hides
// that clock, the wall clock still ends a runaway match.
func threadTime() time.Duration {
	var t unix.Timespec
	if unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) != nil {
		return time.Duration(time.Now().UnixNano())
	}
	return time.Duration(t.Nano())
}
