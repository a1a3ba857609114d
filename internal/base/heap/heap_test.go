package heap

import "testing"

func TestGarbageIsTrimmedOnceAfterABurst(t *testing.T) {
	var trim trimmer
	for i, step := range []struct {
		allocated uint64 // MiB
		want      bool
	}{{2, false}, {2, false}, {100, false}, {200, false}, {200, true}, {200, false}, {210, false}, {210, false}} {
		if got := trim.observe(step.allocated*mebibyte, 160*mebibyte); got != step.want {
			t.Errorf("reading %d: due is %v", i, got)
		}
	}
}

func TestLimitGivesWayToWhatIsNeeded(t *testing.T) {
	for _, c := range []struct{ stores, needed, want int64 }{{800, 810, 920}, {10, 210, 220}} {
		if got := memoryLimit(c.stores*mebibyte, c.needed*mebibyte) / mebibyte; got != c.want {
			t.Errorf("%+v: got %d MiB", c, got)
		}
	}
}

func TestOnlySmallHeapsGetMoreRoom(t *testing.T) {
	for live, want := range map[uint64]int{0: 400, 3: 400, 7: 200, 16: 100, 5000: 100} {
		if got := gcPercent(live * mebibyte); got != want {
			t.Errorf("%d MiB: got %d%%, want %d%%", live, got, want)
		}
	}
}
