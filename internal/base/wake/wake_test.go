package wake

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestNudgesMergeAndNeverBlock(t *testing.T) {
	c := make(chan struct{}, 1)
	Nudge(c)
	Nudge(c)
	if len(c) != 1 {
		t.Errorf("%d signals wait, want 1", len(c))
	}
}

func TestClosed(t *testing.T) {
	c := make(chan struct{})
	if Closed(c) || Closed(nil) {
		t.Error("an open or a nil channel counts as closed")
	}
	if close(c); !Closed(c) {
		t.Error("a closed channel counts as open")
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		for _, step := range []struct {
			ask, took time.Duration
			alive     bool
		}{{2 * time.Second, 2 * time.Second, true}, {time.Hour, time.Second, false}, {0, 0, false}} {
			start := time.Now()
			if alive := Sleep(ctx, step.ask); alive != step.alive || time.Since(start) != step.took {
				t.Errorf("Sleep(%v) = %v after %v, want %v after %v", step.ask, alive, time.Since(start), step.alive, step.took)
			}
		}
	})
}
