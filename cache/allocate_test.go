package cache

import "testing"

func TestRoundedIsWhatTheRuntimeAllocates(t *testing.T) {
	for n := 1; n <= maxInline; n += 37 {
		if got, want := rounded(n), cap(allocate(n)); got != want {
			t.Fatalf("%d bytes: rounded to %d, allocated %d", n, got, want)
		}
	}
}
