//go:build !race

package vcl

import "testing"

// The race detector makes sync.Pool drop what it is given, so this runs without it.
func TestHitDoesNotAllocate(t *testing.T) {
	for name, text := range map[string]string{"builtin": preamble, "shop": readFile(t, "testdata/shop.vcl")} {
		r := load(t, text)
		expect(t, name, testing.AllocsPerRun(100, r.hit("Host: Shop.Example", "Cookie: a=b", "Cookie: segment=7")), 0)
		expect(t, "failure", r.ctx.TakeFailure(), "")
	}
}
