package proxy

import (
	"crypto/sha256"
	"net/http"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/header"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// The request state machine, up to where there is something to deliver:
//
//	accept → recv → lookup → hit ──────────→ deliver → transmit
//	          ↑ │       ├──→ miss → fetch ──↗
//	    restart │       └──→ pass → fetch ─↗
//	            ├──→ pipe
//	            └──→ purge → synth → transmit
//
// Most states can also go to restart, synth or failed.

// stateAccept settles what concerns the connection rather than the policy.
func stateAccept(r *request) requestState {
	if r.parent == nil {
		r.stats.Inc(stats.ClientReq)
		if r.ctx.Policy = r.proxy.config.Policies.Active(r.session.XID); r.ctx.Policy == nil {
			r.refuse(http.StatusServiceUnavailable)
			return nil
		}
		r.log.Text(txlog.VCLUse, r.ctx.Policy.Name())
		if code := r.acceptHead(); code != 0 {
			r.refuse(code)
			return nil
		}
	}
	r.Save(&r.original)
	return stateRecv
}

// acceptHead returns the status to refuse the request with, or zero.
func (r *request) acceptHead() int {
	if expect, ok := r.Header.Get("Expect"); ok {
		if !header.EqualFold(expect, "100-continue") {
			r.closing = closeJunk
			return http.StatusExpectationFailed
		}
		r.body.wantsContinue = r.Proto != "HTTP/1.0"
		r.Header.Del("Expect")
	}
	r.connection.parse(&r.Head, closeRequested, &r.log)
	if r.closing = r.connection.close; r.closing == closeBadRequest {
		return http.StatusBadRequest
	}
	for _, name := range [...]string{"Host", "Content-Length"} {
		if r.Header.Count(name) > 1 {
			r.log.Printf(txlog.BogoHeader, "Multiple %s: headers", name)
			return http.StatusBadRequest
		}
	}
	return 0
}

func stateRecv(r *request) requestState {
	r.log.Record(txlog.ReqStart).Word(r.session.ClientIP).Int(int64(r.session.Client.Port())).
		Word(r.session.Listener.Name).End()
	r.LogAll()
	r.prepareRecv()
	action := r.call(txn.SubRecv)
	if action == txn.ActionVCL && r.Restarts == 0 && r.entryPolicy == nil {
		action = r.switchPolicy(r.ctx.Return.Label)
	}
	if action == txn.ActionFail {
		return stateFailed
	}
	r.status = r.returnedStatus()

	if !r.LateContinue {
		r.inviteBody()
	}
	if r.body.state == bodyFailed {
		return r.refuseBody()
	}
	if r.ctx.Params.HTTPGzipSupport && action != txn.ActionPipe && action != txn.ActionPass {
		// Two values instead of many keep Vary: Accept-Encoding from splitting objects.
		if r.CanGzip() {
			r.ForceHeader("Accept-Encoding", "gzip")
		} else {
			r.UnsetHeader("Accept-Encoding")
		}
	}
	if action == txn.ActionHash || action == txn.ActionPurge {
		r.lowerHost()
	}
	r.HashInput = r.HashInput[:0]
	if r.call(txn.SubHash) == txn.ActionFail {
		return stateFailed
	}
	r.Hash = sha256.Sum256(r.HashInput)

	switch action {
	case txn.ActionHash:
		return stateLookup
	case txn.ActionPurge:
		return statePurge
	case txn.ActionPass:
		return statePass
	case txn.ActionPipe:
		return r.pipeOrPass()
	case txn.ActionVCL:
		why := "Only from active VCL"
		if r.Restarts > 0 {
			why = "Not after restarts"
		}
		return r.giveUp("Illegal return(vcl): " + why)
	case txn.ActionRestart:
		return stateRestart
	default:
		return stateSynth
	}
}

// prepareRecv sets what vcl_recv starts from.
func (r *request) prepareRecv() {
	r.isHit, r.IsHitMiss, r.IsHitPass = false, false, false
	r.Request.Filters = txn.Filters{} // they were meant for another object
	if r.Restarts > 0 {
		return
	}
	r.Collect(&r.arena, "X-Forwarded-For", ", ")
	forwarded := r.session.ClientIP
	if earlier, ok := r.Header.Get("X-Forwarded-For"); ok {
		forwarded = r.arena.Concat(earlier, ", ", forwarded)
	}
	r.SetHeader("X-Forwarded-For", forwarded)
	if r.secure {
		r.SetHeader(forwardedProto, "https")
	}
	r.Collect(&r.arena, "Cache-Control", ", ")
	r.Settings = txn.Settings{Backend: r.ctx.Policy.DefaultBackend(), TTL: -1, Grace: -1}
}

// lowerHost gives a host one spelling in keys, as the built-in VCL does for the
// requests that reach it. A purge returns before that, and must find their pages.
func (r *request) lowerHost() {
	host := r.Header.Value("Host")
	if lower := strings.ToLower(host); lower != host && header.EqualFold(lower, host) {
		r.SetHeader("Host", lower)
	}
}

// switchPolicy starts the request over in the VCL that a label points to.
func (r *request) switchPolicy(label string) txn.Action {
	policy := r.proxy.config.Policies.Labelled(label, r.session.XID)
	if policy == nil {
		r.log.Printf(txlog.VCLError, "VCL label %s is gone", label)
		return txn.ActionFail
	}
	r.entryPolicy, r.ctx.Policy = r.ctx.Policy, policy
	r.log.Record(txlog.VCLUse).Word(policy.Name()).Word("via").Word(label).End()
	r.rollback()
	r.prepareRecv()
	return r.call(txn.SubRecv)
}

// pipeOrPass pipes where the request has a connection to itself.
func (r *request) pipeOrPass() requestState {
	switch {
	case r.parent != nil:
		r.log.Text(txlog.VCLError, "vcl_recv{} returns pipe for ESI included object.  Doing pass.")
	case r.http1.conn == nil:
		r.log.Text(txlog.VCLError, "vcl_recv{} returns pipe for HTTP/2 request.  Doing pass.")
	default:
		return statePipe
	}
	return statePass
}

func stateLookup(r *request) requestState {
	if r.missesItsObject() {
		r.log.Text(txlog.Notice, "refresh: VCL gives another key, so the object waits for a visitor")
		return nil
	}
	if r.proxy.config.ServesTLS {
		r.scheme = r.describeScheme()
	}
	hashedURL, hashedHost := r.HashedParts()
	// A bypass still goes through vcl_miss, where VCL may purge.
	bypass := r.proxy.config.Bypass
	r.bypassing = bypass != nil && !r.HashAlwaysMiss && bypass()
	r.query = cache.Query{
		Key: r.Hash, Request: (*requestView)(r), Now: r.Time,
		MaxTTL: txn.Duration(r.TTL), MaxGrace: txn.Duration(r.Grace),
		AlwaysMiss: r.HashAlwaysMiss || r.bypassing, IgnoreBusy: r.HashIgnoreBusy, IgnoreVary: r.HashIgnoreVary,
		HashedURL: hashedURL, HashedHost: hashedHost, Log: r,
	}
	if include, ok := r.transport.(*esiInclude); ok {
		r.query.Meanwhile = include.flushMeanwhile
	}
	found, err := r.Cache().Lookup(r.proxy.alive, &r.query)
	if err != nil {
		return r.giveUp("Lookup abandoned: " + err.Error())
	}
	r.fill, r.stale, r.content = found.Fill, found.Stale, found.Body
	if found.Variants >= r.ctx.Params.VaryNotice {
		r.log.Text(txlog.Notice, r.arena.Concat("vsl: High number of variants (", r.arena.Int(int64(found.Variants)), ")"))
	}
	if found.Waited {
		r.stamp("Waitinglist", time.Now())
	}

	switch found.Outcome {
	case cache.Miss:
		return stateMiss
	case cache.HitForMiss:
		r.stats.Inc(stats.CacheHitmiss)
		r.logFound(txlog.HitMiss, found.Object).End()
		r.IsHitMiss = true
		return stateMiss
	case cache.HitForPass:
		r.stats.Inc(stats.CacheHitpass)
		r.logFound(txlog.HitPass, found.Object).End()
		r.IsHitPass = true
		return statePass
	}
	life := found.Object.Lifetime()
	r.logFound(txlog.Hit, found.Object).Fixed(life.Grace.Seconds(), 6).Fixed(life.Keep.Seconds(), 6).End()
	r.setObject(found.Object)
	r.Hits, r.inGrace = found.Hits, found.Outcome == cache.Grace
	return stateHit
}

// logFound starts a record with the object's id and the time it has left.
func (r *request) logFound(tag txlog.Tag, object *cache.Object) txlog.Record {
	life := object.Lifetime()
	return r.log.Record(tag).Int(int64(object.XID())).Fixed((life.TTL - r.Time.Sub(life.Origin)).Seconds(), 6)
}

// Banned implements cache.Logger.
func (r *request) Banned(xid uint32) {
	r.log.Record(txlog.ExpBan).Int(int64(xid)).Word("banned lookup").End()
}

func (r *request) setObject(object *cache.Object) {
	_, complete := object.Len()
	r.Object, r.Streaming = object, !complete
	r.Uncacheable = r.private || object.Kind() != cache.Cacheable
	r.CanESI = trailerOf(object).program.HasMarkup()
}

func stateHit(r *request) requestState {
	action := r.call(txn.SubHit)
	if action != txn.ActionDeliver && action != txn.ActionPass {
		return r.divert(action)
	}
	r.stats.Inc(stats.CacheHit)
	r.isHit = true
	if action == txn.ActionPass {
		r.dropObject()
		return statePass
	}
	r.handling = stats.HandlingHit
	if r.inGrace {
		r.stats.Inc(stats.CacheHitGrace)
	}
	if r.fill != nil {
		r.refreshInBackground()
	}
	if r.discardBody(); r.body.state == bodyFailed {
		return r.refuseBody()
	}
	return stateDeliver
}

func stateMiss(r *request) requestState {
	action := r.call(txn.SubMiss)
	if action == txn.ActionFetch && r.bypassing {
		r.log.Text(txlog.Notice, "cluster: cut off for too long, passing")
		action = txn.ActionPass
	}
	switch action {
	case txn.ActionFetch:
		r.stats.Inc(stats.CacheMiss)
		r.handling = stats.HandlingMiss
		r.startFetch(fetchForCache)
		return stateFetched
	case txn.ActionPass:
		r.dropObject()
		return statePass
	default:
		return r.divert(action)
	}
}

func statePass(r *request) requestState {
	if action := r.call(txn.SubPass); action != txn.ActionFetch {
		return r.divert(action)
	}
	if forwardsLeft(&r.Head) == 0 {
		return stateLastHop
	}
	r.stats.Inc(stats.SPass)
	r.handling = stats.HandlingPass
	r.fill, r.private = r.Cache().Private(), true
	r.startFetch(fetchForPass)
	return stateFetched
}

// stateLastHop answers a request that Max-Forwards lets go no further. To echo a
// TRACE would show its client what VCL has added.
func stateLastHop(r *request) requestState {
	r.status = standardStatus(http.StatusOK)
	if r.Method == http.MethodTrace {
		r.status = standardStatus(http.StatusNotImplemented)
	}
	return stateSynth
}

func stateFetched(r *request) requestState {
	if r.discardBody(); r.body.malformed {
		return r.refuseBody()
	}
	if r.Object == nil {
		r.dropObject()
		r.status = standardStatus(http.StatusServiceUnavailable)
		return stateSynth
	}
	return stateDeliver
}

func statePurge(r *request) requestState {
	r.ctx.Sub = txn.SubPurge
	r.Cache().Purge(r.Hash, r.Source(&r.ctx))
	return r.divert(r.call(txn.SubPurge))
}

func stateRestart(r *request) requestState {
	if r.Restarts++; r.Restarts > r.ctx.Params.MaxRestarts {
		r.noteLimit("max_restarts", "gave up on a request that VCL kept restarting")
		return r.giveUp("Too many restarts")
	}
	r.stamp("Restart", time.Now())
	r.XID = r.nextXID()
	r.continueAs(txlog.ClientID(r.XID), "req", "restart")
	return stateRecv
}

// stateFailed answers a request whose VCL failed, from a clean slate.
func stateFailed(r *request) requestState {
	r.rollback()
	r.status = statusLine{http.StatusServiceUnavailable, "VCL failed"}
	if r.unsynced {
		r.status.reason = notDurable
	}
	r.closing = closeVCLFailure
	return stateSynth
}

// divert follows one of the actions that most subroutines have: restart, synth or fail.
func (r *request) divert(action txn.Action) requestState {
	r.dropObject()
	switch action {
	case txn.ActionRestart:
		return stateRestart
	case txn.ActionSynth:
		r.status = r.returnedStatus()
		return stateSynth
	default:
		return stateFailed
	}
}

// giveUp logs why the request cannot go on, and answers 503.
func (r *request) giveUp(why string) requestState {
	r.log.Text(txlog.VCLError, why)
	r.status = standardStatus(http.StatusServiceUnavailable)
	return stateSynth
}
