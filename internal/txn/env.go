package txn

import (
	"context"
	"log/slog"

	"cached/cache"
	"cached/internal/base/panics"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/memory"
)

// Env is what all the transactions of one running cache share.
type Env struct {
	Cache       *cache.Cache
	Invalidator *invalidate.Invalidator
	Stores      []*cache.Store // new objects go to each in turn, unless VCL chooses
	Transient   *cache.Store
	// StoreAliases are further names by which VCL can choose a store.
	StoreAliases map[string]*cache.Store

	// Memory is the budget of the first store, which pays for buffers and heads too.
	Memory *memory.Budget

	Params *param.Table
	Stats  *stats.Registry
	Log    *txlog.Log
	Logger *slog.Logger
	Server *Server
	XIDs   XIDs

	// Alive ends when a stop has run out of time, and cuts off what is still running.
	Alive context.Context
	// OnPanic is told of a panic, after the transaction that caused it was dropped.
	OnPanic panics.Reporter

	limits limitLog
}
