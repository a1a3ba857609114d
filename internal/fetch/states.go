package fetch

import (
	"cmp"
	"net/http"
	"time"

	"cached/internal/filter"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// The fetch state machine:
//
//	makeRequest
//	     ↓
//	backendFetch → exchange → responded → backendResponse → openBody ────→ body → end
//	     ↑             │                         │       └→ revalidated ─↗
//	   retry ←── backendError ←──────────────────┘
//
// A 304 goes through backendRefresh on its way to responded, and the answer for a slice
// through sliceResponded. backendRefresh and backendResponse can also go to backendError and to retry.
// A fetch that is abandoned, or fails after its object became visible, just ends: closing the fill tells the readers.

func stateBackendFetch(f *fetch) state {
	f.Store = f.Env.Transient
	if !f.Uncacheable {
		f.Store = f.fetcher.nextStore()
	}
	f.DoStream, f.TransitBuffer = true, int64(f.Params.TransitBuffer)
	if f.Retries > 0 {
		f.Bereq.UnsetHeader("X-Varnish")
		if f.validators != (validators{}) && f.Fill.StaleInvalidated() {
			f.dropConditions()
		}
	}
	f.Bereq.AddHeader("X-Varnish", f.Arena.Int(int64(f.XID)))

	switch f.Call(txn.SubBackendFetch) {
	case txn.ActionFetch:
		return stateExchange
	case txn.ActionError:
		return f.errorRequested()
	default:
		f.abandon()
		return nil
	}
}

// abandon notes that VCL has ended the fetch without a response.
func (f *fetch) abandon() {
	f.Refused = f.Return.By
	cause := "VCL abandoned the fetch at " + f.Refused.Statement.Quote().At
	if f.VCLFailure != "" {
		cause = "VCL failed: " + f.VCLFailure
	}
	if !f.Background {
		f.Log.MarkFailed()
		f.failure = cmp.Or(f.failure, cause)
	}
	f.noteUnstored(cause)
}

// stateExchange sends the request and reads the head of the response.
func stateExchange(f *fetch) state {
	f.Beresp.Start(f.Log, txlog.FamilyBeresp)
	f.chosen, f.originStatus = chosenLifetime{}, 0
	f.Stamp("Fetch", f.Clock())
	ok := f.forward()
	f.BerespTime = f.Clock()
	headFirst := f.Params.Profile.StampsAfterBeresp
	if ok && headFirst {
		f.Beresp.LogAll()
	}
	f.Stamp("Beresp", f.BerespTime)
	if !ok {
		return stateFetchFailed
	}
	if !headFirst {
		f.Beresp.LogAll()
	}
	if err := f.frameResponse(); err != nil {
		f.logError(err.Error())
		f.disconnect(txn.CloseBadBody)
		f.Log.Text(txlog.Error, "Body cannot be fetched")
		return stateFetchFailed
	}
	f.noteStatus()
	f.originStatus = f.Beresp.Status
	if !f.Beresp.Header.Has("Date") {
		f.Beresp.AddHeader("Date", f.Date(f.BerespTime))
	}
	if f.slice != nil {
		return stateSliceResponded
	}
	if f.Beresp.Status == http.StatusNotModified && !f.Pass {
		return stateBackendRefresh
	}
	return stateResponded
}

// stateResponded sets the beresp that vcl_backend_response starts from.
func stateResponded(f *fetch) state {
	if f.refreshChangedStatus() {
		f.Log.Text(txlog.Notice, "refresh: the status has changed, so the object waits for a visitor")
		f.disconnect(txn.CloseResponse)
		return nil
	}
	// VCL reads only the first line of a header, and any line of these may forbid storing.
	for _, name := range [...]string{"Cache-Control", "Surrogate-Control", "Vary"} {
		f.Beresp.Collect(f.Arena, name, ", ")
	}
	if f.Params.Standards.CacheGroups {
		f.Beresp.Collect(f.Arena, "Cache-Groups", ", ") // for bans under ban_compat
	}
	f.setLifetime()
	f.chosen.apply(&f.Fetch)
	return stateBackendResponse
}

func stateBackendResponse(f *fetch) state {
	action := f.Call(txn.SubBackendResponse)
	if f.Beresp.Header.HasToken("Connection", "close") {
		f.upstream.closing.Set(txn.CloseResponse)
	}
	if (action == txn.ActionDeliver || action == txn.ActionPass || action == txn.ActionAbandon) && f.fallBack() {
		f.dropResponse()
		return nil
	}
	switch action {
	case txn.ActionAbandon, txn.ActionFail, txn.ActionError, txn.ActionRetry:
		return f.rejectResponse(action)
	case txn.ActionPass:
		f.hitForPass, f.Uncacheable, f.Refused = true, true, f.Return.By
		f.TTL, f.Grace, f.Keep = f.Return.PassFor, 0, 0
		f.LogLifetime("HFP").Word(f.Cacheability()).End()
	}
	if f.slice != nil && f.needsWholeBody() {
		return f.fetchWhole("VCL filters the body")
	}
	if err := f.checkContentRange(); err != nil {
		f.Log.Text(txlog.Error, err.Error())
		f.dropResponse()
		return stateFetchFailed
	}
	f.Stamp("Process", f.Clock())
	if f.Was304 {
		return stateRevalidated
	}
	return stateOpenBody
}

// rejectResponse takes one of the actions by which VCL does without the backend's response.
func (f *fetch) rejectResponse(action txn.Action) state {
	switch action {
	case txn.ActionError:
		f.disconnect(txn.CloseResponse)
		return f.errorRequested()
	case txn.ActionRetry:
		f.dropResponse()
		f.Retries++
		if f.Retries <= f.Params.MaxRetries {
			return stateRetry
		}
		f.Log.Text(txlog.VCLError, "Too many retries, delivering 503")
		f.noteRetries()
		return stateFetchFailed
	default:
		f.abandon()
		f.disconnect(txn.CloseResponse)
		return nil
	}
}

func (f *fetch) noteRetries() {
	f.NoteLimit("max_retries", "gave up on a fetch that VCL kept retrying")
}

// checkContentRange makes sure that a partial response is the part that the
// client asked for. With other statuses the header means nothing to HTTP, and
// some APIs page their lists by it.
func (f *fetch) checkContentRange() error {
	status := f.Beresp.Status % 1000
	partial := status == http.StatusPartialContent || status == http.StatusRequestedRangeNotSatisfiable
	if !partial || !f.Params.HTTPRangeSupport || !f.Beresp.Header.Has("Content-Range") {
		return nil
	}
	asked := f.original.Header
	if !asked.Has("Range") {
		asked = f.Bereq.Header // VCL may cache parts, each under a key of its own.
	}
	return http1.CheckContentRange(asked, &f.Beresp.Head)
}

func stateRetry(f *fetch) state {
	if f.bodyConsumed {
		f.Log.Text(txlog.Error, "Retry not possible, req.body not cached")
		return nil
	}
	f.reportFailure()
	f.failure, f.reported, f.cameExpired = "", false, false
	f.Stamp("Retry", f.Clock())
	f.XID = f.NextXID()
	f.ContinueAs(txlog.BackendID(f.XID), "bereq", "retry")
	f.Bereq.LogAll()
	f.DoESI, f.Was304, f.hitForPass, f.broken = false, false, false, false
	f.Fetch.Filters, f.Origin = txn.Filters{}, nil
	return stateBackendFetch
}

// stateFetchFailed is the way to vcl_backend_error when VCL did not ask for it.
func stateFetchFailed(f *fetch) state {
	f.Stats.Inc(stats.FetchFailed)
	f.Log.MarkFailed()
	f.status, f.broken, f.failure = txn.StatusLine{}, true, cmp.Or(f.failure, "the backend's response cannot be used")
	if f.Params.Profile.AnswersBrokenUploads && f.Pass && f.job.Upload != nil && f.job.Upload.Failed() {
		f.status = txn.StandardStatus(http.StatusBadRequest)
	}
	return stateBackendError
}

func (f *fetch) errorRequested() state {
	f.status, f.Refused = f.ReturnedStatus(), f.Return.By
	return stateBackendError
}

func stateBackendError(f *fetch) state {
	now := time.Now()
	f.Stamp("Error", now)
	if f.status.Code == 0 {
		f.status = txn.StatusLine{Code: http.StatusServiceUnavailable, Reason: "Backend fetch failed"}
	}
	f.StartGenerated(&f.Beresp, txlog.FamilyBeresp, f.status, now)
	f.BerespTime, f.Born, f.Body = now, now, nil
	f.connection, f.flags, f.trailer = txn.ConnectionOptions{}, 0, filter.Trailer{PlainLength: -1}
	f.Was304, f.hitForPass = false, false
	f.TTL, f.Grace, f.Keep = 0, 0, 0
	// One client's broken upload says nothing about the backend.
	crowded := f.Fill.HasWaiters() && (f.job.Upload == nil || !f.job.Upload.Failed())
	if crowded {
		// Keep the error for a moment, or the waiters would try the backend one by one.
		f.TTL, f.Grace, f.Keep = 1, 5, 5
	}

	action := f.Call(txn.SubBackendError)
	if action == txn.ActionRetry {
		f.Retries++
		if f.Retries <= f.Params.MaxRetries {
			return stateRetry
		}
		f.Log.Text(txlog.VCLError, "Too many retries, failing")
		f.noteRetries()
	}
	if f.fallBack() || action != txn.ActionDeliver {
		return nil
	}

	f.DoStream, f.originStatus = false, 0
	f.Beresp.Header.Del("Content-Length")
	err := f.beginObject(int64(len(f.Body)))
	if err == nil {
		_, err = f.Fill.Write(f.Body)
	}
	if err == nil {
		err = f.Fill.Finish(nil)
	}
	if err != nil {
		f.logError(err.Error())
		return nil
	}
	f.handOver()
	f.Log.Int(txlog.Length, int64(len(f.Body)))
	return nil
}

// refreshChangedStatus reports whether a refresh got another status than its object has. That
// may be for want of a header, and a redirect or a 404 would then reach every visitor.
func (f *fetch) refreshChangedStatus() bool {
	if f.stale == nil {
		return f.forRefresh && f.Beresp.Status != http.StatusOK
	}
	return f.forRefresh && f.Beresp.Status != f.stale.Status()
}
