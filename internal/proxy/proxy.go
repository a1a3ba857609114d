// Package proxy answers requests from the cache: it is the state machine behind
// vcl_recv, vcl_deliver and the subroutines between them. It knows no protocol. A
// [Transport] brings each request and takes its response, and package fetch gets
// what the cache lacks.
//
// A request and its ESI includes run on the goroutine that calls [Request.Run].
// Requests are pooled, each with its own arena, and take no lock of this package.
package proxy

import (
	"sync"

	"cached/internal/base/quota"
	"cached/internal/fetch"
	"cached/internal/listen"
	"cached/internal/observe/accesslog"
	"cached/internal/observe/stats"
	"cached/internal/txn"
)

// Config is what a Proxy works with besides its [txn.Env].
type Config struct {
	VCLs txn.VCLs
	// AccessLog may be nil.
	AccessLog *accesslog.Log
	// ServesTLS says that some listener does, so that one URL has two schemes.
	ServesTLS bool
	// Challenges, unless nil, has the answers to an ACME authority's requests, which VCL does not see.
	Challenges *listen.Challenges
	// Bypass, unless nil, is asked at each lookup, and turns it into a pass.
	Bypass func() bool
	// Observe, unless nil, hears how each client's request was handled, once that has been counted.
	Observe func(stats.Handling)
}

// Proxy makes the requests of one cache.
type Proxy struct {
	env      *txn.Env
	config   Config
	fetcher  *fetch.Fetcher
	requests sync.Pool
	pipes    quota.Quota
	// via is the text that integrations look for to detect the cache.
	via string
	// statusName is the cache's name in Cache-Status.
	statusName string
}

// New returns a proxy.
func New(env *txn.Env, config Config) *Proxy {
	name, profile := "varnish", env.Params.Values().Profile
	if profile.AppendsVia {
		name = env.Server.Identity
	}
	return &Proxy{
		env: env, config: config, fetcher: fetch.New(env), requests: sync.Pool{New: func() any { return new(Request) }},
		via: "1.1 " + name + " (Varnish/" + profile.Name + ")", statusName: cacheStatusName(env.Server.Identity),
	}
}

// Wait returns when the fetches that outlived their requests have ended. No request may be running.
func (p *Proxy) Wait() { p.fetcher.Wait() }

// UnstoredSize returns the memory that the accounts of responses that were not stored take.
func (p *Proxy) UnstoredSize() int64 { return p.fetcher.UnstoredSize() }
