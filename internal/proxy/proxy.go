// Package proxy serves HTTP from the cache. It holds the two state machines of
// a Varnish-compatible proxy, one for requests and one for fetches, and asks a
// policy (a loaded VCL) what to do at each step.
//
// Each client connection has a goroutine, which runs its requests and their ESI
// includes. A fetch starts on that goroutine too, and moves to one of its own
// only when the client must go on without it: to stream a body, or to refresh
// an object in the background.
//
// Requests and fetches are pooled, each with its own arena. A fetch copies what
// it needs from its request, because it may outlive it.
//
// A panic costs one connection, one HTTP/2 stream or one fetch.
//
// Proxy.mu guards the set of open connections, and no request takes it. The streams of
// one HTTP/2 connection share a lock of their own.
package proxy

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"cached/cache"
	"cached/internal/accesslog"
	"cached/internal/panics"
	"cached/internal/param"
	"cached/internal/quota"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// Config is what a Proxy works with. Only StoreAliases, AccessLog and Bypass may be nil.
type Config struct {
	Cache     *cache.Cache
	Stores    []*cache.Store // new objects go to each in turn, unless VCL chooses
	Transient *cache.Store
	Policies  txn.Policies
	Params    *param.Table
	Stats     *stats.Registry
	Log       *txlog.Log
	AccessLog *accesslog.Log
	Logger    *slog.Logger
	Server    *txn.Server
	XIDs      *XIDs
	// StoreAliases are further names by which VCL can choose a store.
	StoreAliases map[string]*cache.Store
	// ServesTLS says that some listener does, so that one URL has two schemes.
	ServesTLS bool
	// Bypass is asked at each lookup, and turns it into a pass.
	Bypass func() bool
	// OnPanic is told of a panic, after the transaction that caused it was dropped.
	OnPanic panics.Reporter
}

// Proxy serves any number of listeners.
type Proxy struct {
	config Config

	// alive ends when Shutdown stops waiting, and cuts what is still running.
	alive context.Context
	cut   context.CancelFunc

	// accepting ends, and draining is set, when Shutdown begins.
	accepting     context.Context
	stopAccepting context.CancelFunc
	draining      atomic.Bool

	running   sync.WaitGroup // sessions and detached fetches
	storeTurn atomic.Uint32

	clients, lingering, pipes quota.Quota
	background                backgroundQuota

	requests, fetches sync.Pool
	codecs            codecs

	// These keep warnings that clients can provoke from flooding the log.
	tlsOnPlain, overloaded rate.Sometimes
	limits                 limitLog

	mu       sync.Mutex
	sessions map[*session]struct{}
}

// New returns a proxy that serves nothing until Serve is called.
func New(config Config) *Proxy {
	p := &Proxy{config: config, sessions: make(map[*session]struct{})}
	p.alive, p.cut = context.WithCancel(context.Background())
	p.tlsOnPlain.Interval, p.overloaded.Interval = time.Minute, time.Minute
	p.requests.New = func() any { return new(request) }
	p.fetches.New = func() any { return new(fetch) }
	p.accepting, p.stopAccepting = context.WithCancel(context.Background())
	return p
}

// Shutdown closes idle connections and waits for requests and fetches under
// way. When ctx ends it cuts them, and returns ctx's error once they are gone.
// The caller closes the listeners.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.mu.Lock()
	p.draining.Store(true)
	p.mu.Unlock()
	p.stopAccepting()
	p.eachSession((*session).wakeIfIdle)

	stop := context.AfterFunc(ctx, func() {
		p.cut()
		p.eachSession(func(s *session) {
			if s.raw != nil {
				s.raw.Close()
			}
		})
	})
	p.running.Wait()
	p.cut()
	if !stop() {
		return ctx.Err()
	}
	return nil
}

// nextStore returns the store for an object whose VCL names none.
func (p *Proxy) nextStore() *cache.Store {
	stores := p.config.Stores
	if len(stores) == 1 {
		return stores[0]
	}
	return stores[p.storeTurn.Add(1)%uint32(len(stores))]
}
