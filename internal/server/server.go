// Package server speaks HTTP to clients. It accepts their connections, reads
// requests for package proxy, and is the transport of the responses.
//
// Each connection has a goroutine, and so has each HTTP/2 stream that must wait. A
// panic costs one connection or one stream.
//
// Server.mu guards the set of open connections, and no request takes it. The streams
// of one HTTP/2 connection share a lock of their own, which comes before the locks of
// the cache and of the memory budget.
package server

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"cached/internal/base/quota"
	"cached/internal/proxy"
	"cached/internal/txn"
)

// Server serves any number of listeners.
type Server struct {
	env   *txn.Env
	proxy *proxy.Proxy

	// The tenure ends when HandOver sets passer, or Shutdown sets draining.
	tenure   atomic.Pointer[tenure]
	passer   atomic.Pointer[Passer]
	draining atomic.Bool
	// retiring has each response ask its client to close the connection.
	retiring atomic.Bool

	running            sync.WaitGroup
	clients, lingering quota.Quota
	writers, batches   sync.Pool
	turns              turnWatch

	// These keep warnings that clients can provoke from flooding the log.
	tlsOnPlain, overloaded, crowded, stalledAtStop rate.Sometimes

	mu       sync.Mutex
	sessions map[*session]struct{}
}

// New returns a server that serves nothing until Serve is called.
func New(env *txn.Env, p *proxy.Proxy) *Server {
	srv := &Server{env: env, proxy: p, sessions: make(map[*session]struct{})}
	srv.tlsOnPlain.Interval, srv.overloaded.Interval, srv.crowded.Interval = time.Minute, time.Minute, time.Minute
	srv.stalledAtStop.First = 1
	srv.writers.New = func() any { return new(http1Writer) }
	srv.batches.New = func() any { return new([batchBuffer]byte) }
	srv.KeepConnections()
	return srv
}

// Retire has clients close their connections after their next response, so that they
// move to another node while this one still serves.
func (srv *Server) Retire() { srv.retiring.Store(true) }

// Shutdown closes idle connections and waits for the others, which it cuts off
// when the environment's Alive ends. The caller closes the listeners.
func (srv *Server) Shutdown() {
	srv.Retire()
	srv.mu.Lock()
	srv.draining.Store(true)
	srv.mu.Unlock()
	srv.tenure.Load().end()
	srv.eachSession((*session).wakeIfIdle)

	stop := context.AfterFunc(srv.env.Alive, func() {
		srv.eachSession(func(s *session) { s.raw.Close() })
	})
	defer stop()
	srv.running.Wait()
}
