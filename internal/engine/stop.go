package engine

import (
	"cmp"
	"context"
	"time"
)

// minCloseTimeout is the least time that a stop allows for sending the cluster's
// outbox, and for writing objects to disk.
const minCloseTimeout = 3 * time.Second

// drain gives the requests under way until the timeout to finish, and then runs vcl_fini.
// The listeners must have stopped accepting.
func (e *Engine) drain(timeout time.Duration) {
	defer time.AfterFunc(timeout+abandonGrace, e.abandon).Stop()
	defer e.cutOffRequests()
	defer time.AfterFunc(timeout, e.cutOffRequests).Stop()
	e.cancel()
	_ = e.guard("the requests under way", func() { // It has been logged.
		e.server.Shutdown()
		e.tasks.Wait()
		e.proxy.Wait()
	})
	if e.alive.Err() != nil {
		e.Logger.Warn("cut off the requests that were still running", "after", timeout)
	}
	e.VCLs.Stop()
}

// release undoes newEngine, and shows the cache as stopped. The timeout is for
// sending the outbox, and again for writing objects to disk.
//
// Leaving a step unfinished is as safe as a crash there. An invalidation that reaches a
// store after it has closed is not acknowledged.
func (e *Engine) release(timeout time.Duration) {
	defer time.AfterFunc(2*timeout+abandonGrace, e.abandon).Stop()
	step := func(what string, work func(context.Context) error) {
		ctx, cancel := context.WithTimeout(context.Background(), timeout)
		defer cancel()
		_ = e.guard(what, func() { // It has been logged.
			if err := work(ctx); err != nil {
				e.Logger.Error("failed at "+what, "error", err)
			}
		})
	}
	_ = e.guard("the invalidations under way", e.inUse.Lock)
	if e.Node != nil {
		step("leaving the cluster", e.Node.Close)
	}
	if e.ledger != nil {
		_ = e.guard("recording the end of the run", e.recordEnd)
	}
	if e.Disk != nil && !e.damaged.Load() {
		step("writing objects to disk", e.Cache.Flush)
	}
	_ = e.guard("closing the cache", e.Cache.Close)
	if store := cmp.Or(e.Disk, e.outboxStore); store != nil {
		step("closing the disk store", func(context.Context) error { return store.Close() })
	}
	e.supervisor.pools.CloseIdle()
	e.collect()
	e.WorkDir.Stop(e.Params.Values().Debug.VTCMode)
	e.removeCounters()
	if e.abandoned.Err() != nil {
		e.Env.Memory.SetEvictor(func() {})
		e.Memory.Store(NewBudget(e.Stores))
	}
}
