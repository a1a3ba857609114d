package proxy

import (
	"io"
	"net/http"
	"time"

	"cached/cache"
	"cached/internal/http1"
	"cached/internal/quota"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// fetchMode is why a request goes to the backend. The text is the log's.
type fetchMode string

const (
	fetchForCache     fetchMode = "fetch"
	fetchForPass      fetchMode = "pass"
	fetchInBackground fetchMode = "bgfetch"
	fetchForPipe      fetchMode = "pipe"
)

// fetch is one backend transaction, with its retries.
type fetch struct {
	task
	txn.Fetch
	fetchProgress

	// original is bereq before VCL, for rollbacks.
	original http1.Head
	// wire holds the request while it is written.
	wire     []byte
	upstream upstream
	response cache.Response
}

// fetchProgress is the part of a fetch that starts from zero each time.
type fetchProgress struct {
	// client is the request that waits for the fetch, and on whose goroutine
	// it runs. It is nil once the fetch has a goroutine of its own.
	client *request
	// visible is set once the client has its object, or knows there is none.
	visible bool
	// forInclude says that the object is a fragment of an ESI page.
	forInclude bool
	// forRefresh says that the request is the proxy's own.
	forRefresh bool
	// scheme is the request's value of cache.SchemeField, if it has one.
	scheme string
	// quota is what a fetch in the background counts against, or nil.
	quota *quota.Quota

	// cachedBody is the request body, if VCL had it cached.
	cachedBody *cache.Object
	// bodySpent says that an uncached request body was sent, which rules out a retry.
	bodySpent bool

	fill  *cache.Fill
	stale *cache.Object
	// validators are those of stale that a 304 may renew it by.
	validators validators
	// object is what the fill is making, and content the client's reader on it.
	object  *cache.Object
	content cache.Reader

	connection connectionOptions
	hitForPass bool
	// broken says that this attempt got no usable response.
	broken bool
	// status is what vcl_backend_error starts from.
	status statusLine

	// source yields the body as it is to be stored.
	source  io.Reader
	filters []fetchFilter
	flags   objectFlags
	trailer trailer

	sent, received traffic
}

// fetchState is a step of the fetch state machine. It returns the next step,
// or nil at the end.
type fetchState func(*fetch) fetchState

// startFetch hands r.fill to a new fetch, and returns when the request can go
// on. Unless the fetch is in the background, r.Object is then the response, or
// nil if there is none.
func (r *request) startFetch(mode fetchMode) {
	r.stats.Inc(stats.SFetch)
	if include, ok := r.transport.(*esiInclude); ok && mode != fetchInBackground {
		wait := include.flushMeanwhile()
		defer wait()
	}
	f := r.newFetch(mode)
	f.fill, f.stale, f.quota, f.scheme = r.fill, r.stale, r.quota, f.arena.Clone(r.scheme)
	r.fill, r.stale, r.quota = nil, nil, nil
	f.run(stateMakeRequest)
	r.stamp("Fetch", time.Now())
}

func (r *request) newFetch(mode fetchMode) *fetch {
	p := r.proxy
	f := p.fetches.Get().(*fetch)
	f.begin(p, r.stats, r.ctx.Session, time.Now())
	f.ctx.Host, f.ctx.Fetch, f.ctx.Policy = f, &f.Fetch, r.ctx.Policy.Retain()
	f.client, f.forInclude, f.forRefresh = r, r.parent != nil, r.refreshes != nil
	f.cachedBody = r.body.cached

	f.XID, f.Time, f.Hash, f.Backend = f.nextXID(), f.start, r.Hash, r.Backend
	f.Identity = r.session.ClientIP
	if r.HasIdentity {
		f.Identity = f.arena.Clone(r.Identity)
	}
	f.Pass, f.Background = mode == fetchForPass, mode == fetchInBackground
	f.IsHitMiss, f.IsHitPass, f.Uncacheable = r.IsHitMiss, r.IsHitPass, f.Pass

	f.log.Start(p.config.Log, txlog.BackendID(f.XID))
	f.relation(txlog.Begin, "bereq", r.XID, string(mode))
	r.relation(txlog.Link, "bereq", f.XID, string(mode))
	if mode != fetchForPipe {
		f.log.Text(txlog.VCLUse, f.ctx.Policy.Name())
	}
	f.stamp("Start", f.start)
	return f
}

// copyRequest makes bereq from req, without the fields that the rule drops.
func (f *fetch) copyRequest(r *request, drop dropRules) {
	bereq := &f.Bereq
	bereq.Start(&f.log, txlog.FamilyBereq)
	bereq.Method, bereq.URL, bereq.Proto = f.arena.Clone(r.Method), f.arena.Clone(r.URL), f.arena.Clone(r.Proto)
	for _, field := range r.Header {
		if !r.connection.drops(field, drop) {
			bereq.Header.Add(f.arena.Clone(field.Name), f.arena.Clone(field.Value))
		}
	}
	bereq.LogAll()
}

// stateMakeRequest sets the bereq that vcl_backend_fetch starts from.
func stateMakeRequest(f *fetch) fetchState {
	r, bereq := f.client, &f.Bereq
	if f.Pass {
		f.copyRequest(r, dropFromPass)
		if f.ctx.Policy.UsesESI() {
			f.acceptOnlyGzip(r.CanGzip())
		}
		if left := forwardsLeft(&bereq.Head); left > 0 {
			bereq.SetHeader("Max-Forwards", f.arena.Int(left-1))
		}
	} else {
		f.copyRequest(r, dropFromFetch)
		if bereq.Method != http.MethodGet {
			bereq.SetMethod(http.MethodGet)
		}
		if f.ctx.Params.HTTPGzipSupport {
			bereq.ForceHeader("Accept-Encoding", "gzip")
		}
	}
	if bereq.Proto != "HTTP/1.1" {
		bereq.SetProto("HTTP/1.1")
	}
	f.addConditions()
	bereq.Save(&f.original)
	return stateBackendFetch
}

// acceptOnlyGzip keeps the backend from an encoding in which ESI markup could not be found.
func (f *fetch) acceptOnlyGzip(gzip bool) {
	if gzip {
		f.Bereq.ForceHeader("Accept-Encoding", "gzip")
	} else {
		f.Bereq.UnsetHeader("Accept-Encoding")
	}
}

// run drives the state machine. It starts on the client's goroutine, which
// saves two hand-overs, and moves to a new one when the client can go on.
func (f *fetch) run(state fetchState) {
	detached := false
	defer func() {
		if !detached {
			f.release()
		}
	}()
	for state != nil {
		if state = state(f); state != nil && f.client != nil && !f.holdsClient() {
			f.client, detached = nil, true
			p := f.proxy
			p.running.Go(func() {
				defer p.config.OnPanic.Contain("a fetch")
				f.run(state)
			})
			return
		}
	}
}

func (f *fetch) holdsClient() bool {
	if f.Background {
		// The proxy's own requests wait, which is what limits their number.
		return f.forRefresh || f.client.body.state == bodyWaiting && !f.DropBody
	}
	return !f.visible
}

// reveal gives the object to the waiting client.
func (f *fetch) reveal() {
	if !f.visible && !f.Background {
		f.client.content, f.content = f.content, cache.Reader{}
		f.client.setObject(f.object)
	}
	f.visible = true
}

// release ends the fetch and returns it to the pool.
func (f *fetch) release() {
	f.letGo()
	f.logTraffic(txlog.BereqAcct, f.sent, f.received)
	f.end()

	f.Bereq.Reset()
	f.Beresp.Reset()
	f.original.Reset()
	f.Fetch = txn.Fetch{Bereq: f.Bereq, Beresp: f.Beresp}
	f.fetchProgress, f.response = fetchProgress{}, cache.Response{}
	f.proxy.fetches.Put(f)
}

// letGo closes the backend connection and then the fill. Those who wait for the
// fill must be woken even if a filter, broken by one panic, raises another.
func (f *fetch) letGo() {
	if f.quota != nil {
		defer f.quota.Give()
	}
	if f.fill != nil {
		defer f.fill.Close()
		f.stats.ObserveFetch(f.ctx.Now.Sub(f.start))
	}
	f.content.Close()
	f.disconnect(closeSendFailed)
}

// Source implements txn.Host.
func (f *fetch) Source(ctx *txn.Context) cache.Source {
	source := f.task.Source(ctx)
	source.Issuer = f.fill
	return source
}

// Rollback implements txn.Host.
func (f *fetch) Rollback(*txn.Context) {
	f.dropResponse()
	f.Bereq.Restore(&f.original)
	f.Fetch.Filters = txn.Filters{}
	f.ctx.ClearSlots()
}
