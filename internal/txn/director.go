package txn

import (
	"time"

	"cached/internal/backend"
	"cached/vmod"
)

// ManagedDirector is a director that the admin commands know by its name.
type ManagedDirector interface {
	vmod.Director
	SetAdminHealth(backend.AdminHealth)
	// Succeed takes over the state of a namesake, whose VCL is giving way to
	// this director's.
	Succeed(previous vmod.Director)
	Report(vmod.Context) backend.Report
}

// Origin is the director for one declared backend.
type Origin struct {
	Backend *backend.Backend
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
// d is nil or a director on the way has nothing to offer.
func ResolveOrigin(ctx *Context, d vmod.Director) *Origin {
	for d != nil {
		if origin, ok := d.(*Origin); ok {
			return origin
		}
		d = d.Resolve(ctx)
	}
	return nil
}
