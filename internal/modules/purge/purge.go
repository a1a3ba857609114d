// Package purge is the VCL module that invalidates every variant of the object
// that a request looked up, and counts them. It holds no state.
package purge

import (
	"time"

	"cached/internal/txn"
	"cached/internal/vmod"
)

// unchanged is the grace or keep that leaves an object's own as it is.
const unchanged = -1

// Module declares purge.
func Module() *vmod.Module {
	return &vmod.Module{Name: "purge", Functions: []vmod.Function{
		vmod.Func0("hard", vmod.Int, hard),
		vmod.Func3("soft", vmod.Int,
			vmod.Duration.Param("ttl").Default(0),
			vmod.Duration.Param("grace").Default(unchanged),
			vmod.Duration.Param("keep").Default(unchanged),
			soft),
	}}
}

func hard(ctx *txn.Context) int64 {
	if !mayPurge(ctx) {
		return 0
	}
	return int64(ctx.Host.Cache().Purge(ctx.Req.Hash, ctx.Host.Source(ctx)))
}

func soft(ctx *txn.Context, ttl, grace, keep float64) int64 {
	if ttl == 0 && grace == 0 && keep == 0 {
		return hard(ctx)
	}
	if !mayPurge(ctx) {
		return 0
	}
	return int64(ctx.Host.Cache().SoftPurge(ctx.Req.Hash, txn.Duration(ttl), period(grace), period(keep), ctx.Host.Source(ctx)))
}

func period(seconds float64) time.Duration {
	if seconds >= 0 {
		return txn.Duration(seconds)
	}
	return unchanged
}

// mayPurge also says no if an argument has failed.
func mayPurge(ctx *txn.Context) bool {
	if ctx.Sub != txn.SubHit && ctx.Sub != txn.SubMiss {
		ctx.Fail("purge can only happen in vcl_hit{} or vcl_miss{}")
	}
	return !ctx.Failed()
}
