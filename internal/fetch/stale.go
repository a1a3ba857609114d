package fetch

import (
	"cmp"
	"sync"
	"time"

	"cached/internal/base/quota"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
	"cached/vmod"
)

// failed reports whether beresp says that the origin could not make the page.
func (f *fetch) failed() bool {
	return f.broken || http1.IsFailure(f.Beresp.Status)
}

// fallBack gives the client the stale object in place of a failure, where that
// is allowed, and reports whether it did.
func (f *fetch) fallBack() bool {
	if f.stale == nil || f.Background || !f.failed() {
		return false
	}
	found, ok := f.Fill.FallBack(f.job.Query, f.errorAllowance())
	if ok {
		f.Log.Text(txlog.Notice, "The fetch failed, so the stale object is served")
		f.noteUnstored("the fetch failed, so the stale object was served: " + cmp.Or(f.failure, "VCL made an error of it"))
		f.result = Result{Object: found.Object, Body: found.Body, Stale: true, Hits: found.Hits}
	}
	return ok
}

// errorAllowance returns how long past its TTL the stale object may stand in for an error.
func (f *fetch) errorAllowance() time.Duration {
	var fields header.List
	for name, value := range f.stale.Fields() {
		fields.Add(name, value)
	}
	fields, _ = governing(fields, f.Params)
	return txn.Duration(staleIfError(fields))
}

// maxHeldBack is the size up to which a page is not streamed, so that the stale one
// can still be served if it breaks off.
const maxHeldBack = 1 << 20

// mayFallBack reports whether the client should wait for the whole body, because
// stale-if-error could make up for a failure.
func (f *fetch) mayFallBack() bool {
	if f.stale == nil || f.Background || f.upstream.framing.Length > maxHeldBack {
		return false
	}
	life, allowance := f.stale.Lifetime(), f.errorAllowance()
	length, _ := f.stale.Len()
	return allowance > 0 && length <= maxHeldBack && f.Now.Sub(life.Origin) < life.TTL+allowance
}

// backgroundQuota counts the fetches in the background for each backend, so
// that one which hangs does not keep the objects of the others stale.
type backgroundQuota struct {
	mu        sync.Mutex
	byBackend map[string]*quota.Quota
}

func (b *backgroundQuota) of(backend vmod.Director) *quota.Quota {
	var name string
	if backend != nil {
		name = backend.Name()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byBackend == nil {
		b.byBackend = make(map[string]*quota.Quota)
	}
	if b.byBackend[name] == nil {
		b.byBackend[name] = new(quota.Quota)
	}
	return b.byBackend[name]
}

// takeSlot counts a fetch in the background, or returns nil if there are too many.
// No client waits for them, so without a limit a soft flush would start one for each request.
func (fr *Fetcher) takeSlot(job *Job) *quota.Quota {
	q, parent := fr.background.of(job.Request.Backend), job.Parent
	if q.Take(parent.Params.MaxBgfetches) {
		return q
	}
	parent.Log.Text(txlog.Notice, "max_bgfetches are under way, so a later request refreshes the object")
	parent.NoteLimit("max_bgfetches", "put off the refresh of a stale object")
	return nil
}
