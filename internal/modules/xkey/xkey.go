// Package xkey is the VCL module that purges by tag, with the interface of the
// module of that name in varnish-modules.
//
// It holds no state: the cache indexes tags whether or not a VCL imports it.
package xkey

import (
	"cached/internal/invalidate"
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
	if tags == "" {
		return 0 // VCL often calls both forms, each with a header that may be missing
	}
	op := invalidate.Op{Kind: invalidate.TagPurge, Words: []string{tags}}
	if soft {
		op.Kind = invalidate.TagPurgeSoft
	}
	count, _ := ctx.Host.Invalidate(op) // A rejection is on record, and fails a synthetic 200.
	return count.Objects
}
