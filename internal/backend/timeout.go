package backend

import (
	"context"
	"fmt"
	"os"
	"time"

	"cached/internal/base/wake"
)

// A timeout runs down in minSteps or more, none longer than maxStep. A step that
// ends more than maxLateness after it was due had a pause of the process in it.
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

// countdown is a timeout that does not blame an origin for the time in which
// this process was stopped or starved: the answer may be waiting in the socket.
type countdown struct {
	Timeout
	used       time.Duration
	forgiven   time.Duration // up to the limit, so that it ends even if every step is late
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
	if now.Sub(c.due) > maxLateness && c.forgiven < c.Limit {
		c.forgiven += c.due.Sub(c.began)
	} else {
		c.used += now.Sub(c.began)
	}
	if c.used >= c.Limit {
		return TimeoutError(c.Timeout)
	}
	c.beginStep(now)
	return nil
}

// withTimeout is context.WithTimeout by a countdown, whose error becomes the
// context's cause.
func withTimeout(parent context.Context, t Timeout) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	if t.Limit > 0 {
		go func() {
			var err error
			for c := startCountdown(t); err == nil && wake.Sleep(ctx, time.Until(c.due)); {
				err = c.advance()
			}
			cancel(err)
		}()
	}
	return ctx, func() { cancel(nil) }
}

// blame returns why ctx ended in place of err, which then only says that it did.
func blame(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
