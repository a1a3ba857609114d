package fetch

import (
	"io"
	"net/http"

	"cached/cache"
	"cached/internal/base/quota"
	"cached/internal/filter"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
	"cached/memory"
)

// fetch is one backend transaction, with its retries.
type fetch struct {
	txn.Task
	txn.Fetch
	progress

	fetcher *Fetcher
	// original is bereq before VCL, for rollbacks.
	original http1.Head
	// wire holds the request while it is written.
	wire     []byte
	upstream upstream
	response cache.Response
}

// stateSize is what a fetch that streams takes beyond 16 KiB for each of its two
// connections, as measured.
const stateSize = 24 << 10

// maxPooledWire keeps one large request from enlarging a pooled fetch for good.
const maxPooledWire = 16 << 10

// progress is the part of a fetch that starts from zero each time.
type progress struct {
	// job is zero once the fetch has a goroutine of its own.
	job Job
	// result is set once the request has its object, or knows there is none.
	result  Result
	visible bool

	forInclude, forRefresh bool
	view                   txn.RequestView
	// slot is what a fetch in the background counts against, or nil.
	slot *quota.Quota

	// cachedBody is the request body, if VCL had it cached.
	cachedBody *cache.Object
	// bodyConsumed says that an uncached request body was sent, which rules out a retry.
	bodyConsumed bool

	stale *cache.Object
	// validators are those of stale that a 304 may renew it by.
	validators validators
	// chosen is what vcl_backend_refresh has set of the lifetime.
	chosen chosenLifetime
	// object is what the fill is making, and content the client's reader on it.
	object  *cache.Object
	content cache.Reader

	// slice is nil unless the job is for one.
	slice *sliceFetch
	// These two go into the result.
	originStatus int
	change       *Change

	connection txn.ConnectionOptions
	hitForPass bool
	// broken says that this attempt got no usable response.
	broken bool
	// failure is why this attempt has failed, and reported that the daemon's log has been told.
	failure  string
	reported bool
	// cameExpired says that the response had no lifetime before VCL.
	cameExpired bool
	unstored    *Unstored
	// status is what vcl_backend_error starts from.
	status txn.StatusLine

	// source yields the body as it is to be stored.
	source  io.Reader
	filters []filter.Reader
	flags   filter.Flags
	trailer filter.Trailer
	// What the filters take.
	compressors, decoders memory.Reservation
	// headMemory is the buffer of a large head, while that arrives.
	headMemory memory.Reservation
	// state is charged once the fetch has a goroutine of its own.
	state memory.Reservation

	sent, received txn.Traffic
}

// state is a step of the fetch state machine. It returns the next step,
// or nil at the end.
type state func(*fetch) state

func (fr *Fetcher) newFetch(job *Job) *fetch {
	f, parent, r, mode := fr.pool.Get().(*fetch), job.Parent, job.Request, job.Mode
	f.Begin(fr.env, f, parent.Session, parent.Clock())
	f.fetcher, f.job, f.Context.Fetch, f.VCL = fr, *job, &f.Fetch, parent.VCL.Retain()
	f.Fill, f.stale, f.cachedBody = job.Fill, job.Stale, job.CachedBody
	f.forInclude, f.forRefresh = job.ForInclude, job.ForRefresh
	f.compressors, f.decoders = fr.env.Memory.Reservation(memory.Buffers), fr.env.Memory.Reservation(memory.Decoders)
	f.headMemory = fr.env.Memory.Reservation(memory.Heads)
	f.view = txn.RequestView{Message: &f.Bereq, Scheme: f.Arena.Clone(job.Scheme)}

	f.XID, f.Time, f.Hash, f.Backend = f.NextXID(), f.Started, r.Hash, r.Backend
	f.Identity = f.Session.ClientIP
	if r.HasIdentity {
		f.Identity = f.Arena.Clone(r.Identity)
	}
	f.RetryConnect = true
	f.Pass, f.Background = mode == ForPass, mode == InBackground
	f.IsHitMiss, f.IsHitPass, f.Uncacheable = r.IsHitMiss, r.IsHitPass, f.Pass

	f.Log.Start(fr.env.Log, txlog.BackendID(f.XID))
	f.Relation(txlog.Begin, "bereq", r.XID, string(mode))
	parent.Relation(txlog.Link, "bereq", f.XID, string(mode))
	if mode != forPipe {
		f.Log.Text(txlog.VCLUse, f.VCL.Name())
	}
	f.Stamp("Start", f.Started)
	return f
}

// copyRequest makes bereq from req, without the fields that the rule drops.
func (f *fetch) copyRequest(drop txn.DropRules) {
	r, bereq := f.job.Request, &f.Bereq
	bereq.Start(f.Log, txlog.FamilyBereq)
	bereq.Method, bereq.URL, bereq.Proto = f.Arena.Clone(r.Method), f.Arena.Clone(r.URL), f.Arena.Clone(r.Proto)
	for _, field := range r.Header {
		if !f.job.Connection.Drops(field, drop) {
			bereq.Header.Add(f.Arena.Clone(field.Name), f.Arena.Clone(field.Value))
		}
	}
	bereq.LogAll()
}

// stateMakeRequest sets the bereq that vcl_backend_fetch starts from.
func stateMakeRequest(f *fetch) state {
	r, bereq := f.job.Request, &f.Bereq
	if f.Pass {
		f.copyRequest(txn.DropFromPass)
		if f.VCL.UsesESI() {
			f.acceptOnlyGzip(r.CanGzip())
		}
		if left := bereq.MaxForwards(); left > 0 {
			bereq.SetHeader("Max-Forwards", f.Arena.Int(left-1))
		}
	} else {
		f.copyRequest(txn.DropFromFetch)
		if bereq.Method != http.MethodGet {
			bereq.SetMethod(http.MethodGet)
		}
		if f.Params.HTTPGzipSupport {
			bereq.ForceHeader("Accept-Encoding", "gzip")
		}
	}
	if bereq.Proto != "HTTP/1.1" {
		bereq.SetProto("HTTP/1.1")
	}
	if upload := f.job.Upload; upload != nil && !upload.Untouched() && (r.Method == http.MethodGet || r.Method == http.MethodHead) {
		// The body was used up before a restart, and means nothing to these methods.
		f.DropBody = true
		bereq.UnsetHeader("Content-Length")
	}
	if f.job.Slice != (Span{}) {
		f.askForSlice(f.job.Slice)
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

// run drives the state machine until the request can go on, and leaves the rest
// to a new goroutine.
func (f *fetch) run(next state) Result {
	detached := false
	defer func() {
		if !detached {
			f.release()
		}
	}()
	for next != nil {
		next = next(f)
		if f.attached() && !f.holdsRequest() {
			break
		}
	}
	result := f.result
	f.reportFailure()
	result.Failure, result.Unstored, result.Status, result.Change = f.failure, f.unstored, f.originStatus, f.change
	f.result, f.job = Result{}, Job{}
	if next != nil {
		detached = true
		f.state = f.Env.Memory.Reservation(memory.Fetches)
		_ = f.state.Grow(stateSize) // Past the share it goes uncharged, or it would evict every object.
		f.fetcher.detached.Go(func() {
			defer f.Env.OnPanic.Contain("a fetch")
			f.run(next)
		})
	}
	return result
}

// attached reports whether the fetch still runs on its request's goroutine.
func (f *fetch) attached() bool { return f.job.Request != nil }

func (f *fetch) holdsRequest() bool {
	if f.Background {
		// The cache's own requests wait, which is what limits their number.
		return f.forRefresh || f.job.Upload != nil && f.job.Upload.Untouched() && !f.DropBody
	}
	return !f.visible
}

// handOver gives the object to the waiting request.
func (f *fetch) handOver() {
	if !f.visible && !f.Background {
		f.result, f.content = Result{Object: f.object, Body: f.content}, cache.Reader{}
	}
	f.visible = true
}

// release ends the fetch and returns it to the pool.
func (f *fetch) release() {
	f.releaseResources()
	f.LogTraffic(txlog.BereqAcct, f.sent, f.received)
	f.End()

	if cap(f.wire) > maxPooledWire {
		f.wire = nil
	}
	f.Bereq.Reset()
	f.Beresp.Reset()
	f.original.Reset()
	f.Fetch = txn.Fetch{Bereq: f.Bereq, Beresp: f.Beresp}
	f.progress, f.response = progress{}, cache.Response{}
	f.fetcher.pool.Put(f)
}

// releaseResources closes the backend connection and then the fill. Those who wait for the
// fill must be woken even if a filter, broken by one panic, raises another.
func (f *fetch) releaseResources() {
	if f.slot != nil {
		defer f.slot.Give()
	}
	if f.Fill != nil {
		defer f.Fill.Close()
		f.Stats.ObserveFetch(f.Now.Sub(f.Started))
		f.blame()
	}
	f.reportFailure()
	f.state.Release()
	f.content.Close()
	f.result.Body.Close()
	f.disconnect(txn.CloseSendFailed)
}

// Rollback implements txn.Host.
func (f *fetch) Rollback(*txn.Context) {
	f.dropResponse()
	f.Bereq.Restore(&f.original)
	f.Fetch.Filters, f.BodyFilters = txn.Filters{}, ""
	f.ClearSlots()
}
