package txn

import (
	"net"
	"net/netip"
	"time"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/observe/txlog"
	"cached/vmod"
)

// Fetch is the backend side of a transaction: bereq.* and beresp.*.
type Fetch struct {
	Bereq   Message
	XID     uint32
	Time    time.Time
	Hash    cache.Key
	Retries int
	// Identity is client.identity as the client side left it.
	Identity string

	Backend vmod.Director // bereq.backend
	// Origin is where the response came from, beresp.backend. It is nil until then.
	Origin *Origin
	Route  Route // to Origin
	// OriginAddress is the far end of the connection to it, beresp.backend.ip.
	OriginAddress netip.AddrPort
	// OriginConn is that connection, only for asking about its TLS.
	OriginConn net.Conn

	ConnectTimeout, FirstByteTimeout, BetweenBytesTimeout Timeout
	// TaskDeadline bounds a pipe.
	TaskDeadline Timeout
	// RetryConnect lets a request be sent again if its connection closes unanswered.
	RetryConnect bool
	// BodyFilters is bereq.filters.
	BodyFilters string

	// Stale is obj_stale, and the two others are its is_valid and can_esi. They are set for vcl_backend_refresh.
	Stale                     *cache.Object
	StaleIsValid, StaleCanESI bool

	// DropBody is set by "unset bereq.body".
	DropBody bool
	// Pass is bereq.uncacheable.
	Pass                             bool
	Background, IsHitMiss, IsHitPass bool

	Beresp     Message
	BerespTime time.Time
	// Born is when the origin made the response: its arrival less its Age.
	// TTL counts from there, so beresp.ttl reads as Born + TTL - now.
	Born             time.Time
	TTL, Grace, Keep float64
	// LifetimeSet collects those of the three that VCL sets.
	LifetimeSet LifetimeParts
	// Uncacheable is beresp.uncacheable, which never goes back to false.
	Uncacheable bool
	// Refused is the statement that keeps the response from being stored, if one does.
	Refused Decision
	Store   *cache.Store
	Filters Filters
	// TransitBuffer, unless zero, is how far the fetch of an uncacheable body may run ahead of its client.
	TransitBuffer int64

	DoESI, DoGzip, DoGunzip, DoStream, Was304 bool
}

// LifetimeParts is a set of beresp.ttl, beresp.grace and beresp.keep.
type LifetimeParts uint8

// The parts of a lifetime.
const (
	PartTTL LifetimeParts = 1 << iota
	PartGrace
	PartKeep
)

// LogLifetime starts a TTL record with the fetch's current lifetime. The caller
// adds what is particular to its source and ends the record.
func (c *Context) LogLifetime(source string) txlog.Record {
	f := c.Fetch
	return c.Log.Record(txlog.TTL).Word(source).
		Fixed(f.TTL, 0).Fixed(f.Grace, 0).Fixed(f.Keep, 0).Fixed(Seconds(f.Born), 0)
}

// LifetimeChanged logs that VCL set beresp.ttl, grace, keep or uncacheable.
func (c *Context) LifetimeChanged() {
	c.LogLifetime("VCL").Word(c.Fetch.Cacheability()).End()
}

// Cacheability is the last word of a TTL record.
func (f *Fetch) Cacheability() string {
	if f.Uncacheable {
		return "uncacheable"
	}
	return "cacheable"
}

// ManagedDirector is a director that the admin commands know by its name.
type ManagedDirector interface {
	vmod.Director
	SetAdminHealth(backend.AdminHealth)
	// Succeed takes over the state of a namesake, whose VCL is giving way to
	// this director's.
	Succeed(previous vmod.Director)
	Report(vmod.Context) backend.Report
}

// Origin is the director for one backend.
type Origin struct {
	Backend *backend.Backend
	set     *Backends // nil unless a module made it
}

// Name implements ManagedDirector.
func (o *Origin) Name() string { return o.Backend.Config().Name }

// Healthy implements ManagedDirector.
func (o *Origin) Healthy(vmod.Context) bool { return o.Backend.Healthy() }

// Changed implements ManagedDirector.
func (o *Origin) Changed(vmod.Context) time.Time { return o.Backend.Changed() }

// Resolve implements ManagedDirector.
func (o *Origin) Resolve(vmod.Context) vmod.Director { return o }

// SetAdminHealth implements ManagedDirector.
func (o *Origin) SetAdminHealth(h backend.AdminHealth) { o.Backend.SetAdminHealth(h) }

// Succeed implements ManagedDirector.
func (o *Origin) Succeed(previous vmod.Director) {
	if origin, ok := previous.(*Origin); ok {
		o.Backend.Succeed(origin.Backend)
	}
}

// Report implements ManagedDirector.
func (o *Origin) Report(vmod.Context) backend.Report { return o.Backend.Report() }

// ResolveOrigin follows the choices of d down to an origin. It returns nil if
// d is nil, a director on the way has nothing to offer, or they choose each other in a circle.
func ResolveOrigin(ctx *Context, d vmod.Director) *Origin {
	for step := 0; d != nil && step < maxRoute; step++ {
		if origin, ok := d.(*Origin); ok {
			return origin
		}
		d = d.Resolve(ctx)
	}
	return nil
}
