package engine

import (
	"crypto/tls"
	"net/netip"
	"slices"

	"cached/internal/listen"
	"cached/internal/txn"
	"cached/internal/wire/endpoint"
	"cached/internal/wire/http1"
)

// Visitor returns the peer for a dry run, at the first listener that suits the scheme. If that is https
// and no listener speaks TLS, it adds to head what a proxy in front would, and reports so.
func (s *Shared) Visitor(head *http1.Head, client netip.Addr, secure bool) (peer listen.Peer, proxied bool) {
	listener, local := &listen.Listener{Name: "a0"}, netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
	if len(s.Listeners) > 0 {
		listener = s.Listeners[max(slices.IndexFunc(s.Listeners, func(l *listen.Listener) bool { return l.TLS == secure }), 0)]
		local = endpoint.AddrPort(listener.Addr())
	}
	remote := netip.AddrPortFrom(client, 0)
	peer = listen.Peer{Remote: remote, Client: remote, Local: local, Server: local, FD: -1, Listener: listener}
	switch {
	case listener.TLS:
		peer.TLS = new(tls.ConnectionState)
	case secure && !head.Header.Has(txn.ForwardedProto):
		head.Header.Add(txn.ForwardedProto, "https")
		proxied = true
	}
	return peer, proxied
}
