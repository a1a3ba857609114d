package proxy

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/listen"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
)

// Refresh sends a request through VCL as a client on loopback would, and drops
// the response. A stale or missing object is fetched again, with all its body, before it returns.
func (p *Proxy) Refresh(replay cache.Replay) {
	// HEAD is fetched as GET, but does not bring in the page's ESI includes.
	p.replay(&replay, txn.ForRefresh, http.MethodHead, (*Request).Run)
}

// replay makes one of the cache's own requests, and leaves it to run.
func (p *Proxy) replay(replay *cache.Replay, purpose txn.Purpose, method string, run func(*Request)) {
	defer p.env.OnPanic.Contain("a request of the cache's own")
	s := &txn.Session{Purpose: purpose}
	s.Open(p.env)
	loopback := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 0)
	s.SetPeer(&listen.Peer{
		Remote: loopback, Local: loopback, Client: loopback, Server: loopback,
		FD: -1, Listener: &listen.Listener{Name: purpose.String()},
	})
	p.env.Log.Write(s.LogID(), txlog.Begin, "sess 0 "+purpose.String())
	defer s.End(p.env, txn.CloseRequested)

	r := p.NewRequest(s, discard{}, time.Now())
	defer r.Release()
	r.Transport, r.Timeouts = "HTTP/1", new(txn.SessionTimeouts)
	r.Method, r.URL, r.Proto = method, replay.URL, "HTTP/1.1"
	for _, field := range replay.Fields {
		switch name, value := field[0], field[1]; name {
		case cache.SchemeField:
			r.secure = strings.HasPrefix(value, "https")
		case cache.SliceField:
			r.Header.Set("Range", value)
		default:
			r.Header.Add(name, value)
		}
	}
	if filter.Flags(replay.Flags)&filter.Secure != 0 && !r.Header.Has(txn.ForwardedProto) {
		r.Header.Add(txn.ForwardedProto, "https")
	}
	r.refreshes = &replay.Key
	r.Announce(r.Started)
	run(r)
}

// refreshHasOtherKey reports whether a refresh has come to another key than the one
// it is for. It lacks most of a visitor's headers, and its URL has been through
// vcl_recv once before.
func (r *Request) refreshHasOtherKey() bool { return r.refreshes != nil && *r.refreshes != r.Hash }

// lookUpToRefresh is a lookup that does not settle for a stale object which another request is
// fetching again. That fetch may fail, or have been overtaken by an invalidation.
func (r *Request) lookUpToRefresh() (cache.Result, error) {
	c, ctx := r.Env.Cache, r.Env.Alive
	found, err := c.Lookup(ctx, &r.query)
	if err != nil || found.Outcome != cache.Grace || found.Fill != nil {
		return found, err
	}
	found.Body.Close()
	graceless := r.query
	graceless.MaxGrace = 0 // which makes it wait
	found, err = c.Lookup(ctx, &graceless)
	if err != nil || found.Fill == nil {
		return found, err
	}
	// As a miss, a failed fetch could put its error in the place of the stale object.
	found.Body.Close()
	found.Fill.Close()
	return c.Lookup(ctx, &r.query)
}

// awaitRefreshed waits for a body that is being stored. Until then the origin is at work
// for this request, and the object may yet be lost.
func (r *Request) awaitRefreshed() {
	if r.Streaming && !r.private && r.Method == http.MethodHead {
		r.Object.AwaitBody(&r.content)
	}
}

// discard is the transport of a request that nobody waits for.
type discard struct{}

func (discard) SendStatus(int)              {}
func (d discard) SendHead(bool) BodySink    { return d }
func (discard) Hijack() (net.Conn, error)   { return nil, errors.New("a refresh") }
func (discard) WhileWaiting() (done func()) { return func() {} }
func (discard) Write(p []byte) (int, error) { return len(p), nil }
func (discard) Flush() error                { return nil }
func (discard) Finish(bool) error           { return nil }
