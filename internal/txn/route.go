package txn

import (
	"cached/cache"
	"cached/vmod"
)

// maxRoute ends a walk through directors that a module has let form a cycle.
const maxRoute = 64

// Route is the directors that a fetch went through.
type Route struct {
	list []vmod.Director
	room [4]vmod.Director // spares most fetches an allocation
}

// Resolve is ResolveOrigin, and notes the way.
func (r *Route) Resolve(ctx *Context, d vmod.Director) *Origin {
	r.list = r.room[:0]
	return r.Extend(ctx, d)
}

// Extend is Resolve for a further choice in the same fetch.
func (r *Route) Extend(ctx *Context, d vmod.Director) *Origin {
	for step := 0; d != nil && step < maxRoute; step++ {
		r.list = append(r.list, d)
		if origin, ok := d.(*Origin); ok {
			return origin
		}
		d = d.Resolve(ctx)
	}
	return nil
}

// Forwarder returns the first director on the route that is one, or nil.
func (r *Route) Forwarder() vmod.Forwarder {
	for _, d := range r.list {
		if listed, ok := d.(*listedDirector); ok {
			d = listed.inner
		}
		if forwarder, ok := d.(vmod.Forwarder); ok {
			return forwarder
		}
	}
	return nil
}

// Route implements vmod.Context.
func (c *Context) Route() []vmod.Director {
	if c.Fetch == nil || c.Fetch.Origin == nil {
		return nil
	}
	return c.Fetch.Route.list
}

// Fetching implements vmod.Context.
func (c *Context) Fetching() bool { return c.Fetch != nil }

// CacheKey implements vmod.Context.
func (c *Context) CacheKey() (key [32]byte, ok bool) {
	if c.Req == nil && c.Fetch == nil || c.In(vmod.SubRecv|vmod.SubHash) && c.Fetch == nil {
		return key, false
	}
	return *c.Hash(), *c.Hash() != cache.Key{}
}

// Target implements vmod.Context.
func (c *Context) Target() (host, url string, ok bool) {
	switch {
	case c.Fetch != nil:
		return c.Fetch.Bereq.Header.Value("Host"), c.Fetch.Bereq.URL, true
	case c.Req != nil:
		return c.Req.Header.Value("Host"), c.Req.URL, true
	}
	return "", "", false
}
