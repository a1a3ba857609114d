// Package fetch gets responses from backends: it is the state machine behind
// vcl_backend_fetch, vcl_backend_response and vcl_backend_error.
//
// A fetch starts on the goroutine of its request, which saves two hand-overs for a
// small response. It moves to a goroutine of its own only when the request must go
// on without it: to stream a body, or to refresh an object in the background. It
// copies what it needs from its [Job], and lets go of the job when it moves.
//
// Fetches are pooled, each with its own arena. A panic costs one fetch.
package fetch

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"cached/cache"
	"cached/internal/base/quota"
	"cached/internal/observe/stats"
	"cached/internal/txn"
)

// Mode is why a request goes to the backend. The text is the log's.
type Mode string

// The modes.
const (
	ForCache     Mode = "fetch"
	ForPass      Mode = "pass"
	InBackground Mode = "bgfetch"
	forPipe      Mode = "pipe"
)

// Job describes a fetch. Nothing in it is used after [Fetcher.Run] has returned,
// but for Fill, Stale and CachedBody, which the fetch takes over.
type Job struct {
	Mode Mode
	// Parent is the request's task, and Request what it asks for.
	Parent     *txn.Task
	Request    *txn.Request
	Connection *txn.ConnectionOptions
	// Upload is the request's body, unless it has none or VCL has had it cached.
	Upload     Upload
	CachedBody *cache.Object

	// Query is the lookup that led to Fill and found Stale, the object that the
	// fetch may revalidate.
	Query *cache.Query
	Fill  *cache.Fill
	Stale *cache.Object
	// Scheme is the request's value of [cache.SchemeField], if it has one.
	Scheme string
	// Slice is the part of the body to fetch, or zero for all of it.
	Slice Span
	// ForInclude says that the object is a fragment of an ESI page, and ForRefresh
	// that the request is the cache's own.
	ForInclude, ForRefresh bool
}

// Upload is a request body that can be read once.
type Upload interface {
	io.Reader
	// Length is -1 if it is not known.
	Length() int64
	// Untouched reports that nothing has been read yet, and Failed that a read has failed.
	Untouched() bool
	Failed() bool
	// SetDeadline says when all of it must have arrived.
	SetDeadline(time.Time)
}

// Result is what the request is to deliver. The caller must close Body.
type Result struct {
	// Object is nil if there is no response, as after any fetch in the background.
	Object *cache.Object
	Body   cache.Reader
	// Stale says that the fetch failed, and Object is the job's stale one, with that many Hits.
	Stale bool
	Hits  int64
	// Failure is why the fetch has failed, if it has. Unstored is nil unless the response was to be stored and is not.
	Failure  string
	Unstored *Unstored
	// Status is the backend's own, or zero if it gave none or VCL made up the response.
	Status int
	// Change is nil unless the request was unsafe, and the parameter "standards" cares.
	Change *Change
	// BeyondEnd says that there is no response because the body ends before the job's Slice.
	BeyondEnd bool
}

// Fetcher runs the fetches of one cache.
type Fetcher struct {
	env        *txn.Env
	pool       sync.Pool
	detached   sync.WaitGroup
	background backgroundQuota
	storeTurn  atomic.Uint32
	unstored   unstoredLog
}

// New returns a fetcher.
func New(env *txn.Env) *Fetcher {
	return &Fetcher{env: env, pool: sync.Pool{New: func() any { return new(fetch) }}}
}

// Run starts a fetch, and returns when its request can go on.
func (fr *Fetcher) Run(job *Job) Result {
	var slot *quota.Quota
	if job.Mode == InBackground && !job.ForRefresh {
		slot = fr.takeSlot(job)
		if slot == nil {
			job.Fill.Close()
			return Result{}
		}
	}
	parent := job.Parent
	if job.Mode == InBackground {
		parent.Stats.Inc(stats.SBgfetch)
	}
	parent.Stats.Inc(stats.SFetch)
	f := fr.newFetch(job)
	f.slot = slot
	result := f.run(stateMakeRequest)
	parent.Stamp("Fetch", parent.Clock())
	return result
}

// Wait returns when the fetches that outlived their requests have ended. No request may be running.
func (fr *Fetcher) Wait() { fr.detached.Wait() }

// nextStore returns the store for an object whose VCL names none.
func (fr *Fetcher) nextStore() *cache.Store {
	stores := fr.env.Stores
	if len(stores) == 1 {
		return stores[0]
	}
	return stores[fr.storeTurn.Add(1)%uint32(len(stores))]
}
