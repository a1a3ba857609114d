package vcl

import (
	"cached/internal/vmod"
	"cached/internal/vmod/blob"
	"cached/internal/vmod/cookie"
	"cached/internal/vmod/directors"
	"cached/internal/vmod/invalidate"
	"cached/internal/vmod/proxy"
	"cached/internal/vmod/purge"
	"cached/internal/vmod/std"
	"cached/internal/vmod/unix"
	"cached/internal/vmod/xkey"
)

// modules lists what a VCL can import.
func modules() map[string]func() *vmod.Module {
	return map[string]func() *vmod.Module{
		"blob":       blob.Module,
		"cookie":     cookie.Module,
		"directors":  directors.Module,
		"invalidate": invalidate.Module,
		"proxy":      proxy.Module,
		"purge":      purge.Module,
		"std":        std.Module,
		"unix":       unix.Module,
		"xkey":       xkey.Module,
	}
}
