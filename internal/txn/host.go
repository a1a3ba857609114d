package txn

import (
	"errors"
	"time"

	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/observe/txlog"
)

// Host is what a VCL may ask of the proxy that runs it.
type Host interface {
	// Invalidate puts op in force, and returns once a ban that counts has counted.
	// It becomes durable when the subroutine ends.
	Invalidate(op invalidate.Op) (cache.Count, error)
	// TestBan works out what a ban would remove.
	TestBan(text string) (cache.Preview, error)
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

// errFailed refuses an invalidation whose argument may be half built, and match far too much.
var errFailed = errors.New("the transaction has failed")

// Invalidate implements Host.
func (t *Task) Invalidate(op invalidate.Op) (cache.Count, error) {
	if t.Failed() {
		return cache.Count{}, errFailed
	}
	who := t.Sub.String()
	if t.VCL != nil {
		who = t.VCL.Name() + " " + who
	}
	if t.Session != nil {
		who += " for " + t.Session.ClientIP
	}
	if op.Kind == invalidate.Purge || op.Kind == invalidate.PurgeSoft {
		op.Key, op.Target = t.Req.Hash, t.Req.Header.Value("Host")+t.Req.URL
	}
	t.batch = t.Env.Invalidator.Begin(cache.Source{Who: who, Issuer: t.Fill})
	count, err := t.batch.Do(t.Env.Alive, op)
	if err != nil && !errors.Is(err, invalidate.ErrUncounted) {
		t.RejectedBan = err
	}
	return count, err
}

// Commit makes the invalidations of a subroutine durable, all at once.
func (t *Task) Commit() error {
	batch := t.batch
	t.batch = invalidate.Batch{}
	return batch.Commit()
}

// TestBan implements Host.
func (t *Task) TestBan(text string) (cache.Preview, error) {
	return t.Env.Invalidator.Test(t.Env.Alive, invalidate.Op{Text: text})
}

// Ban is VCL's ban(). An expression that is not valid is logged and returned, and
// does not fail the transaction.
func (c *Context) Ban(text string, isSet bool) error {
	_, err := c.Host.Invalidate(invalidate.Op{Kind: invalidate.Ban, Text: text, Unset: !isSet})
	if err != nil && !c.Failed() {
		c.Log.Printf(txlog.VCLError, "ban(): %v", err)
	}
	return err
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
