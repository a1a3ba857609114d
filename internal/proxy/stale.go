package proxy

import (
	"sync"

	"cached/internal/header"
	"cached/internal/quota"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// failed reports whether beresp says that the origin could not make the page.
func (f *fetch) failed() bool {
	return f.broken || isServerError(f.Beresp.Status)
}

// isServerError leaves out the statuses from 600 up, which VCL uses for purposes of its own.
func isServerError(status int) bool { return status%1000/100 == 5 }

// fallBack gives the client the stale object in place of a failure, where that
// is allowed, and reports whether it did.
func (f *fetch) fallBack() bool {
	if f.stale == nil || f.Background || !f.failed() {
		return false
	}
	var fields header.List
	for name, value := range f.stale.Fields() {
		fields.Add(name, value)
	}
	r := f.client
	found, ok := f.fill.FallBack(&r.query, txn.Duration(staleIfError(fields)))
	if ok {
		f.log.Text(txlog.Notice, "The fetch failed, so the stale object is served")
		r.content, r.Hits, r.isHit = found.Body, found.Hits, true
		r.setObject(found.Object)
	}
	return ok
}

// backgroundQuota counts the fetches in the background for each backend, so
// that one which hangs does not keep the objects of the others stale.
type backgroundQuota struct {
	mu        sync.Mutex
	byBackend map[string]*quota.Quota
}

func (b *backgroundQuota) of(backend txn.Director) *quota.Quota {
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

// refreshInBackground starts the fetch for a stale hit. No client waits for it,
// so without a limit a soft flush would start one for each request.
func (r *request) refreshInBackground() {
	if r.refreshes == nil {
		q := r.proxy.background.of(r.Backend)
		if !q.Take(r.ctx.Params.MaxBgfetches) {
			r.log.Text(txlog.Notice, "max_bgfetches are under way, so a later request refreshes the object")
			r.noteLimit("max_bgfetches", "put off the refresh of a stale object")
			r.fill.Close()
			r.fill, r.stale = nil, nil
			return
		}
		r.quota = q
	}
	r.stats.Inc(stats.SBgfetch)
	r.startFetch(fetchInBackground)
}
