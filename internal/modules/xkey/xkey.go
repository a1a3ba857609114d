// Package xkey is the VCL module that purges by tag, with the interface of the
// module of that name in varnish-modules.
//
// It holds only its counters: the cache indexes tags whether or not a VCL imports it.
package xkey

import (
	"cached/vmod"
)

// Module declares xkey.
func Module() *vmod.Module {
	keys := vmod.Text.Param("keys")
	return &vmod.Module{Name: "xkey", Init: publishCounters, Functions: []vmod.Function{
		vmod.Func1("purge", vmod.Int, keys, func(ctx vmod.Context, keys string) int64 { return ctx.PurgeTags(keys, false) }),
		vmod.Func1("softpurge", vmod.Int, keys, func(ctx vmod.Context, keys string) int64 { return ctx.PurgeTags(keys, true) }),
	}}
}
