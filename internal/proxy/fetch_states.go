package proxy

import (
	"net/http"
	"time"

	"cached/cache"
	"cached/internal/http1"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// The fetch state machine:
//
//	makeRequest
//	     ↓
//	backendFetch → exchange → backendResponse → openBody ────→ body → end
//	     ↑             │             │       └→ revalidated ─↗
//	   retry ←── backendError ←──────┘
//
// backendResponse can also go to retry. A fetch that is abandoned, or fails
// after its object became visible, just ends: closing the fill tells the readers.

func stateBackendFetch(f *fetch) fetchState {
	f.Store = f.proxy.config.Transient
	if !f.Uncacheable {
		f.Store = f.proxy.nextStore()
	}
	f.DoStream = true
	if f.Retries > 0 {
		f.Bereq.UnsetHeader("X-Varnish")
	}
	f.Bereq.AddHeader("X-Varnish", f.arena.Int(int64(f.XID)))

	switch f.call(txn.SubBackendFetch) {
	case txn.ActionFetch:
		return stateExchange
	case txn.ActionError:
		return f.errorRequested()
	default:
		return nil
	}
}

// stateExchange sends the request and reads the head of the response.
func stateExchange(f *fetch) fetchState {
	f.Beresp.Start(&f.log, txlog.FamilyBeresp)
	f.stamp("Fetch", time.Now())
	ok := f.exchange()
	f.BerespTime = time.Now()
	f.stamp("Beresp", f.BerespTime)
	if !ok {
		return stateFetchFailed
	}
	f.Beresp.LogAll()
	if err := f.frameResponse(); err != nil {
		f.log.Text(txlog.FetchError, err.Error())
		f.disconnect(closeBadBody)
		f.log.Text(txlog.Error, "Body cannot be fetched")
		return stateFetchFailed
	}
	if !f.Beresp.Header.Has("Date") {
		f.Beresp.AddHeader("Date", f.date(f.BerespTime))
	}
	if f.Beresp.Status == http.StatusNotModified && !f.Pass {
		if !f.canRevalidate() {
			f.log.Text(txlog.Error, "304 response but not conditional fetch")
			f.disconnect(closeBadRequest)
			return stateFetchFailed
		}
		f.mergeStale()
	}
	if f.upsetsRefresh() {
		f.log.Text(txlog.Notice, "refresh: the status has changed, so the object waits for a visitor")
		f.disconnect(closeResponse)
		return nil
	}
	f.Beresp.Collect(&f.arena, "Cache-Control", ", ")
	f.Beresp.Collect(&f.arena, "Vary", ", ")
	f.setLifetime()
	return stateBackendResponse
}

// mergeStale turns a 304 into the stale object's head, with the fields that
// the 304 brought in place of the old ones.
func (f *fetch) mergeStale() {
	beresp := &f.Beresp
	if objectFlags(f.stale.Flags())&flagRecoded != 0 {
		f.weakenETag(beresp)
	}
	beresp.UnsetHeader("Content-Encoding")
	beresp.UnsetHeader("Content-Length")
	beresp.SetProto(f.stale.Proto())
	beresp.SetStatusLine(f.stale.Status(), f.stale.Reason())
	fresh := beresp.Header
	for name, value := range f.stale.Fields() {
		if !fresh.Has(name) {
			beresp.AddHeader(name, value)
		}
	}
	if objectFlags(f.stale.Flags())&flagGzip != 0 {
		f.varyOnEncoding()
	}
	f.Was304 = true
}

func stateBackendResponse(f *fetch) fetchState {
	action := f.call(txn.SubBackendResponse)
	if f.Beresp.Header.HasToken("Connection", "close") {
		f.upstream.closing.set(closeResponse)
	}
	switch action {
	case txn.ActionAbandon, txn.ActionFail:
		f.disconnect(closeResponse)
		return nil
	case txn.ActionError:
		f.disconnect(closeResponse)
		return f.errorRequested()
	case txn.ActionRetry:
		f.dropResponse()
		if f.Retries++; f.Retries <= f.ctx.Params.MaxRetries {
			return stateRetry
		}
		f.log.Text(txlog.VCLError, "Too many retries, delivering 503")
		return stateFetchFailed
	case txn.ActionPass:
		f.hitForPass, f.Uncacheable = true, true
		f.TTL, f.Grace, f.Keep = f.ctx.Return.PassFor, 0, 0
		f.ctx.LogLifetime("HFP").Word(f.Cacheability()).End()
	}
	if err := f.checkContentRange(); err != nil {
		f.log.Text(txlog.Error, err.Error())
		f.dropResponse()
		return stateFetchFailed
	}
	f.stamp("Process", time.Now())
	if f.Was304 {
		return stateRevalidated
	}
	return stateOpenBody
}

// checkContentRange makes sure that a partial response is the part that the
// client asked for, and that no other response claims to be one.
func (f *fetch) checkContentRange() error {
	if !f.ctx.Params.HTTPRangeSupport || !f.Beresp.Header.Has("Content-Range") {
		return nil
	}
	return http1.CheckContentRange(f.original.Header, &f.Beresp.Head)
}

func stateRetry(f *fetch) fetchState {
	if f.bodySpent {
		f.log.Text(txlog.Error, "Retry not possible, req.body not cached")
		return nil
	}
	f.stamp("Retry", time.Now())
	f.XID = f.nextXID()
	f.continueAs(txlog.BackendID(f.XID), "bereq", "retry")
	f.Bereq.LogAll()
	f.DoESI, f.Was304, f.hitForPass = false, false, false
	f.Fetch.Filters, f.Origin = txn.Filters{}, nil
	return stateBackendFetch
}

// stateFetchFailed is the way to vcl_backend_error when VCL did not ask for it.
func stateFetchFailed(f *fetch) fetchState {
	f.stats.Inc(stats.FetchFailed)
	f.status = statusLine{}
	return stateBackendError
}

func (f *fetch) errorRequested() fetchState {
	f.status = f.returnedStatus()
	return stateBackendError
}

func stateBackendError(f *fetch) fetchState {
	now := time.Now()
	f.stamp("Error", now)
	if f.status.code == 0 {
		f.status = statusLine{http.StatusServiceUnavailable, "Backend fetch failed"}
	}
	f.startGenerated(&f.Beresp, txlog.FamilyBeresp, f.status, now)
	f.BerespTime, f.Born, f.ctx.Body = now, now, nil
	f.connection, f.flags, f.trailer = connectionOptions{}, 0, trailer{plainLength: -1}
	f.Was304, f.hitForPass = false, false
	f.TTL, f.Grace, f.Keep = 0, 0, 0
	// One client's broken upload says nothing about the backend.
	crowded := f.fill.HasWaiters() && (f.client == nil || f.client.body.state != bodyFailed)
	if crowded {
		// Keep the error for a moment, or the waiters would try the backend one by one.
		f.TTL, f.Grace, f.Keep = 1, 5, 5
	}

	switch f.call(txn.SubBackendError) {
	case txn.ActionDeliver:
	case txn.ActionRetry:
		if f.Retries++; f.Retries <= f.ctx.Params.MaxRetries {
			return stateRetry
		}
		f.log.Text(txlog.VCLError, "Too many retries, failing")
		return nil
	default:
		return nil
	}

	if crowded || f.TTL <= 0 {
		f.stale = nil // it may still serve in its grace, or be revalidated
	}
	f.DoStream = false
	f.Beresp.Header.Del("Content-Length")
	err := f.beginObject(int64(len(f.ctx.Body)))
	if err == nil {
		_, err = f.fill.Write(f.ctx.Body)
	}
	if err == nil {
		err = f.fill.Finish(nil)
	}
	if err != nil {
		f.log.Text(txlog.FetchError, err.Error())
		return nil
	}
	f.reveal()
	f.log.Int(txlog.Length, int64(len(f.ctx.Body)))
	return nil
}

// stateRevalidated makes a new object from the stale one's body.
func stateRevalidated(f *fetch) fetchState {
	f.disconnect(keepOpen)
	length, complete := f.stale.Len()
	if !complete {
		// Wait for its end, so that its failure does not spread to the new object.
		f.log.Text(txlog.Notice, "vsl: Conditional fetch wait for streaming object")
		if length, complete = awaitEnd(f.stale); !complete {
			f.log.Text(txlog.FetchError, "Template object failed")
			f.stats.Inc(stats.FetchFailed)
			return nil
		}
	}
	if f.fill.StaleInvalidated() && !f.ctx.Params.BanCompat {
		// The invalidation meant this body, whatever head it has now.
		f.TTL, f.Grace, f.Keep = 0, 0, 0
	}
	body := f.stale.Body()
	f.filters = append(f.filters, &storedBody{body})
	f.source, f.flags, f.trailer = f.filters[0], objectFlags(f.stale.Flags()), trailerOf(f.stale)
	f.DoStream = false
	return f.startBody(length)
}

func awaitEnd(object *cache.Object) (length int64, complete bool) {
	body := object.Body()
	defer body.Close()
	for {
		if _, err := body.Next(); err != nil {
			return object.Len()
		}
	}
}

// storedBody is the source of a revalidated object's body.
type storedBody struct {
	cache.Reader
}

func (b *storedBody) close() { b.Close() }
