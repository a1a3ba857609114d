package proxy

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// An Explanation is what a request would get.
type Explanation struct {
	txn.DryRun
	Handling stats.Handling
	// Reason is set for a miss or a pass, and Status for a hit or a synthetic response.
	Reason cache.Reason
	Status txn.StatusLine
	// VCL is the name of the one that ended the request, and By what in it decided.
	VCL string
	By  txn.Decision
	// Failure is why VCL failed or was given up on, if it was.
	Failure string
	// Host and URL are as VCL left them.
	Host, URL string

	// Lookup is nil if there was none.
	Lookup *cache.Forecast
	// Unstored is nil if the last response was stored, or if nothing is known of it.
	Unstored *fetch.Unstored
	// Backend is req.backend_hint.
	Backend string
	Healthy bool
}

// Explain runs a request through VCL and the cache up to where it would be sent or
// fetched. It changes nothing, and nothing counts or logs it.
func (p *Proxy) Explain(ctx context.Context, head *http1.Head, peer *listen.Peer) Explanation {
	live := p.env
	env := &txn.Env{
		Cache: live.Cache, Invalidator: live.Invalidator, Stores: live.Stores, Transient: live.Transient, StoreAliases: live.StoreAliases,
		Memory: live.Memory, Params: live.Params, Alive: ctx, OnPanic: live.OnPanic, OnDamage: live.OnDamage,
		Server: &txn.Server{Hostname: live.Server.Hostname, Identity: live.Server.Identity, Resolver: live.Server.Resolver},
		Stats:  stats.NewRegistry(), Log: txlog.New(), Logger: slog.New(slog.DiscardHandler),
	}
	session := new(txn.Session)
	session.Open(env)
	session.SetPeer(peer)

	var e Explanation
	r := New(env, Config{VCLs: p.config.VCLs, ServesTLS: p.config.ServesTLS, Bypass: p.config.Bypass}).NewRequest(session, pipeable{}, time.Now())
	defer r.Release()
	r.Transport, r.Timeouts, r.Dry = "HTTP/1", new(txn.SessionTimeouts), &e.DryRun
	r.Restore(head)
	r.Announce(r.Started)
	r.Run()

	e.Handling, e.By, e.Lookup, e.Failure = r.handling, r.decided, r.forecast, strings.Clone(r.VCLFailure)
	e.Host, e.URL = strings.Clone(r.Header.Value("Host")), strings.Clone(r.URL)
	if r.VCL != nil {
		e.VCL = r.VCL.Name()
	}
	if e.Lookup != nil && e.Lookup.Outcome != cache.Hit {
		e.Unstored = p.fetcher.Unstored(&r.Hash)
	}
	if r.handling == stats.HandlingHit || r.handling == stats.HandlingSynth {
		e.Status = txn.StatusLine{Code: r.Resp.Status % 1000, Reason: strings.Clone(cmp.Or(r.Resp.Reason, http1.StatusText(r.Resp.Status%1000)))}
		return e
	}
	e.Reason = r.reason
	if r.Backend != nil {
		e.Backend, e.Healthy = r.Backend.Name(), r.Backend.Healthy(&r.Context)
	}
	return e
}

// peek is the lookup of a dry run.
func (r *Request) peek() cache.Result {
	found := r.Env.Cache.Peek(&r.query)
	r.forecast = &found
	r.Dry.Lookups = append(r.Dry.Lookups, txn.Lookup{
		Key: r.Hash, Host: strings.Clone(r.Header.Value("Host")), URL: strings.Clone(r.URL), OwnHash: r.VCL.HasOwnHash(),
	})
	result := cache.Result{Outcome: found.Outcome, Reason: found.Reason, Variants: found.Variants}
	if found.Outcome != cache.Miss {
		result.Object, result.Hits = found.Object, found.Object.Hits()+1
	}
	return result
}

// pipeable is the transport of a dry run. Like a client's, it would allow a pipe.
type pipeable struct{ discard }

func (pipeable) Hijack() (net.Conn, error) { return nil, nil }
