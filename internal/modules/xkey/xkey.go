// Package xkey is the VCL module that purges by tag, with the interface of the
// module of that name in varnish-modules.
//
// It holds no state: the cache indexes tags whether or not a VCL imports it.
package xkey

import (
	"cached/internal/txn"
	"cached/internal/vmod"
)

// Module declares xkey.
func Module() *vmod.Module {
	keys := vmod.Text.Param("keys")
	return &vmod.Module{Name: "xkey", Functions: []vmod.Function{
		vmod.Func1("purge", vmod.Int, keys, func(ctx *txn.Context, keys string) int64 { return Purge(ctx, keys, false) }),
		vmod.Func1("softpurge", vmod.Int, keys, func(ctx *txn.Context, keys string) int64 { return Purge(ctx, keys, true) }),
	}}
}

// Purge invalidates the objects that have any of the tags, which are separated
// by commas or white space, and returns their number.
func Purge(ctx *txn.Context, tags string, soft bool) int64 {
	if tags == "" || ctx.Failed() {
		return 0
	}
	return int64(ctx.Host.Cache().PurgeTags([]string{tags}, soft, ctx.Host.Source(ctx)))
}
