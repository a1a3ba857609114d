//go:build !race

package vcl

import "testing"

// The race detector makes sync.Pool drop what it is given, so this runs without it.
// No regsub matches here: package regexp allocates the positions of its groups.
func TestHitDoesNotAllocate(t *testing.T) {
	for name, text := range map[string]string{"builtin": preamble, "shop": readFile(t, "testdata/shop.vcl")} {
		r := load(t, text)
		expect(t, name, testing.AllocsPerRun(100, r.hit("/shoes.html?size=9", "Host: Shop.Example", "Cookie: a=b", "Cookie: c=d")), 0)
		expect(t, "failure", r.ctx.TakeFailure(), "")
	}
}
