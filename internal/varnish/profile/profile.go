// Package profile is the table of the Varnish releases that a daemon can stand in for.
//
// A profile holds only what cannot be two ways at once. Whatever one release
// accepts and another refuses is accepted under every profile, and has no field here.
// Code asks for a named field, and never compares releases. The zero value of
// a switch is what 7.1 does.
package profile

import (
	"fmt"
	"maps"
	"strings"

	"cached/internal/observe/txlog"
)

// Variable is the environment variable that chooses a profile if no flag does.
const Variable = "CACHED_AS_VARNISH"

// A Profile is one row of the table. It must not be modified.
type Profile struct {
	Requests

	// Name is what --as-varnish takes.
	Name string
	// Release is the version that the banner and -V claim.
	Release string
	// BannerTitle is the admin banner's second line.
	BannerTitle string
	// Log is the layout and the tag numbers that the release's tools have compiled in.
	Log *txlog.Format
	// Defaults replaces the defaults of parameters, by name.
	Defaults map[string]string
	// BitsShowBase prints a set of bits with the word that it starts from: "none,+a" for "+a".
	BitsShowBase bool
	// VCCAliases shows the three vcc_ switches as aliases of vcc_feature.
	VCCAliases bool
	// TightTables leaves no spare room in the columns of vcl.list and backend.list.
	TightTables bool
	// TerseRefusals leaves "Unknown request" out of the reply to a malformed admin command.
	TerseRefusals bool
	// IdentityIsToken refuses a -i that could not stand in a Via header.
	IdentityIsToken bool
	// LogsTLSSessions begins the log of a session on an https listener with "sess 0 TLS".
	LogsTLSSessions bool
	// DebugXIDIsNext makes the argument of debug.xid the next id itself, and not the one before it.
	DebugXIDIsNext bool
	// CookiesEndBare leaves the final semicolon off cookie.get_string().
	CookiesEndBare bool
}

// All returns every profile, oldest first.
func All() []Profile {
	v71 := Profile{Name: "7.1", Release: "7.1.1", BannerTitle: "Varnish Cache CLI 1.0", Log: txlog.Format71()}

	// Each row starts as a copy of the one before it.
	v80 := v71
	v80.Requests = requests80()
	v80.Name, v80.Release, v80.Log = "8.0", "8.0.0", txlog.Format80()
	v80.Defaults = map[string]string{
		"feature":                 "+validate_headers,+vcl_req_reset",
		"h2_max_header_list_size": "0b",
		"vsl_mask":                txlog.DefaultMask().String() + ",+VCL_trace",
	}
	v80.BitsShowBase = true
	v80.VCCAliases = true
	v80.TightTables = true
	v80.TerseRefusals = true
	v80.IdentityIsToken = true
	v80.DebugXIDIsNext = true
	v80.CookiesEndBare = true

	v90 := v80
	v90.Requests = requests90()
	v90.Name, v90.Release, v90.Log = "9.0", "9.0.2", txlog.Format90()
	v90.LogsTLSSessions = true
	v90.BannerTitle = "Vinyl Cache CLI 1.0"
	v90.Defaults = maps.Clone(v80.Defaults)
	v90.Defaults["feature"] += ",+https_scheme"

	return []Profile{v71, v80, v90}
}

// Default returns the profile of a daemon that was told of none.
func Default() Profile { return All()[0] }

// Named finds a profile. An empty name means the default.
func Named(name string) (Profile, error) {
	var names []string
	for _, p := range All() {
		if p.Name == name || name == "" {
			return p, nil
		}
		names = append(names, p.Name)
	}
	return Profile{}, fmt.Errorf("there is no profile of Varnish %q: use one of %s", name, strings.Join(names, ", "))
}
