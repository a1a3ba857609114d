package geoip2

import (
	"net/netip"
	"os"
	"slices"

	"cached/vmod"
)

const (
	// countryVariable names the database for geoip, whose functions have no parameter for it.
	countryVariable = "CACHED_GEOIP_DATABASE"
	unknown         = "Unknown"
)

// countryFiles are where geoipupdate puts the database, on Debian and elsewhere.
var countryFiles = []string{"/var/lib/GeoIP/GeoLite2-Country.mmdb", "/usr/share/GeoIP/GeoLite2-Country.mmdb"}

// CountryModule declares geoip, the forerunner of geoip2. It reads today's format, because
// MaxMind no longer publishes the GeoIP.dat that the C module read.
func CountryModule() *vmod.Module {
	var db *database
	field := func(name, path string) vmod.Function {
		return vmod.Func1(name, vmod.Text, vmod.Text.Param("ip"), func(ctx vmod.Context, ip string) string {
			addr, err := netip.ParseAddr(ip)
			if err != nil || db == nil {
				return unknown
			}
			if found := lookup(ctx, db, path, netip.AddrPortFrom(addr, 0), false); found.IsSet {
				return found.Text
			}
			return unknown
		})
	}
	return &vmod.Module{
		Name:      "geoip",
		Functions: []vmod.Function{field("country_code", "country/iso_code"), field("country_name", "country/names/en")},
		Init:      func(ctx vmod.Context) { db = openCountries(ctx) },
	}
}

// openCountries fails without a database, or a rule that keeps a country out would let everybody in.
func openCountries(ctx vmod.Context) *database {
	if file := os.Getenv(countryVariable); file != "" {
		return open(ctx, file)
	}
	i := slices.IndexFunc(countryFiles, func(file string) bool {
		_, err := os.Stat(file)
		return err == nil
	})
	if i < 0 {
		ctx.Fail("geoip needs a database in the format of GeoIP2, not GeoIP.dat: put one at %s, or name it in the variable %s", countryFiles[0], countryVariable)
		return nil
	}
	return open(ctx, countryFiles[i])
}
