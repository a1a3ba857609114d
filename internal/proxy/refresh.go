package proxy

import (
	"context"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/listen"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// Refresh sends a request through VCL as a client on loopback would, and drops
// the response. A stale object that it meets is fetched again before it returns.
func (p *Proxy) Refresh(ctx context.Context, replay cache.Replay) {
	s := &session{proxy: p}
	if ctx.Err() != nil || !p.admit(s) {
		return
	}
	defer p.dismiss(s)
	defer p.config.OnPanic.Contain("a refresh")

	s.open()
	loopback := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 0)
	s.setPeer(&listen.Peer{
		Remote: loopback, Local: loopback, Client: loopback, Server: loopback,
		FD: -1, Listener: &listen.Listener{Name: "refresh"},
	})
	p.config.Log.Write(s.id(), txlog.Begin, "sess 0 refresh")
	defer s.close(closeRequested)

	r := p.newRequest(s, time.Now())
	defer r.release()
	r.transport, r.Transport, r.Timeouts = discard{}, "HTTP/1", new(txn.SessionTimeouts)
	// HEAD is fetched as GET, but does not bring in the page's ESI includes.
	r.Method, r.URL, r.Proto = http.MethodHead, replay.URL, "HTTP/1.1"
	for _, field := range replay.Fields {
		if name, value := field[0], field[1]; name == cache.SchemeField {
			r.secure = strings.HasPrefix(value, "https")
		} else {
			r.Header.Add(name, value)
		}
	}
	if objectFlags(replay.Flags)&flagSecure != 0 && !r.Header.Has(forwardedProto) {
		r.Header.Add(forwardedProto, "https")
	}
	r.refreshes = &replay.Key
	r.announce(r.start)
	r.run()
}

// missesItsObject reports whether a refresh has come to another key than the one
// it is for. It lacks most of a visitor's headers, and its URL has been through
// vcl_recv once before.
func (r *request) missesItsObject() bool { return r.refreshes != nil && *r.refreshes != r.Hash }

// upsetsRefresh reports whether a refresh got another status than its object has. That
// may be for want of a header, and a redirect or a 404 would then reach every visitor.
func (f *fetch) upsetsRefresh() bool {
	if f.stale == nil {
		return f.forRefresh && f.Beresp.Status != http.StatusOK
	}
	return f.forRefresh && f.Beresp.Status != f.stale.Status()
}

// discard is the transport of a request that nobody waits for.
type discard struct{}

func (discard) sendStatus(*request, int)           {}
func (d discard) sendHead(*request, bool) bodySink { return d }
func (discard) Write(p []byte) (int, error)        { return len(p), nil }
func (discard) flush() error                       { return nil }
func (discard) finish(bool) error                  { return nil }
