// Package modules lists the modules that VCL can import. Each is in a package below this one.
package modules

import (
	"fmt"
	"regexp"
	"strings"

	"cached/internal/modules/accept"
	"cached/internal/modules/basicauth"
	"cached/internal/modules/blob"
	"cached/internal/modules/bodyaccess"
	"cached/internal/modules/cookie"
	"cached/internal/modules/digest"
	"cached/internal/modules/directors"
	"cached/internal/modules/dynamic"
	"cached/internal/modules/fileserver"
	"cached/internal/modules/geoip2"
	"cached/internal/modules/h2"
	"cached/internal/modules/header"
	"cached/internal/modules/invalidate"
	"cached/internal/modules/math"
	"cached/internal/modules/proxy"
	"cached/internal/modules/purge"
	"cached/internal/modules/querystring"
	"cached/internal/modules/reqwest"
	"cached/internal/modules/saintmode"
	"cached/internal/modules/std"
	"cached/internal/modules/str"
	"cached/internal/modules/tcp"
	"cached/internal/modules/tls"
	"cached/internal/modules/unix"
	"cached/internal/modules/urlcode"
	"cached/internal/modules/uuid"
	"cached/internal/modules/variables"
	"cached/internal/modules/vsthrottle"
	"cached/internal/modules/vtc"
	"cached/internal/modules/xkey"
	"cached/vmod"
)

// Builtin returns what makes each built-in module, by name.
func Builtin() map[string]func() *vmod.Module {
	return map[string]func() *vmod.Module{
		"accept":      accept.Module,
		"basicauth":   basicauth.Module,
		"blob":        blob.Module,
		"bodyaccess":  bodyaccess.Module,
		"cookie":      cookie.Module,
		"digest":      digest.Module,
		"directors":   directors.Module,
		"dynamic":     dynamic.Module,
		"fileserver":  fileserver.Module,
		"geoip":       geoip2.CountryModule,
		"geoip2":      geoip2.Module,
		"h2":          h2.Module,
		"header":      header.Module,
		"invalidate":  invalidate.Module,
		"math":        math.Module,
		"proxy":       proxy.Module,
		"purge":       purge.Module,
		"querystring": querystring.Module,
		"reqwest":     reqwest.Module,
		"saintmode":   saintmode.Module,
		"std":         std.Module,
		"str":         str.Module,
		"tcp":         tcp.Module,
		"tls":         tls.Module,
		"unix":        unix.Module,
		"urlcode":     urlcode.Module,
		"uuid":        uuid.Module,
		"var":         variables.Module,
		"vsthrottle":  vsthrottle.Module,
		"vtc":         vtc.Module,
		"xkey":        xkey.Module,
	}
}

var validName = regexp.MustCompile(`^[A-Za-z]\w*$`)

// With returns the built-in modules and the given ones.
func With(extra ...func() *vmod.Module) (map[string]func() *vmod.Module, error) {
	all := Builtin()
	for _, declare := range extra {
		name := declare().Name
		if !validName.MatchString(name) {
			return nil, fmt.Errorf("%q cannot name a module: use a letter, followed by letters, digits and underscores", name)
		}
		for other := range all {
			// VCL ignores the case of names.
			if strings.EqualFold(name, other) {
				return nil, fmt.Errorf("two modules are named %s", other)
			}
		}
		all[name] = declare
	}
	return all, nil
}
