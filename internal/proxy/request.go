package proxy

import (
	"net/http"
	"strconv"
	"time"

	"cached/cache"
	"cached/internal/accesslog"
	"cached/internal/http1"
	"cached/internal/quota"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// request is one client transaction, from its head to the end of its response.
type request struct {
	task
	txn.Request
	requestProgress

	// original is the head as it arrived, for rollbacks and ESI includes.
	original http1.Head
	query    cache.Query
	http1    http1Writer
}

// requestProgress is the part of a request that starts from zero each time.
type requestProgress struct {
	session    *session
	transport  transport
	connection connectionOptions
	body       requestBody
	closing    closeReason

	// parent is the request whose page includes this one.
	parent *request
	// refreshes is the key that one of the proxy's own requests is for, else nil.
	refreshes *cache.Key
	// entryPolicy is the active VCL once return(vcl()) has switched away from it.
	entryPolicy txn.Policy

	// fill is the right to fetch that a lookup gave, until a fetch takes it over.
	fill  *cache.Fill
	stale *cache.Object
	quota *quota.Quota // that a fetch in the background has a place in, likewise
	// secure says that the request came by TLS, or is a refresh of one that did.
	secure bool
	// scheme is the value of cache.SchemeField for the lookup, or empty.
	scheme string
	// content is the body of Object.
	content        cache.Reader
	isHit, inGrace bool
	// bypassing says that the lookup ignored the cache, and must end in a pass.
	bypassing bool
	// private says that Object was fetched for this request alone.
	private bool
	// undelivered says that the response did not get out whole.
	undelivered bool
	// status is what vcl_synth starts from.
	status statusLine

	handling       stats.Handling
	received, sent traffic
}

func (p *Proxy) newRequest(s *session, start time.Time) *request {
	r := p.requests.Get().(*request)
	r.begin(p, s.stats, &s.Session, start)
	r.ctx.Host, r.ctx.Req = r, &r.Request
	r.session, r.Top, r.secure = s, &r.Request, s.TLS != nil
	r.handling = stats.HandlingSynth
	r.Start(&r.log, txlog.FamilyReq)
	return r
}

// announce opens the log of a request whose head was complete at the given time.
func (r *request) announce(arrived time.Time) {
	r.XID, r.Time = r.nextXID(), arrived
	log := r.proxy.config.Log
	link := append(r.arena.Begin(), "req "...)
	link = append(strconv.AppendUint(link, uint64(r.XID), 10), " rxreq"...)
	log.Write(r.session.id(), txlog.Link, r.arena.End(link))

	r.log.Start(log, txlog.ClientID(r.XID))
	r.relation(txlog.Begin, "req", r.session.XID, "rxreq")
	r.stamp("Start", r.start)
	r.stamp("Req", arrived)
}

// requestState is a step of the request state machine. It returns the next
// step, or nil at the end.
type requestState func(*request) requestState

func (r *request) run() {
	for state := stateAccept; state != nil; {
		state = state(r)
	}
}

// refuse answers with a bare status and ends the connection.
func (r *request) refuse(code int) {
	r.closing.set(closeBadRequest)
	switch code {
	case http.StatusExpectationFailed:
		r.stats.Inc(stats.ClientReq417)
	case http.StatusInternalServerError:
		r.stats.Inc(stats.ClientResp500)
	case http.StatusServiceUnavailable:
	default:
		r.stats.Inc(stats.ClientReq400)
	}
	r.Resp.Status = code // for the access log
	r.sendStatus(code)
}

// sendStatus leaves resp alone, which may be ready when "100 Continue" goes out.
func (r *request) sendStatus(code int) {
	var bare txn.Message
	bare.Start(&r.log, txlog.FamilyResp)
	bare.SetProto("HTTP/1.1")
	bare.SetStatus(code)
	r.transport.sendStatus(r, code)
}

// dropObject lets go of whatever a lookup or a fetch gave the request.
func (r *request) dropObject() {
	r.content.Close()
	if r.fill != nil {
		r.fill.Close()
	}
	r.Object, r.stale, r.fill, r.content = nil, nil, nil, cache.Reader{}
	r.Hits, r.private = 0, false
}

// release accounts for the request and returns it to the pool.
func (r *request) release() {
	r.dropObject()
	if r.body.fill != nil {
		r.body.fill.Close()
	}
	if r.XID != 0 {
		r.account()
	}
	if r.entryPolicy != nil {
		r.entryPolicy.Release()
	}
	r.end()
	r.log.Start(nil, 0)

	r.Reset()
	r.Resp.Reset()
	r.original.Reset()
	r.Request = txn.Request{Message: r.Message, Resp: r.Resp, HashInput: r.HashInput[:0]}
	r.requestProgress = requestProgress{}
	r.query = cache.Query{}
	r.http1.attach(nil)
	r.proxy.requests.Put(r)
}

func (r *request) account() {
	if r.handling != stats.HandlingPipe {
		r.logTraffic(txlog.ReqAcct, r.received, r.sent)
	}
	if r.parent != nil || r.session.raw == nil {
		return
	}
	if r.handling != stats.HandlingPipe {
		r.stats.Add(stats.SReqHdrbytes, r.received.header)
		r.stats.Add(stats.SReqBodybytes, r.received.body)
		r.stats.Add(stats.SRespHdrbytes, r.sent.header)
		r.stats.Add(stats.SRespBodybytes, r.sent.body)
	}
	took := r.ctx.Now.Sub(r.start)
	r.stats.ObserveRequest(r.handling, took)
	if log := r.proxy.config.AccessLog; log != nil {
		head := &r.original
		if head.Method == "" {
			head = &r.Head
		}
		log.Write(&accesslog.Entry{
			Client: r.session.Client.Addr(), User: accesslog.BasicUser(head.Header.Value("Authorization")), Time: r.start,
			Method: head.Method, Host: head.Header.Value("Host"), URL: head.URL, Protocol: head.Proto,
			Status: r.Resp.Status % 1000, Bytes: r.sent.body,
			Referer: head.Header.Value("Referer"), UserAgent: head.Header.Value("User-Agent"),
			Duration: took, Handling: r.handling, XID: r.XID,
		})
	}
}

// Source implements txn.Host.
func (r *request) Source(ctx *txn.Context) cache.Source {
	source := r.task.Source(ctx)
	source.Issuer, source.Target = r.fill, r.Header.Value("Host")+r.URL
	return source
}

// Rollback implements txn.Host.
func (r *request) Rollback(ctx *txn.Context) {
	if ctx.Sub == txn.SubPipe {
		r.host.Rollback(ctx)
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

func (r *request) rollback() {
	r.Restore(&r.original)
	r.Request.Filters = txn.Filters{}
	r.ctx.ClearSlots()
}
