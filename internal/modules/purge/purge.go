// Package purge is the VCL module that invalidates every variant of the object
// that a request looked up, and counts them. It holds no state.
package purge

import (
	"time"

	"cached/internal/invalidate"
	"cached/internal/txn"
	"cached/vmod"
)

// unchanged is the grace or keep that leaves an object's own as it is.
const unchanged = -1

const lookedUp = vmod.SubHit | vmod.SubMiss

// Module declares purge.
func Module() *vmod.Module {
	return &vmod.Module{Name: "purge", Functions: []vmod.Function{
		vmod.Func0("hard", vmod.Int, hard).MeantFor(lookedUp),
		vmod.Func3("soft", vmod.Int,
			vmod.Duration.Param("ttl").Default(0),
			vmod.Duration.Param("grace").Default(unchanged),
			vmod.Duration.Param("keep").Default(unchanged),
			soft).MeantFor(lookedUp),
	}}
}

func hard(ctx vmod.Context) int64 { return purge(ctx, invalidate.Op{Kind: invalidate.Purge}) }

func soft(ctx vmod.Context, ttl, grace, keep float64) int64 {
	if ttl == 0 && grace == 0 && keep == 0 {
		return hard(ctx)
	}
	return purge(ctx, invalidate.Op{Kind: invalidate.PurgeSoft, TTL: txn.Duration(ttl), Grace: period(grace), Keep: period(keep)})
}

func period(seconds float64) time.Duration {
	if seconds >= 0 {
		return txn.Duration(seconds)
	}
	return unchanged
}

func purge(ctx vmod.Context, op invalidate.Op) int64 {
	if !ctx.In(lookedUp) {
		ctx.Fail("purge can only happen in vcl_hit{} or vcl_miss{}")
	}
	count, _ := txn.Of(ctx).Host.Invalidate(op) // It fails only if the transaction has.
	return count.Objects
}
