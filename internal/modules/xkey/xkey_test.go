package xkey_test

import (
	"testing"

	"cached/cache"
	"cached/internal/test/vmodtest"
)

func TestPurge(t *testing.T) {
	x := vmodtest.New(t, "xkey")
	x.Store("/both", "a b")
	x.Store("/b", "c,b")
	x.Store("/longer", "ab")
	x.Expect("", map[string]string{`xkey.purge(req.http.missing)`: "0", `xkey.purge(" , ")`: "0", `xkey.purge("A")`: "0"})
	x.Expect("", map[string]string{`xkey.purge("a, b")`: "2"})
	x.ExpectOutcomes(map[string]cache.Outcome{"/both": cache.Miss, "/b": cache.Miss, "/longer": cache.Hit})
}

func TestSoftPurgeCountsOnlyFreshObjects(t *testing.T) {
	x := vmodtest.New(t, "xkey")
	x.Store("/", "a")
	x.Expect("", map[string]string{`xkey.softpurge("a")`: "1"})
	x.Expect("", map[string]string{`xkey.softpurge(keys = "a")`: "0"})
	x.ExpectOutcomes(map[string]cache.Outcome{"/": cache.Grace})
}
