package proxy

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

func stateDeliver(r *Request) state {
	if r.followsSlice() {
		return nil
	}
	r.startResponse()
	if r.Params.HTTPRangeSupport && r.Resp.Status == http.StatusOK && !r.private {
		r.Resp.ForceHeader("Accept-Ranges", "bytes")
	}
	r.RespTime = r.Now
	action := r.Call(txn.SubDeliver)
	if action == txn.ActionDeliver || !r.Params.Profile.StampsOnlyDeliveries {
		r.Stamp("Process", r.Clock())
	}
	if action != txn.ActionDeliver {
		return r.followAction(action)
	}
	if r.refreshes != nil {
		r.awaitRefreshed()
	}
	if r.expandsESI() {
		// These describe the template, and would vouch for fragments that have changed.
		r.Resp.UnsetHeader("ETag")
		r.Resp.UnsetHeader("Last-Modified")
	} else if r.page == nil && r.notModified() {
		r.overrideStatus(http.StatusNotModified)
	}
	return stateTransmit
}

// overrideStatus replaces the whole status line that VCL left.
func (r *Request) overrideStatus(code int) {
	r.Resp.SetProto("HTTP/1.1")
	r.Resp.SetStatus(code)
}

// startResponse makes resp from the object.
func (r *Request) startResponse() {
	resp, object := &r.Resp, r.Object
	resp.Start(r.Log, txlog.FamilyResp)
	resp.Proto, resp.Status, resp.Reason = "HTTP/1.1", object.Status(), object.Reason()
	for name, value := range object.Fields() {
		resp.Header.Add(name, value)
	}
	if r.holdsSlice() {
		r.describeWholeBody()
	}
	resp.LogAll()

	ids := strconv.AppendUint(r.Arena.Begin(), uint64(r.XID), 10)
	if r.isHit {
		ids = strconv.AppendUint(append(ids, ' '), uint64(object.XID()), 10)
	}
	resp.AddHeader("X-Varnish", r.Arena.End(ids))
	age := max(r.Now.Sub(object.Lifetime().Origin), 0)
	resp.AddHeader("Age", r.Arena.Int(int64(age/time.Second)))
	if r.Params.Profile.AppendsVia {
		resp.AppendHeader(r.Arena, "Via", r.proxy.via)
	} else {
		resp.AddHeader("Via", r.proxy.via)
	}
	if r.Params.Standards.CacheStatus {
		r.addCacheStatus()
	}
	if r.mustGunzip() {
		resp.WeakenETag(r.Arena)
	}
}

func stateSynth(r *Request) state {
	r.Stats.Inc(stats.SSynth)
	r.handling = stats.HandlingSynth
	r.startGeneratedResponse()
	r.Request.Filters, r.Body = txn.Filters{}, nil
	r.RespTime, r.Streaming = r.Now, false
	action := r.Call(txn.SubSynth)
	r.Stamp("Process", r.Clock())

	switch {
	case r.reset:
		r.Closing = txn.CloseRemote
		r.Resp.SetStatusLine(http.StatusRequestTimeout, "Client disconnected")
		r.undelivered = true
		r.Stamp("Resp", r.Clock())
		return nil
	case action == txn.ActionFail:
		r.discardBody()
		r.Closing = txn.CloseVCLFailure
		r.Refuse(http.StatusInternalServerError)
		r.Stamp("Resp", r.Clock())
		return nil
	case action == txn.ActionRestart && r.Restarts <= r.Params.MaxRestarts:
		return stateRestart
	}
	if status := r.Resp.Status % 1000; r.RejectedBan != nil && http.StatusOK <= status && status <= http.StatusNoContent {
		r.reportRejectedBan()
	}
	r.Resp.SetHeader("Content-Length", r.Arena.Int(int64(len(r.Body))))
	if r.Resp.Header.HasToken("Connection", "close") || r.Header.HasToken("Connection", "close") {
		r.Closing.Set(txn.CloseResponse)
	}
	r.Stats.Add(stats.TransitStored, int64(len(r.Body)))
	r.discardBody()
	r.Log.Record(txlog.Storage).Word("malloc").Word(r.Env.Transient.Name()).End()
	return stateTransmit
}

// maxBanReason keeps a reason that quotes a long ban within what clients read of a status line.
const maxBanReason = 200

// reportRejectedBan replaces a response that claims success for a ban that was rejected.
func (r *Request) reportRejectedBan() {
	text := "Ban rejected: " + strings.Join(strings.Fields(r.RejectedBan.Error()), " ")
	reason := strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' {
			return '?'
		}
		return c
	}, text)
	r.status = txn.StatusLine{Code: http.StatusBadRequest, Reason: reason[:min(len(reason), maxBanReason)]}
	r.startGeneratedResponse()
	r.Resp.AddHeader("Content-Type", "text/plain; charset=utf-8")
	r.Resp.AddHeader("X-Content-Type-Options", "nosniff")
	r.Body = []byte(reason + "\n")
}

// startGeneratedResponse makes resp for vcl_synth.
func (r *Request) startGeneratedResponse() {
	r.StartGenerated(&r.Resp, txlog.FamilyResp, r.status, r.Now)
	r.Resp.AddHeader("X-Varnish", r.Arena.Int(int64(r.XID)))
	if r.upload.wantsContinue {
		// Closing spares us the body. VCL can unset this to keep the connection.
		r.Resp.AddHeader("Connection", "close")
	}
}

func stateTransmit(r *Request) state {
	if r.Dry != nil {
		return nil
	}
	if r.Resp.Status%1000 >= http.StatusInternalServerError {
		r.Log.MarkFailed()
	}
	if r.page != nil && r.failsAsFragment() {
		r.undelivered = true // an error page is no fragment
		r.Stamp("Resp", r.Clock())
		return nil
	}
	plan, err := r.planDelivery()
	if err != nil {
		r.Log.Text(txlog.Error, err.Error())
		r.Log.Text(txlog.Error, "Failure to push processors")
		r.Closing = txn.CloseOverload
		r.Refuse(http.StatusInternalServerError)
		return nil
	}
	sink := r.transport.SendHead(r.setContentLength(&plan))
	switch {
	case !r.hasBody(plan.length):
	case r.holdsSlice():
		err = r.sendSlices(&plan, sink)
	default:
		err = r.sendBody(&plan, sink)
	}
	r.undelivered = sink.Finish(err == nil) != nil || err != nil
	r.Stamp("Resp", r.Clock())
	return nil
}

func (r *Request) failsAsFragment() bool {
	if status := r.Resp.Status % 1000; r.Params.Feature.ESIIncludeOnerror && r.Params.Profile.OnerrorChecksStatus {
		return status != http.StatusOK && status != http.StatusNoContent
	}
	return http1.IsFailure(r.Resp.Status)
}

// hasBody reports whether a body of that length, -1 if unknown, follows the head.
func (r *Request) hasBody(length int64) bool {
	return length != 0 && r.Original.Method != http.MethodHead && http1.AllowsBody(r.Resp.Status%1000)
}

// setContentLength makes Content-Length true, and reports whether there is a body.
func (r *Request) setContentLength(plan *delivery) bool {
	resp, length := &r.Resp, plan.length
	switch {
	case !http1.AllowsBody(resp.Status % 1000):
		resp.UnsetHeader("Content-Length")
	case r.bodyNotFetched() && !plan.esi && !plan.gunzip:
		r.setLength(resp.ContentLength()) // the backend's figure is the only one there is
	default:
		r.setLength(length)
	}
	return r.hasBody(length)
}

// setLength leaves one Content-Length, or none for a length of -1.
func (r *Request) setLength(length int64) {
	if length < 0 {
		r.Resp.UnsetHeader("Content-Length")
	} else {
		r.Resp.ForceHeader("Content-Length", r.Arena.Int(length))
	}
}

// bodyNotFetched reports whether the backend saw a HEAD, or may have, so that the
// object's body says nothing of the real one.
func (r *Request) bodyNotFetched() bool {
	if r.Original.Method != http.MethodHead || r.Object == nil || r.holdsSlice() {
		return false
	}
	// VCL can have the answer to a HEAD stored.
	length, complete := r.Object.Len()
	return r.Uncacheable || complete && length == 0 && r.Resp.ContentLength() > 0
}
