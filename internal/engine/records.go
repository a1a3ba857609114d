package engine

import (
	"context"
	"time"

	"cached/internal/base/wake"
	"cached/memory"
)

// recordInterval is how far the disk store and the memory budget may be behind the
// records that explain the cache.
const recordInterval = time.Second

// keepRecords saves the record of invalidations and the chores, and charges them and the other records to the budget.
// Each has a bound of its own, so none needs to ask before it grows.
func (e *Engine) keepRecords(ctx context.Context) {
	charged, chores := e.Env.Memory.Reservation(memory.Diagnostics), e.Env.Memory.Reservation(memory.Chores)
	defer charged.Release()
	defer chores.Release()
	for wake.Sleep(ctx, recordInterval) {
		e.Invalidator.Save()
		charged.Set(e.Invalidator.HistorySize() + e.Cache.Stats().RemovalBytes + e.Env.Top.Size() + e.Proxy.UnstoredSize() + e.auditProxy.UnstoredSize() + e.Log.FailuresSize())
		chores.Set(e.choresSize())
		e.chores.saveIfDue()
	}
}
