package vcl

import (
	"cached/cache"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/vmod"
)

func objectVariables() []variable {
	found := vmod.SubHit | vmod.SubDeliver
	return append(storedVariables("obj", txn.OwnerObj, vmod.SubHit, found, func(c *txn.Context) *cache.Object { return c.Req.Object }),
		readOnly("obj.hits", vmod.Int, found, "The object's hits, this one included; 0 on a miss or a pass.",
			func(c *txn.Context) int64 { return c.Req.Hits }),
		readOnly("obj.can_esi", vmod.Bool, found, "Whether the object has ESI markup.",
			func(c *txn.Context) bool { return c.Req.CanESI }),
		readOnly("obj.uncacheable", vmod.Bool, vmod.SubDeliver, "Whether the response is not for other clients.",
			func(c *txn.Context) bool { return c.Req.Uncacheable }),
	)
}

func staleVariables() []variable {
	refresh := vmod.SubBackendRefresh
	return append(storedVariables("obj_stale", txn.OwnerObjStale, refresh, refresh, func(c *txn.Context) *cache.Object { return c.Fetch.Stale }),
		readOnly("obj_stale.hits", vmod.Int, refresh, "The object's hits.",
			func(c *txn.Context) int64 { return c.Fetch.Stale.Hits() }),
		readOnly("obj_stale.can_esi", vmod.Bool, refresh, "Whether the object has ESI markup.",
			func(c *txn.Context) bool { return c.Fetch.StaleCanESI }),
		readOnly("obj_stale.uncacheable", vmod.Bool, refresh, "Whether the object is only a marker. No marker is revalidated, so it is false.",
			func(c *txn.Context) bool { return c.Fetch.Stale.Kind() != cache.Cacheable }),
		readOnly("obj_stale.is_valid", vmod.Bool, refresh, "False if the object was banned or purged during the fetch.",
			func(c *txn.Context) bool { return c.Fetch.StaleIsValid }),
	)
}

// storedVariables declares what obj and obj_stale both have. The head can be read in fewer places than the rest.
func storedVariables(prefix string, owner txn.Owner, head, rest vmod.Subs, of func(*txn.Context) *cache.Object) []variable {
	return []variable{
		headers(prefix+".http", owner, head, 0, "A stored header."),
		readOnly(prefix+".proto", vmod.Text, head, "The stored protocol version.",
			func(c *txn.Context) string { return of(c).Proto() }),
		readOnly(prefix+".status", vmod.Int, head, "The stored status.",
			func(c *txn.Context) int64 { return int64(of(c).Status()) }),
		readOnly(prefix+".reason", vmod.Text, head, "The stored reason.",
			func(c *txn.Context) string { return of(c).Reason() }),
		readOnly(prefix+".time", vmod.Time, rest, "When the origin made the object.",
			func(c *txn.Context) float64 { return txn.Seconds(of(c).Lifetime().Origin) }),
		readOnly(prefix+".age", vmod.Duration, rest, "The time since `"+prefix+".time`.",
			func(c *txn.Context) float64 { return since(c, of(c).Lifetime().Origin) }),
		readOnly(prefix+".ttl", vmod.Duration, rest, "How much longer the object is fresh; negative in grace.",
			func(c *txn.Context) float64 {
				life := of(c).Lifetime()
				return notNegative(life.TTL.Seconds()) - since(c, life.Origin)
			}),
		readOnly(prefix+".grace", vmod.Duration, rest, "How long after its TTL the object may be served.",
			func(c *txn.Context) float64 { return notNegative(of(c).Lifetime().Grace.Seconds()) }),
		readOnly(prefix+".keep", vmod.Duration, rest, "How long after its grace the object is kept for revalidation.",
			func(c *txn.Context) float64 { return notNegative(of(c).Lifetime().Keep.Seconds()) }),
		readOnly(prefix+".storage", check.StoreType, rest, "The store that holds the object.",
			func(c *txn.Context) *cache.Store { return of(c).Store() }),
	}
}
