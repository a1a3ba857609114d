package proxy

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// via is the text that integrations look for to detect the cache.
const via = "1.1 varnish (Varnish/7.1)"

func stateDeliver(r *request) requestState {
	r.startResponse()
	if r.ctx.Params.HTTPRangeSupport && r.Resp.Status == http.StatusOK && !r.private {
		r.Resp.ForceHeader("Accept-Ranges", "bytes")
	}
	r.RespTime = r.ctx.Now
	action := r.call(txn.SubDeliver)
	r.stamp("Process", time.Now())
	if action != txn.ActionDeliver {
		return r.divert(action)
	}
	if r.expandsESI() {
		// These describe the template, and would vouch for fragments that have changed.
		r.Resp.UnsetHeader("ETag")
		r.Resp.UnsetHeader("Last-Modified")
	} else if r.parent == nil && r.notModified() {
		r.overrideStatus(http.StatusNotModified)
	}
	return stateTransmit
}

// overrideStatus replaces the whole status line that VCL left.
func (r *request) overrideStatus(code int) {
	r.Resp.SetProto("HTTP/1.1")
	r.Resp.SetStatus(code)
}

// startResponse makes resp from the object.
func (r *request) startResponse() {
	resp, object := &r.Resp, r.Object
	resp.Start(&r.log, txlog.FamilyResp)
	resp.Proto, resp.Status, resp.Reason = "HTTP/1.1", object.Status(), object.Reason()
	for name, value := range object.Fields() {
		resp.Header.Add(name, value)
	}
	resp.LogAll()

	ids := strconv.AppendUint(r.arena.Begin(), uint64(r.XID), 10)
	if r.isHit {
		ids = strconv.AppendUint(append(ids, ' '), uint64(object.XID()), 10)
	}
	resp.AddHeader("X-Varnish", r.arena.End(ids))
	age := max(r.ctx.Now.Sub(object.Lifetime().Origin), 0)
	resp.AddHeader("Age", r.arena.Int(int64(age/time.Second)))
	resp.AddHeader("Via", via)
	if r.mustGunzip() {
		r.weakenETag(resp)
	}
}

func stateSynth(r *request) requestState {
	r.stats.Inc(stats.SSynth)
	r.handling = stats.HandlingSynth
	r.startGeneratedResponse()
	r.Request.Filters, r.ctx.Body = txn.Filters{}, nil
	r.RespTime, r.Streaming = r.ctx.Now, false
	action := r.call(txn.SubSynth)
	r.stamp("Process", time.Now())

	switch {
	case action == txn.ActionFail:
		r.discardBody()
		r.closing = closeVCLFailure
		r.refuse(http.StatusInternalServerError)
		r.stamp("Resp", time.Now())
		return nil
	case action == txn.ActionRestart && r.Restarts <= r.ctx.Params.MaxRestarts:
		return stateRestart
	}
	if status := r.Resp.Status % 1000; r.ctx.RejectedBan != nil && http.StatusOK <= status && status <= http.StatusNoContent {
		r.ownUpToBan()
	}
	r.Resp.SetHeader("Content-Length", r.arena.Int(int64(len(r.ctx.Body))))
	if r.Resp.Header.HasToken("Connection", "close") {
		r.closing.set(closeResponse)
	}
	r.discardBody()
	r.log.Record(txlog.Storage).Word("malloc").Word(r.proxy.config.Transient.Name()).End()
	return stateTransmit
}

// maxBanReason keeps a reason that quotes a long ban within what clients read of a status line.
const maxBanReason = 200

// ownUpToBan replaces a response that claims success for a ban that was rejected.
func (r *request) ownUpToBan() {
	text := "Ban rejected: " + strings.Join(strings.Fields(r.ctx.RejectedBan.Error()), " ")
	reason := strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' {
			return '?'
		}
		return c
	}, text)
	r.status = statusLine{http.StatusBadRequest, reason[:min(len(reason), maxBanReason)]}
	r.startGeneratedResponse()
	r.Resp.AddHeader("Content-Type", "text/plain; charset=utf-8")
	r.Resp.AddHeader("X-Content-Type-Options", "nosniff")
	r.ctx.Body = []byte(reason + "\n")
}

// startGeneratedResponse makes resp for vcl_synth.
func (r *request) startGeneratedResponse() {
	r.startGenerated(&r.Resp, txlog.FamilyResp, r.status, r.ctx.Now)
	r.Resp.AddHeader("X-Varnish", r.arena.Int(int64(r.XID)))
	if r.body.wantsContinue {
		// Closing spares us the body. VCL can unset this to keep the connection.
		r.Resp.AddHeader("Connection", "close")
	}
}

func stateTransmit(r *request) requestState {
	if r.parent != nil && isServerError(r.Resp.Status) {
		r.undelivered = true // an error page is no fragment
		r.stamp("Resp", time.Now())
		return nil
	}
	plan, err := r.planDelivery()
	if err != nil {
		r.log.Text(txlog.Error, err.Error())
		r.log.Text(txlog.Error, "Failure to push processors")
		r.closing = closeOverload
		r.refuse(http.StatusInternalServerError)
		return nil
	}
	sink := r.transport.sendHead(r, r.settleLength(&plan))
	if r.hasBody(plan.length) {
		err = r.sendBody(&plan, sink)
	}
	r.undelivered = sink.finish(err == nil) != nil || err != nil
	r.stamp("Resp", time.Now())
	return nil
}

// hasBody reports whether a body of that length, -1 if unknown, follows the head.
func (r *request) hasBody(length int64) bool {
	return length != 0 && r.original.Method != http.MethodHead && statusAllowsBody(r.Resp.Status%1000)
}

func statusAllowsBody(status int) bool {
	return status >= http.StatusOK && status != http.StatusNoContent && status != http.StatusNotModified
}

// settleLength makes Content-Length true, and reports whether there is a body.
func (r *request) settleLength(plan *delivery) bool {
	resp, length := &r.Resp, plan.length
	switch {
	case !statusAllowsBody(resp.Status % 1000):
		resp.UnsetHeader("Content-Length")
	case r.bodyUnseen() && !plan.esi && !plan.gunzip:
		r.announceLength(contentLength(resp)) // the backend's figure is the only one there is
	default:
		r.announceLength(length)
	}
	return r.hasBody(length)
}

// announceLength leaves one Content-Length, or none for a length of -1.
func (r *request) announceLength(length int64) {
	if length < 0 {
		r.Resp.UnsetHeader("Content-Length")
	} else {
		r.Resp.ForceHeader("Content-Length", r.arena.Int(length))
	}
}

// bodyUnseen reports whether the backend saw a HEAD, or may have, so that the
// object's body says nothing of the real one.
func (r *request) bodyUnseen() bool {
	return r.original.Method == http.MethodHead && r.Object != nil && r.Uncacheable
}

// contentLength returns the value of Content-Length, or -1.
func contentLength(m *txn.Message) int64 {
	return parseLength(m.Header.Value("Content-Length"))
}

func parseLength(text string) int64 {
	if text == "" {
		return -1
	}
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return -1
	}
	return int64(n)
}
