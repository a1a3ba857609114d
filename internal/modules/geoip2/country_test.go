package geoip2_test

import (
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
)

func TestCountry(t *testing.T) {
	t.Setenv("CACHED_GEOIP_DATABASE", database(t))
	vmodtest.New(t, "geoip").Expect("", map[string]string{
		`geoip.country_code("127.0.0.1")`:   "GB",
		`geoip.country_name("127.0.0.1")`:   `A "B"`,
		`geoip.country_code("192.0.2.1")`:   "Unknown",
		`geoip.country_code("nonsense")`:    "Unknown",
		`geoip.country_code(req.http.none)`: "Unknown",
	})
}

func TestCountryNeedsItsDatabase(t *testing.T) {
	t.Setenv("CACHED_GEOIP_DATABASE", "missing.mmdb")
	if got := vmodtest.New(t, "geoip").Run(""); !strings.Contains(got, "missing.mmdb") {
		t.Errorf("got %q", got)
	}
}
