package proxy

import (
	"crypto/sha256"
	"net/http"
	"strings"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/filter"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/header"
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

// stateAccept settles what concerns the connection rather than the VCL.
func stateAccept(r *Request) state {
	if r.page == nil {
		r.Stats.Inc(stats.ClientReq)
		r.VCL = r.proxy.config.VCLs.Active(r.Session.XID)
		if r.VCL == nil {
			r.Refuse(http.StatusServiceUnavailable)
			return nil
		}
		r.Log.Text(txlog.VCLUse, r.VCL.Name())
		if code := r.acceptHead(); code != 0 {
			r.Refuse(code)
			return nil
		}
	}
	r.Save(&r.Original)
	if body, ok := r.challengeAnswer(); ok {
		return r.answerChallenge(body)
	}
	return stateRecv
}

// freeHead is the size up to which a head is part of what every connection takes.
const freeHead = 8 << 10

// acceptHead returns the status to refuse the request with, or zero.
func (r *Request) acceptHead() int {
	// A fetch holds two more copies of the head.
	if r.Received.Header > freeHead {
		if err := r.headMemory.Grow(3 * r.Received.Header); err != nil {
			r.NoteLimit("-s", "refused a request with a large head for want of memory")
			r.Closing = txn.CloseOverload
			return http.StatusServiceUnavailable
		}
	}
	if expect, ok := r.Header.Get("Expect"); ok {
		if !header.EqualFold(expect, "100-continue") {
			r.Closing = txn.CloseJunk
			return http.StatusExpectationFailed
		}
		r.upload.wantsContinue = r.Proto != "HTTP/1.0"
		r.Header.Del("Expect")
	}
	r.connection.Parse(&r.Head, txn.CloseRequested, r.Log)
	r.Closing = r.connection.Close
	if r.Closing == txn.CloseBadRequest {
		return http.StatusBadRequest
	}
	for _, name := range [...]string{"Host", "Content-Length"} {
		if r.Header.Count(name) > 1 {
			r.Log.Printf(txlog.BogoHeader, "Multiple %s: headers", name)
			return http.StatusBadRequest
		}
	}
	return 0
}

// LogStart logs where the request came from.
func (r *Request) LogStart() {
	r.Log.Record(txlog.ReqStart).Word(r.Session.ClientIP).Int(int64(r.Session.Client.Port())).
		Word(r.Session.Listener.Name).End()
}

func stateRecv(r *Request) state {
	r.LogStart()
	r.LogAll()
	r.prepareRecv()
	action := r.Call(txn.SubRecv)
	if action == txn.ActionVCL && r.Restarts == 0 && r.entryVCL == nil {
		action = r.switchVCL(r.Return.Label)
	}
	if action == txn.ActionFail {
		return stateFailed
	}
	r.status, r.decided = r.ReturnedStatus(), r.Return.By

	if !r.LateContinue {
		r.sendContinue()
	}
	if action != txn.ActionPipe && action != txn.ActionRestart {
		r.filterBody()
	}
	if r.upload.state == bodyFailed {
		return r.refuseBody()
	}
	if r.Params.HTTPGzipSupport && action != txn.ActionPipe && action != txn.ActionPass {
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
	if r.Call(txn.SubHash) == txn.ActionFail {
		return stateFailed
	}
	r.Hash = sha256.Sum256(r.HashInput)

	switch action {
	case txn.ActionHash:
		return stateLookup
	case txn.ActionPurge:
		return statePurge
	case txn.ActionPass:
		return r.pass(passedInRecv)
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
func (r *Request) prepareRecv() {
	r.isHit, r.IsHitMiss, r.IsHitPass, r.reason, r.forecast = false, false, false, "", nil
	r.Request.Filters = txn.Filters{} // they were meant for another object
	r.declined = declinedNothing
	if r.Restarts > 0 {
		return
	}
	r.AppendHeader(r.Arena, "X-Forwarded-For", r.Session.ClientIP)
	if r.Params.Profile.AppendsVia {
		r.AppendHeader(r.Arena, "Via", r.proxy.via)
	}
	if r.secure {
		r.SetHeader(txn.ForwardedProto, "https")
	}
	r.Collect(r.Arena, "Cache-Control", ", ")
	r.Settings = txn.Settings{Backend: r.VCL.DefaultBackend(), TTL: -1, Grace: -1}
}

// lowerHost gives a host one spelling in keys, as the built-in VCL does for the
// requests that reach it. A purge returns before that, and must find their pages.
func (r *Request) lowerHost() {
	host := r.Header.Value("Host")
	if lower := strings.ToLower(host); lower != host && header.EqualFold(lower, host) {
		r.SetHeader("Host", lower)
	}
}

// switchVCL starts the request over in the VCL that a label points to.
func (r *Request) switchVCL(label string) txn.Action {
	target := r.proxy.config.VCLs.Labelled(label, r.Session.XID)
	if target == nil {
		r.Log.Printf(txlog.VCLError, "VCL label %s is gone", label)
		return txn.ActionFail
	}
	r.entryVCL, r.VCL = r.VCL, target
	r.Log.Record(txlog.VCLUse).Word(target.Name()).Word("via").Word(label).End()
	r.rollback()
	r.prepareRecv()
	return r.Call(txn.SubRecv)
}

// pipeOrPass pipes where the request has a connection to itself.
func (r *Request) pipeOrPass() state {
	if _, err := r.transport.Hijack(); err != nil {
		r.Log.Printf(txlog.VCLError, "vcl_recv{} returns pipe for %v.  Doing pass.", err)
		return r.pass(cannotPipe)
	}
	if r.mustSeeAnswer() {
		return r.pass(passedInRecv)
	}
	return statePipe
}

func stateLookup(r *Request) state {
	if r.refreshHasOtherKey() {
		r.Log.Text(txlog.Notice, "refresh: VCL gives another key, so the object waits for a visitor")
		return nil
	}
	if r.proxy.config.ServesTLS {
		r.view.Scheme = r.describeScheme()
	}
	if r.Params.SliceSize > 0 {
		r.chooseSlice()
	}
	hashedURL, hashedHost := r.HashedParts()
	// A bypass still goes through vcl_miss, where VCL may purge.
	bypass := r.proxy.config.Bypass
	r.bypassing = bypass != nil && !r.HashAlwaysMiss && bypass()
	r.query = cache.Query{
		Key: r.Hash, Request: &r.view, Now: r.Time,
		MaxTTL: txn.Duration(r.TTL), MaxGrace: txn.Duration(r.Grace),
		AlwaysMiss: r.HashAlwaysMiss || r.bypassing, IgnoreBusy: r.HashIgnoreBusy, IgnoreVary: r.HashIgnoreVary,
		HashedURL: hashedURL, HashedHost: hashedHost, Observer: r,
	}
	r.declined.narrow(&r.query)
	found, err := r.lookUp()
	if err != nil {
		return r.giveUp("Lookup abandoned: " + err.Error())
	}
	r.Fill, r.stale, r.content, r.reason, r.waited = found.Fill, found.Stale, found.Body, found.Reason, found.Waited
	if r.slicing != nil {
		if r.reason == cache.VaryMismatch {
			r.reason = cache.Absent // To the cache, the other slices are variants.
		}
	} else if found.Variants >= r.Params.VaryNotice {
		r.Log.Text(txlog.Notice, r.Arena.Concat("vsl: High number of variants (", r.Arena.Int(int64(found.Variants)), ")"))
	}
	if found.Waited {
		r.Stamp("Waitinglist", r.Clock())
	}

	switch found.Outcome {
	case cache.Miss:
		if r.Params.SliceSize > 0 && found.Variants > 0 && r.isStoredInSlices() {
			return stateFirstSlice
		}
		return stateMiss
	case cache.HitForMiss:
		r.Stats.Inc(stats.CacheHitmiss)
		r.logFound(txlog.HitMiss, found.Object).End()
		r.IsHitMiss = true
		return stateMiss
	case cache.NoRoom:
		r.NoteLimit("-s", "passed a request for want of memory or descriptors to read its object from disk")
		return statePass
	case cache.HitForPass:
		r.Stats.Inc(stats.CacheHitpass)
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

func (r *Request) lookUp() (cache.Result, error) {
	if r.Dry != nil {
		return r.peek(), nil
	}
	if r.refreshes != nil {
		return r.lookUpToRefresh()
	}
	return r.Env.Cache.Lookup(r.Env.Alive, &r.query)
}

// logFound starts a record with the object's id and the time it has left.
func (r *Request) logFound(tag txlog.Tag, object *cache.Object) txlog.Record {
	life := object.Lifetime()
	return r.Log.Record(tag).Int(int64(object.XID())).Fixed((life.TTL - r.Time.Sub(life.Origin)).Seconds(), 6)
}

// WhileWaiting implements cache.Observer.
func (r *Request) WhileWaiting() (done func()) { return r.transport.WhileWaiting() }

// Banned implements cache.Observer.
func (r *Request) Banned(xid uint32) {
	r.Log.Record(txlog.ExpBan).Int(int64(xid)).Word("banned lookup").End()
}

func (r *Request) setObject(object *cache.Object) {
	_, complete := object.Len()
	r.Object, r.Streaming = object, !complete
	r.content.Watch(r.CutOff)
	r.Uncacheable = r.private || object.Kind() != cache.Cacheable
	r.CanESI = filter.TrailerOf(object).Program.HasMarkup()
}

func stateHit(r *Request) state {
	action := r.Call(txn.SubHit)
	if action == txn.ActionMiss || action == txn.ActionFetch {
		return r.declineHit()
	}
	if action != txn.ActionDeliver && action != txn.ActionPass {
		return r.followAction(action)
	}
	r.Stats.Inc(stats.CacheHit)
	r.isHit = true
	if action == txn.ActionPass {
		return r.pass(passedInHit)
	}
	r.handling = stats.HandlingHit
	if r.inGrace {
		r.Stats.Inc(stats.CacheHitGrace)
	}
	if r.Fill != nil {
		r.fetch(fetch.InBackground)
	}
	r.discardBody()
	if r.upload.state == bodyFailed {
		return r.refuseBody()
	}
	return stateDeliver
}

func stateMiss(r *Request) state {
	action := r.Call(txn.SubMiss)
	if action == txn.ActionFetch && r.bypassing {
		r.Log.Text(txlog.Notice, "cluster: cut off for too long, passing")
		return r.pass(bypassed)
	}
	switch action {
	case txn.ActionFetch:
		r.Stats.Inc(stats.CacheMiss)
		r.handling = stats.HandlingMiss
		return r.fetchAndWait(fetch.ForCache)
	case txn.ActionPass:
		return r.pass(passedInMiss)
	default:
		return r.followAction(action)
	}
}

func statePass(r *Request) state {
	if action := r.Call(txn.SubPass); action != txn.ActionFetch {
		return r.followAction(action)
	}
	if r.MaxForwards() == 0 {
		return stateLastHop
	}
	r.Stats.Inc(stats.SPass)
	r.handling = stats.HandlingPass
	r.Fill, r.private = r.Env.Cache.Private(), true
	return r.fetchAndWait(fetch.ForPass)
}

// fetchAndWait is where a dry run ends, since only the origin knows what comes next.
func (r *Request) fetchAndWait(mode fetch.Mode) state {
	if r.Dry != nil {
		return nil
	}
	before := r.Now
	r.fetch(mode)
	r.originTime += r.Now.Sub(before)
	return stateFetched
}

// fetch hands r.Fill to a new fetch, and returns when the request can go on. Unless
// the fetch is in the background, r.Object is then the response, or nil if there is none.
func (r *Request) fetch(mode fetch.Mode) {
	if mode != fetch.InBackground {
		done := r.WhileWaiting()
		defer done()
	}
	job := r.job()
	job.Mode, job.Query, job.Fill, job.Stale = mode, &r.query, r.Fill, r.stale
	job.Slice = r.wantedSlice(mode)
	r.Fill, r.stale = nil, nil
	result := r.proxy.fetcher.Run(&job)
	if mode != fetch.InBackground {
		r.fetchFailure, r.unstored = result.Failure, result.Unstored
		r.originStatus, r.hadStale, r.beyondEnd = result.Status, job.Stale != nil, result.BeyondEnd
	}
	if result.Failure != "" {
		r.Log.MarkFailed()
	}
	if result.Stale {
		r.Hits, r.isHit = result.Hits, true
	}
	if result.Object != nil {
		r.content = result.Body
		r.setObject(result.Object)
	}
	if result.Change != nil {
		r.invalidateChanged(result.Change)
	}
}

func (r *Request) job() fetch.Job {
	job := fetch.Job{
		Parent: &r.Task, Request: &r.Request, Connection: &r.connection, CachedBody: r.upload.cached,
		Scheme: r.view.Scheme, ForInclude: r.page != nil, ForRefresh: r.refreshes != nil,
	}
	if r.upload.state != bodyAbsent && r.upload.state != bodyCached {
		job.Upload = &r.upload
	}
	return job
}

// stateLastHop answers a request that Max-Forwards lets go no further. To echo a
// TRACE would show its client what VCL has added.
func stateLastHop(r *Request) state {
	r.status = txn.StandardStatus(http.StatusOK)
	if r.Method == http.MethodTrace {
		r.status = txn.StandardStatus(http.StatusNotImplemented)
	}
	return stateSynth
}

func stateFetched(r *Request) state {
	r.discardBody()
	if r.upload.malformed {
		return r.refuseBody()
	}
	if r.beyondEnd {
		return stateBeyondEnd
	}
	if r.Object == nil {
		r.dropObject()
		r.status = txn.StandardStatus(http.StatusServiceUnavailable)
		return stateSynth
	}
	if r.reason == cache.VaryMismatch {
		vary, _ := r.Object.Header("Vary", 0)
		r.variesOnCookie = mentions(vary, "cookie")
	}
	return stateDeliver
}

func statePurge(r *Request) state {
	r.Sub = txn.SubPurge
	_, _ = r.Invalidate(invalidate.Op{Kind: invalidate.Purge}) // A key cannot be rejected.
	if r.TakeFailure() != "" {
		return stateFailed
	}
	return r.followAction(r.Call(txn.SubPurge))
}

func stateRestart(r *Request) state {
	r.Restarts++
	if r.Restarts > r.Params.MaxRestarts {
		r.NoteLimit("max_restarts", "gave up on a request that VCL kept restarting")
		return r.giveUp("Too many restarts")
	}
	r.Stamp("Restart", r.Clock())
	r.XID = r.NextXID()
	r.ContinueAs(txlog.ClientID(r.XID), "req", "restart")
	return stateRecv
}

// stateFailed answers a request whose VCL failed, from a clean slate.
func stateFailed(r *Request) state {
	r.rollback()
	r.status = txn.StatusLine{Code: http.StatusServiceUnavailable, Reason: "VCL failed"}
	if r.Unsynced {
		r.status.Reason = txn.NotDurable
	}
	r.Closing = txn.CloseVCLFailure
	return stateSynth
}

// followAction takes one of the actions that most subroutines have: restart, synth or fail.
func (r *Request) followAction(action txn.Action) state {
	r.dropObject()
	switch action {
	case txn.ActionRestart:
		return stateRestart
	case txn.ActionSynth:
		r.status = r.ReturnedStatus()
		if r.Sub != txn.SubPurge {
			r.decided = r.Return.By
		}
		return stateSynth
	default:
		return stateFailed
	}
}

// giveUp logs why the request cannot go on, and answers 503.
func (r *Request) giveUp(why string) state {
	r.Log.Text(txlog.VCLError, why)
	r.VCLFailure = why
	r.status = txn.StandardStatus(http.StatusServiceUnavailable)
	return stateSynth
}
