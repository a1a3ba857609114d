package txn

import (
	"context"
	"time"

	"cached/cache"
	"cached/internal/observe/txlog"
)

// Host is what a policy may ask of the proxy that runs it.
type Host interface {
	// Cache returns the cache, for invalidations.
	Cache() *cache.Cache
	// Alive ends when a stop cuts off the transactions under way.
	Alive() context.Context
	// Source names the transaction in the invalidation log, and exempts its
	// own fetch from what it invalidates.
	Source(ctx *Context) cache.Source
	// FindStore returns the store with that name, or nil.
	FindStore(name string) *cache.Store
	// CacheRequestBody reads the whole request body into memory, so that it
	// can be sent more than once. It returns the length, or -1 on failure.
	CacheRequestBody(ctx *Context, limit int64) int64
	// Rollback restores req, or bereq on the backend side, to how it arrived.
	Rollback(ctx *Context)
	// Timestamp logs a Timestamp record.
	Timestamp(ctx *Context, label string)
	// Filters returns the filters that the body would go through as things
	// stand: resp.filters, or beresp.filters on the backend side.
	Filters(ctx *Context) string
}

// Cache implements Host.
func (t *Task) Cache() *cache.Cache { return t.Env.Cache }

// Alive implements Host.
func (t *Task) Alive() context.Context { return t.Env.Alive }

// Source implements Host. Whatever invalidates asks for one first.
func (t *Task) Source(*Context) cache.Source {
	t.invalidated = true
	who := t.Sub.String()
	if t.Policy != nil {
		who = t.Policy.Name() + " " + who
	}
	if t.Session != nil {
		who += " for " + t.Session.ClientIP
	}
	return cache.Source{Who: who}
}

// FindStore implements Host.
func (t *Task) FindStore(name string) *cache.Store {
	for _, store := range t.Env.Stores {
		if store.Name() == name {
			return store
		}
	}
	if t.Env.Transient.Name() == name {
		return t.Env.Transient
	}
	return t.Env.StoreAliases[name]
}

// CacheRequestBody implements Host for a task that has no request.
func (t *Task) CacheRequestBody(*Context, int64) int64 {
	t.Log.Text(txlog.VCLError, "req.body can only be cached in vcl_recv{}")
	return -1
}

// Rollback implements Host for a task that has no request.
func (t *Task) Rollback(*Context) { t.Fail("Cannot rollback in %s {}", t.Sub) }

// Timestamp implements Host.
func (t *Task) Timestamp(_ *Context, label string) {
	if t.Session != nil {
		t.Stamp(label, time.Now())
	}
}

// Filters implements Host for a task that has no body.
func (*Task) Filters(*Context) string { return "" }
