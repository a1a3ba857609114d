package proxy

import (
	"io"
	"net/http"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
)

// Audit is the Fetch of package audit. Up to the lookup it is a dry run, which must come to the
// stored object, or the answer would be that to another request. From there it is a miss whose
// response is for read alone. The proxy must serve nothing else, since it takes note of every
// response that VCL would not store.
func (p *Proxy) Audit(replay *cache.Replay, stored *cache.Object, read func(*cache.Object, io.Reader)) (asked bool) {
	p.replay(replay, txn.ForAudit, http.MethodGet, func(r *Request) {
		r.Dry = new(txn.DryRun)
		for next := stateAccept; next != nil && r.forecast == nil; {
			next = next(r)
		}
		if found := r.forecast; found == nil || found.Outcome != cache.Hit || found.Object.ID() != stored.ID() {
			r.Log.Text(txlog.Notice, "audit: VCL does not lead this request to the object")
			return
		}
		r.dropObject()
		asked = r.Call(txn.SubMiss) == txn.ActionFetch
		if !asked {
			return
		}
		job := r.job()
		// Unlike a refresh, an audit wants to hear of another status.
		job.Mode, job.Query, job.Fill, job.ForRefresh = fetch.ForCache, &r.query, r.Env.Cache.Private(), false
		result := p.fetcher.Run(&job)
		defer result.Body.Close()
		if result.Object != nil && result.Failure == "" {
			read(result.Object, &result.Body)
		}
	})
	return asked
}
