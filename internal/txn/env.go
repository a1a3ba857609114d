package txn

import (
	"context"
	"log/slog"
	"sync/atomic"

	"cached/cache"
	"cached/internal/base/panics"
	"cached/internal/invalidate"
	"cached/internal/observe/daemonlog"
	"cached/internal/observe/stats"
	"cached/internal/observe/top"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/wire/http1"
	"cached/memory"
)

// Env is what all the transactions of one running cache share.
type Env struct {
	Cache       *cache.Cache
	Invalidator *invalidate.Invalidator
	Stores      []*cache.Store // new objects go to each in turn, unless VCL chooses
	Transient   *cache.Store
	// StoreAliases are further names by which VCL can choose a store.
	StoreAliases map[string]*cache.Store

	// Memory is the budget of the first store, which pays for buffers and heads too.
	Memory *memory.Budget

	Params *param.Table
	Stats  *stats.Registry
	Log    *txlog.Log
	Logger *slog.Logger
	Server *Server
	XIDs   XIDs
	Top    top.Traffic
	Shared SharedState

	// Alive ends when a stop has run out of time, and cuts off what is still running.
	Alive context.Context
	// OnPanic is told of a panic, after the transaction that caused it was dropped.
	OnPanic panics.Reporter
	// OnDamage is told of a panic that may have left an invalidation half applied.
	OnDamage panics.Reporter

	// Warnings paces those lines of the daemon's log that clients and origins can provoke.
	Warnings daemonlog.Pacer
}

const (
	// maxXID is the largest id that the shared-memory log can carry.
	maxXID = 1<<30 - 1
	// xidBatch ids are taken at once, so that cores rarely meet at the counter.
	xidBatch = 256
)

// XIDs numbers sessions, requests and fetches. The zero value starts at 1.
type XIDs struct {
	issued     atomic.Uint64
	sequential atomic.Bool
}

// SetNext makes n the next id, and those after it follow strictly in order.
func (x *XIDs) SetNext(n uint32) {
	x.sequential.Store(true)
	x.issued.Store(uint64(n) + maxXID - 1)
}

func (x *XIDs) one() uint32 {
	return xidOf(x.issued.Add(1) - 1)
}

// xidOf wraps a count into 1..maxXID; zero means no transaction.
func xidOf(count uint64) uint32 {
	return uint32(count%maxXID) + 1
}

// xidReserve is a batch of ids that one pooled transaction draws from.
type xidReserve struct {
	next, end uint64
}

func (r *xidReserve) take(x *XIDs) uint32 {
	if x.sequential.Load() {
		return x.one()
	}
	if r.next == r.end {
		r.end = x.issued.Add(xidBatch)
		r.next = r.end - xidBatch
	}
	r.next++
	return xidOf(r.next - 1)
}

// NoteLimit tells the daemon's log which parameter made the transaction fail.
// The transaction log cannot, because its readers match Varnish's texts.
func (t *Task) NoteLimit(parameter, what string) {
	t.Env.Warnings.Warn(t.Env.Logger, parameter, what, slog.String("parameter", parameter), slog.Any("xid", t.Log.ID().XID()))
}

// HeadLimits names the parameters that bound the head of a message.
type HeadLimits struct{ message, size, line string }

// The limits of each kind of message.
var (
	RequestLimits  = HeadLimits{"a request", "http_req_size", "http_req_hdr_len"}
	ResponseLimits = HeadLimits{"a backend's response", "http_resp_size", "http_resp_hdr_len"}
)

// NoteOversized is NoteLimit for a head that was refused, if that was for its size.
func (t *Task) NoteOversized(kind http1.ErrorKind, limits HeadLimits) {
	switch kind {
	case http1.HeadTooLarge, http1.URLTooLong:
		t.NoteLimit(limits.size, "refused "+limits.message+" whose head is too large")
	case http1.LineTooLong:
		t.NoteLimit(limits.line, "refused "+limits.message+" with a header line that is too long")
	case http1.TooManyFields:
		t.NoteLimit("http_max_hdr", "refused "+limits.message+" with too many header lines")
	}
}
