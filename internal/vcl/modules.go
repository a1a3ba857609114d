package vcl

import (
	"cached/internal/modules/blob"
	"cached/internal/modules/cookie"
	"cached/internal/modules/directors"
	"cached/internal/modules/invalidate"
	"cached/internal/modules/proxy"
	"cached/internal/modules/purge"
	"cached/internal/modules/std"
	"cached/internal/modules/unix"
	"cached/internal/modules/xkey"
	"cached/internal/vmod"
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
