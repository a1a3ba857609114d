package purge_test

import (
	"testing"

	"cached/cache"
	"cached/internal/test/vmodtest"
	"cached/internal/txn"
)

func TestPurge(t *testing.T) {
	for call, outcome := range map[string]cache.Outcome{
		`purge.hard()`:             cache.Miss,
		`purge.soft()`:             cache.Grace,
		`purge.soft(ttl = 10m)`:    cache.Hit,
		`purge.soft(0s, 0s, 0s)`:   cache.Miss,
		`purge.soft(grace = 0s)`:   cache.Miss,
		`purge.soft(grace = -10s)`: cache.Grace,
	} {
		t.Run(call, func(t *testing.T) {
			x := vmodtest.New(t, "purge")
			x.Store("/", "")
			x.Store("/other", "")
			x.Sub, x.Req.Hash = txn.SubMiss, vmodtest.Key("/")
			x.Expect("", map[string]string{call: "1"})
			x.ExpectOutcomes(map[string]cache.Outcome{"/": outcome, "/other": cache.Hit})
		})
	}
}

func TestPurgeNeedsALookup(t *testing.T) {
	const want = "fail: purge can only happen in vcl_hit{} or vcl_miss{}"
	vmodtest.New(t, "purge").Expect("", map[string]string{`purge.hard()`: want, `purge.soft()`: want})
}
