package proxy

import (
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/observe/accesslog"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
	"cached/memory"
)

// Request is one client transaction, from its head to the end of its response. Its
// transport fills in the head, and then calls Announce, Run or Refuse, and Release.
type Request struct {
	txn.Task
	txn.Request
	progress

	// Original is the head as it arrived, for rollbacks and ESI includes.
	Original http1.Head
	proxy    *Proxy
	query    cache.Query
}

// progress is the part of a request that starts from zero each time.
type progress struct {
	// Closing is why the connection must end after this request, if it must.
	Closing        txn.CloseReason
	Received, Sent txn.Traffic
	// CutOff, unless nil, ends the client's connection or stream if it keeps us waiting and
	// has taken nothing for as long as patience. It reports whether it did. That frees
	// memory for others. Any goroutine may call it, even after the request has ended.
	CutOff func(patience time.Duration) bool

	// Abandoned, unless nil, is set when the client has given the request up.
	Abandoned *atomic.Bool
	// reset says that VCL was stopped for that reason.
	reset bool

	headMemory, decoders memory.Reservation

	transport  Transport
	connection txn.ConnectionOptions
	upload     upload
	view       txn.RequestView

	// page is what this request is included in, or nil.
	page *page
	// refreshes is the key that one of the cache's own requests is for, else nil.
	refreshes *cache.Key
	// slicing is nil unless the latest lookup was for a slice.
	slicing *slicing
	// entryVCL is the active VCL once return(vcl()) has switched away from it.
	entryVCL txn.VCL

	// stale is the object that a fetch with the task's Fill may revalidate.
	stale *cache.Object
	// secure says that the request came by TLS, or is a refresh of one that did.
	secure bool
	// content is the body of Object.
	content        cache.Reader
	isHit, inGrace bool
	// declined is what vcl_hit has turned down since vcl_recv.
	declined declined
	// bypassing says that the lookup ignored the cache, and must end in a pass.
	bypassing bool
	// private says that Object was fetched for this request alone.
	private bool
	// undelivered says that the response did not get out whole.
	undelivered bool
	// status is what vcl_synth starts from.
	status txn.StatusLine

	handling stats.Handling
	// reason is set for every miss and pass.
	reason cache.Reason
	// decided is the VCL that chose to pass, or to make up the response.
	decided txn.Decision
	// These two are from the latest fetch. All of them together have taken originTime.
	fetchFailure string
	unstored     *fetch.Unstored
	originTime   time.Duration
	// These are also from the latest fetch: the backend's status, whether there was a stale
	// object to replace, and whether the body ends before the slice.
	originStatus        int
	hadStale, beyondEnd bool
	// waited says that the latest lookup waited for another request's fetch.
	waited bool
	// variesOnCookie says that the fetched object does.
	variesOnCookie bool
	// forecast is what the lookup of a dry run found.
	forecast *cache.Forecast
}

// NewRequest starts a request whose first byte arrived at the given time.
func (p *Proxy) NewRequest(session *txn.Session, transport Transport, start time.Time) *Request {
	r := p.requests.Get().(*Request)
	r.Begin(p.env, r, session, start)
	r.proxy, r.transport, r.Req, r.Top = p, transport, &r.Request, &r.Request
	r.secure, r.view.Message, r.handling = session.TLS != nil, &r.Message, stats.HandlingSynth
	r.headMemory, r.decoders = p.env.Memory.Reservation(memory.Requests), p.env.Memory.Reservation(memory.Decoders)
	r.Start(r.Log, txlog.FamilyReq)
	return r
}

// ClientCloses reports whether the client knows that this is its connection's last request.
func (r *Request) ClientCloses() bool { return r.connection.Close != txn.KeepOpen }

// Announce opens the log of a request whose head was complete at the given time.
func (r *Request) Announce(arrived time.Time) {
	r.XID, r.Time = r.NextXID(), arrived
	log := r.Env.Log
	link := append(r.Arena.Begin(), "req "...)
	link = append(strconv.AppendUint(link, uint64(r.XID), 10), " rxreq"...)
	log.Write(r.Session.LogID(), txlog.Link, r.Arena.End(link))

	r.Log.Start(log, txlog.ClientID(r.XID))
	r.Relation(txlog.Begin, "req", r.Session.XID, "rxreq")
	r.Stamp("Start", r.Started)
	r.Stamp("Req", arrived)
}

// state is a step of the request state machine. It returns the next
// step, or nil at the end.
type state func(*Request) state

// Run answers the request.
func (r *Request) Run() {
	for next := stateAccept; next != nil; {
		next = next(r)
	}
}

// Call runs a subroutine, or fails it if the client has left and the feature vcl_req_reset is on.
func (r *Request) Call(sub txn.Sub) txn.Action {
	if r.Abandoned != nil && !r.reset && r.Params.Feature.VCLReqReset && r.Abandoned.Load() {
		r.reset = true
		r.Stamp("Reset", r.Clock())
		r.Stats.Inc(stats.ReqReset)
	}
	if r.reset {
		return txn.ActionFail
	}
	return r.Task.Call(sub)
}

// Refuse answers with a bare status and ends the connection.
func (r *Request) Refuse(code int) {
	r.Closing.Set(txn.CloseBadRequest)
	switch code {
	case http.StatusExpectationFailed:
		r.Stats.Inc(stats.ClientReq417)
	case http.StatusInternalServerError:
		r.Stats.Inc(stats.ClientResp500)
	case http.StatusServiceUnavailable:
	default:
		r.Stats.Inc(stats.ClientReq400)
	}
	if code >= http.StatusInternalServerError {
		r.Log.MarkFailed()
	}
	r.Resp.Status = code // for the access log
	r.sendStatus(code)
}

// sendStatus leaves resp alone, which may be ready when "100 Continue" goes out.
func (r *Request) sendStatus(code int) {
	var bare txn.Message
	bare.Start(r.Log, txlog.FamilyResp)
	bare.SetProto("HTTP/1.1")
	bare.SetStatus(code)
	r.transport.SendStatus(code)
}

// dropObject lets go of whatever a lookup or a fetch gave the request.
func (r *Request) dropObject() {
	r.content.Close()
	if r.Fill != nil {
		r.Fill.Close()
	}
	r.Object, r.stale, r.Fill, r.content = nil, nil, nil, cache.Reader{}
	r.Hits, r.private = 0, false
}

// Release accounts for the request and returns it to the pool.
func (r *Request) Release() {
	r.dropObject()
	r.headMemory.Release()
	r.upload.filtered.Close()
	if r.upload.fill != nil {
		r.upload.fill.Close()
	}
	if r.XID != 0 {
		r.account()
	}
	if r.entryVCL != nil {
		r.entryVCL.Release()
	}
	r.End()
	r.Log.Start(nil, 0)

	r.Reset()
	r.Resp.Reset()
	r.Original.Reset()
	r.Request = txn.Request{Message: r.Message, Resp: r.Resp, HashInput: r.HashInput[:0]}
	r.progress = progress{}
	r.query = cache.Query{}
	r.proxy.requests.Put(r)
}

func (r *Request) account() {
	if r.handling != stats.HandlingPipe {
		r.LogTraffic(txlog.ReqAcct, r.Received, r.Sent)
	}
	if r.refreshes == nil && (r.handling != stats.HandlingHit || r.Resp.Status%1000 >= http.StatusInternalServerError) {
		r.rank()
	}
	if r.page != nil || r.refreshes != nil || r.followsSlice() {
		return
	}
	r.Stats.CountStatus(r.Resp.Status % 1000)
	if r.handling == stats.HandlingMiss || r.handling == stats.HandlingPass {
		r.Stats.CountReason(string(r.reason))
	}
	if observe := r.proxy.config.Observe; observe != nil {
		defer observe(r.handling)
	}
	if r.handling != stats.HandlingPipe {
		r.Stats.Add(stats.SReqHdrbytes, r.Received.Header)
		r.Stats.Add(stats.SReqBodybytes, r.Received.Body)
		r.Stats.Add(stats.SRespHdrbytes, r.Sent.Header)
		r.Stats.Add(stats.SRespBodybytes, r.Sent.Body)
	}
	took := r.Now.Sub(r.Started)
	r.Stats.ObserveRequest(r.handling, took)
	if log := r.proxy.config.AccessLog; log != nil {
		head := &r.Original
		if head.Method == "" {
			head = &r.Head
		}
		log.Write(&accesslog.Entry{
			Client: log.Proxies.Client(r.Session.Client.Addr(), head.Header), User: accesslog.BasicUser(head.Header.Value("Authorization")), Time: r.Started,
			Method: head.Method, Host: head.Header.Value("Host"), URL: head.URL, Protocol: head.Proto,
			Status: r.Resp.Status % 1000, Bytes: r.Sent.Body,
			Referer: head.Header.Value("Referer"), UserAgent: head.Header.Value("User-Agent"),
			Duration: took, Handling: r.handling, Reason: string(r.reason), XID: r.XID,
		})
	}
}

// Rollback implements txn.Host.
func (r *Request) Rollback(ctx *txn.Context) {
	if ctx.Sub == txn.SubPipe {
		r.Task.Rollback(ctx)
		return
	}
	r.rollback()
	switch ctx.Sub {
	case txn.SubDeliver:
		r.startResponse()
	case txn.SubSynth:
		r.startGeneratedResponse()
	}
}

func (r *Request) rollback() {
	r.Restore(&r.Original)
	r.Request.Filters = txn.Filters{}
	if !r.BodyFiltersFixed {
		r.BodyFilters = ""
	}
	r.ClearSlots()
}
