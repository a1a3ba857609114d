package engine

import (
	"context"
	"sync"
	"time"

	"cached/internal/base/wake"
	"cached/internal/observe/stats"
)

const (
	// maxRefreshes bounds the refreshes under way, so that a slow backend
	// lowers their rate instead of piling them up.
	maxRefreshes = 32
	// refreshPoll is how often the refresher looks for work when it has none.
	refreshPoll = 100 * time.Millisecond
	// maxRefreshInterval keeps a tiny rate from overflowing a duration.
	maxRefreshInterval = 24 * time.Hour
)

// refresh fetches softly invalidated objects again, at soft_refresh_rate.
func (e *Engine) refresh(ctx context.Context) {
	var underWay sync.WaitGroup
	defer underWay.Wait()
	slots := make(chan struct{}, maxRefreshes)
	var last time.Time // when the last refresh was due
	for ctx.Err() == nil {
		var due <-chan time.Time // never, while the rate is zero
		var next time.Time
		if rate := e.Params.Values().SoftRefreshRate; rate > 0 {
			interval := time.Duration(min(1/rate, maxRefreshInterval.Seconds()) * float64(time.Second))
			// Make up for timers that fire late, but not for a pause.
			next = last.Add(interval)
			if time.Since(next) > time.Millisecond {
				next = time.Now()
			}
			due = time.After(time.Until(next))
		}
		select {
		case <-ctx.Done():
			return
		case <-e.paramsChanged:
			continue
		case <-due:
		}
		replay, ok := e.Cache.NextReplay()
		if !ok {
			wake.Sleep(ctx, refreshPoll)
			continue
		}
		last = next
		select {
		case <-ctx.Done():
		case slots <- struct{}{}:
			underWay.Go(func() {
				defer func() { <-slots }()
				defer e.Env.OnPanic.Contain("a refresh")
				e.Stats.Shard().Inc(stats.NRefreshes)
				e.proxy.Refresh(replay)
			})
		}
	}
}
