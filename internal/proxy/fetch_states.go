package proxy

import (
	"net/http"
	"time"

	"cached/internal/http1"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// The fetch state machine:
//
//	makeRequest
//	     ↓
//	backendFetch → exchange → responded → backendResponse → openBody ────→ body → end
//	     ↑             │                         │       └→ revalidated ─↗
//	   retry ←── backendError ←──────────────────┘
//
// A 304 goes through notModified on its way to responded, and backendResponse
// can also go to retry. A fetch that is abandoned, or fails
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
		return stateNotModified
	}
	return stateResponded
}

// stateResponded sets the beresp that vcl_backend_response starts from.
func stateResponded(f *fetch) fetchState {
	if f.upsetsRefresh() {
		f.log.Text(txlog.Notice, "refresh: the status has changed, so the object waits for a visitor")
		f.disconnect(closeResponse)
		return nil
	}
	// VCL reads only the first line of a header, and any line of these may forbid storing.
	for _, name := range [...]string{"Cache-Control", "Surrogate-Control", "Vary"} {
		f.Beresp.Collect(&f.arena, name, ", ")
	}
	f.setLifetime()
	return stateBackendResponse
}

func stateBackendResponse(f *fetch) fetchState {
	action := f.call(txn.SubBackendResponse)
	if f.Beresp.Header.HasToken("Connection", "close") {
		f.upstream.closing.set(closeResponse)
	}
	if (action == txn.ActionDeliver || action == txn.ActionPass || action == txn.ActionAbandon) && f.fallBack() {
		f.dropResponse()
		return nil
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
		f.noteRetries()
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

func (f *fetch) noteRetries() {
	f.noteLimit("max_retries", "gave up on a fetch that VCL kept retrying")
}

// checkContentRange makes sure that a partial response is the part that the
// client asked for. With other statuses the header means nothing to HTTP, and
// some APIs page their lists by it.
func (f *fetch) checkContentRange() error {
	status := f.Beresp.Status % 1000
	partial := status == http.StatusPartialContent || status == http.StatusRequestedRangeNotSatisfiable
	if !partial || !f.ctx.Params.HTTPRangeSupport || !f.Beresp.Header.Has("Content-Range") {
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
	f.DoESI, f.Was304, f.hitForPass, f.broken = false, false, false, false
	f.Fetch.Filters, f.Origin = txn.Filters{}, nil
	return stateBackendFetch
}

// stateFetchFailed is the way to vcl_backend_error when VCL did not ask for it.
func stateFetchFailed(f *fetch) fetchState {
	f.stats.Inc(stats.FetchFailed)
	f.status, f.broken = statusLine{}, true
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

	action := f.call(txn.SubBackendError)
	if action == txn.ActionRetry {
		if f.Retries++; f.Retries <= f.ctx.Params.MaxRetries {
			return stateRetry
		}
		f.log.Text(txlog.VCLError, "Too many retries, failing")
		f.noteRetries()
	}
	if f.fallBack() || action != txn.ActionDeliver {
		return nil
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
