package backend

import (
	"context"
	"fmt"
	"os"
	"time"

	"cached/internal/base/wake"
)

// A countdown divides its limit into at least minSteps, none longer than maxStep.
// If a step ends more than maxLateness after it was due, the process was paused,
// and that step does not count.
const (
	minSteps    = 8
	maxStep     = time.Second
	maxLateness = 20 * time.Millisecond
)

// Timeout bounds a wait for an origin.
type Timeout struct {
	Setting string        // the parameter or attribute, for the error
	Limit   time.Duration // none unless positive
}

// TimeoutError is a wait that ran out. It is an os.ErrDeadlineExceeded.
type TimeoutError Timeout

func (e TimeoutError) Error() string { return fmt.Sprintf("%s of %v exceeded", e.Setting, e.Limit) }
func (e TimeoutError) Unwrap() error { return os.ErrDeadlineExceeded }

// countdown is a timeout that leaves out the time in which this process was stopped
// or starved of CPU, because the answer may be waiting in the socket by then.
type countdown struct {
	Timeout
	used       time.Duration
	paused     time.Duration // left out; at most Limit, so that the wait ends even if every step is late
	began, due time.Time     // of the current step
}

func startCountdown(t Timeout) countdown {
	c := countdown{Timeout: t}
	c.beginStep(time.Now())
	return c
}

func (c *countdown) beginStep(now time.Time) {
	c.began, c.due = now, now.Add(min(c.Limit/minSteps+1, maxStep, c.Limit-c.used))
}

// advance is called once the step is due. It begins the next, or returns a TimeoutError.
func (c *countdown) advance() error {
	now := time.Now()
	if now.Sub(c.due) > maxLateness && c.paused < c.Limit {
		c.paused += c.due.Sub(c.began)
	} else {
		c.used += now.Sub(c.began)
	}
	if c.used >= c.Limit {
		return TimeoutError(c.Timeout)
	}
	c.beginStep(now)
	return nil
}

// withTimeout is like context.WithTimeout, but measures with a countdown. The
// cause of the context is then a TimeoutError.
func withTimeout(parent context.Context, t Timeout) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	if t.Limit > 0 {
		go func() {
			for c := startCountdown(t); wake.Sleep(ctx, time.Until(c.due)); {
				if err := c.advance(); err != nil {
					cancel(err)
				}
			}
		}()
	}
	return ctx, func() { cancel(nil) }
}

// causeOrErr returns err, or the cause of ctx if that has ended. An operation that
// a context interrupts reports only that it was cancelled.
func causeOrErr(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
