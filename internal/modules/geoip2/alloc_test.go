//go:build !race

package geoip2_test

import "testing"

// The race detector makes sync.Pool drop what it is given.
func TestNothingIsAllocated(t *testing.T) {
	open(t, database(t)).ExpectNoAllocations(`if (db.lookup("subdivisions/1/iso_code", "127.0.0.1") != "WBK") { return (fail); }`)
}
