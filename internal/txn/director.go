package txn

import (
	"time"

	"cached/internal/backend"
)

// Director is VCL's BACKEND: an origin, or something that chooses among other
// directors. Directors never form a cycle, and are safe for concurrent use.
type Director interface {
	// Name returns the name in VCL.
	Name() string
	// Healthy reports whether the director can serve, or what the operator
	// has said about that.
	Healthy(*Context) bool
	// Changed returns when that verdict was reached.
	Changed(*Context) time.Time
	// Resolve makes one choice. It returns nil when there is nothing to
	// choose, and an Origin returns itself.
	Resolve(*Context) Director

	SetAdminHealth(backend.AdminHealth)
	// Succeed takes over the state of a namesake, whose VCL is giving way to
	// this director's.
	Succeed(previous Director)
	Report(*Context) backend.Report
}

// Origin is the Director for one declared backend.
type Origin struct {
	Backend *backend.Backend
}

// Name implements Director.
func (o *Origin) Name() string { return o.Backend.Config().Name }

// Healthy implements Director.
func (o *Origin) Healthy(*Context) bool { return o.Backend.Healthy() }

// Changed implements Director.
func (o *Origin) Changed(*Context) time.Time { return o.Backend.Changed() }

// Resolve implements Director.
func (o *Origin) Resolve(*Context) Director { return o }

// SetAdminHealth implements Director.
func (o *Origin) SetAdminHealth(h backend.AdminHealth) { o.Backend.SetAdminHealth(h) }

// Succeed implements Director.
func (o *Origin) Succeed(previous Director) {
	if origin, ok := previous.(*Origin); ok {
		o.Backend.Succeed(origin.Backend)
	}
}

// Report implements Director.
func (o *Origin) Report(*Context) backend.Report { return o.Backend.Report() }

// ResolveOrigin follows the choices of d down to an origin. It returns nil if
// d is nil or a director on the way has nothing to offer.
func ResolveOrigin(ctx *Context, d Director) *Origin {
	for d != nil {
		if origin, ok := d.(*Origin); ok {
			return origin
		}
		d = d.Resolve(ctx)
	}
	return nil
}
