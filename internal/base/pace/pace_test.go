package pace

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/base/wake"
)

func TestRateAndPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var rate, started atomic.Int64
		nudges := make(chan struct{}, 1)
		go Run(t.Context(), nudges, func() float64 { return float64(rate.Load()) }, func() func() {
			return func() { started.Add(1) }
		}, nil)
		// The pause earns no burst.
		for _, step := range []struct{ rate, want int64 }{{10, 100}, {0, 0}, {2, 20}} {
			rate.Store(step.rate)
			wake.Nudge(nudges)
			time.Sleep(10*time.Second - time.Millisecond)
			if got := started.Swap(0); got != step.want {
				t.Errorf("%d pieces in 10 s at a rate of %d", got, step.rate)
			}
		}
	})
}

func TestSlowWorkDoesNotPileUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started atomic.Int64
		ctx, release := t.Context(), make(chan struct{})
		go Run(ctx, nil, func() float64 { return 1 }, func() func() {
			return func() {
				started.Add(1)
				<-release
			}
		}, nil)
		time.Sleep(time.Hour)
		if got := started.Swap(0); got != MaxUnderWay {
			t.Errorf("%d pieces are under way", got)
		}
		close(release)
		time.Sleep(time.Second / 2)
		if got := started.Load(); got != 1 {
			t.Errorf("%d pieces followed at once", got)
		}
	})
}

func TestPanicCostsOnePiece(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var reports atomic.Int64
		ctx, cancel := context.WithTimeout(t.Context(), 2500*time.Millisecond)
		defer cancel()
		Run(ctx, nil, func() float64 { return 1 }, func() func() { return func() { panic("a bug") } }, func(string) { reports.Add(1) })
		if got := reports.Load(); got != 3 {
			t.Errorf("%d reports", got)
		}
	})
}
