package vmod

import (
	"context"
	"net/http"
	"net/netip"
	"time"
)

// Backends adds directors and backends to a VCL. [VCL.Backends] gives it, and it may be kept
// and used from any goroutine. What it adds shows in backend.list, obeys backend.set_health,
// is probed only while the VCL is warm, and ends with the VCL.
type Backends interface {
	// AddDirector lists d, with kind as its type. Give VCL the result, and not d itself.
	AddDirector(kind string, d Director) Listed
	// AddOrigin makes a backend, which shares connections and lookups with all others
	// that have its address. It waits for nothing.
	AddOrigin(Origin) (Listed, error)
	// AddHandler makes a backend whose requests h answers, each on a goroutine of its own.
	// The request's body can be read only until the response is begun.
	AddHandler(name string, h http.Handler) Listed
	// DefaultProbe returns the probe that the VCL has named "default", or nil.
	DefaultProbe() HealthCheck
	// AwaitProbe waits, until ctx ends at most, while a new backend is sick only because its
	// first probe is under way.
	AwaitProbe(ctx context.Context, backend Director)

	// LookUp returns the addresses of a host, IPv4 first, as the daemon finds them for backends.
	LookUp(ctx context.Context, host string) ([]netip.Addr, error)
	// Offline reports whether the VCL runs under "cached test". The case then answers for every
	// backend, LookUp makes addresses up, and a module must not use the network.
	Offline() bool
}

// Listed is a director or a backend that a module has added.
type Listed interface {
	Director
	// Remove ends it before its VCL ends. Fetches that have chosen it go on.
	Remove()
}

// OriginSize is the memory to charge for a backend, with its counters and its probe.
const OriginSize = 8 << 10

// Origin describes a backend, with the meanings and defaults of a declaration in VCL.
type Origin struct {
	Name string
	// Host is an address, or a name whose addresses the daemon then follows.
	Host string
	Port uint16
	// HostHeader is also the name that a certificate must hold.
	HostHeader string

	ConnectTimeout, FirstByteTimeout, BetweenBytesTimeout time.Duration
	MaxConnections, ProxyHeader                           int
	WaitLimit                                             Option[int]
	WaitTimeout                                           Option[time.Duration]

	// Via is a backend, and no director, that is a proxy for Host. That must then be an address.
	Via       Director
	Authority string

	Probe HealthCheck
	// ProbeURL, unless empty, replaces the probe's .url.
	ProbeURL string

	TLS                            bool
	SkipVerifyPeer, SkipVerifyHost bool
}

// The types of declarations that a function can take.
const (
	ACL   Type[AddressList] = "ACL"
	Probe Type[HealthCheck] = "PROBE"
)

// AddressList is an ACL. It may be kept, and used from any goroutine.
type AddressList interface {
	// Match returns the entry that admits ip, if one does.
	Match(ip netip.Addr) (netip.Prefix, bool)
}

// HealthCheck is a probe, for [Origin].
type HealthCheck interface {
	// URL returns the probe's .url, which is empty if it has none.
	URL() string
}

// Group is a Director that has members. Implement it, so that backend.list can show them
// and no other director is made to contain itself through this one.
type Group interface {
	Director
	// Members must not wait. The caller does not change the result.
	Members() []Director
}

// Routing is the part of a [Context] that directors need.
type Routing interface {
	// CacheKey returns the key of the fetch, or of the request once vcl_hash has run.
	CacheKey() (key [32]byte, ok bool)
	// Fetching reports whether the transaction is a fetch or a pipe.
	Fetching() bool
	// Route returns the directors that chose beresp.backend, from bereq.backend down
	// to the backend itself. It is empty until the fetch has one.
	Route() []Director
	// Target returns the Host and the URL of bereq, or else of req. There is neither
	// in vcl_init and vcl_fini, nor when an admin command asks for a director's health.
	Target() (host, url string, ok bool)
}

// Forwarder is a Director that changes the request on its way to the backend, and may
// follow redirects. VCL sees nothing of that but the last response.
type Forwarder interface {
	Director
	// Forward is called first with what Resolve chose and with bereq, and may change either.
	// It is called again for each redirect that could be followed and is not personal, and reports whether to send
	// hop as it has left it. The first hop is always sent. An error fails the fetch.
	Forward(ctx Context, hop *Hop) (send bool, err error)
}

// Hop is one request of a [Forwarder].
type Hop struct {
	To                Director
	Method, URL, Host string
	// Omit names the headers of bereq that are not sent.
	Omit   []string
	NoBody bool

	// Sent counts the hops so far. Status and Location are from the answer to the last.
	Sent     int
	Status   int
	Location string
}
