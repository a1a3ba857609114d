package random

import (
	"slices"
	"testing"
)

func quarters(s *Source, n int) (drawn []int) {
	for range n {
		drawn = append(drawn, int(4*s.Coarse()))
	}
	return drawn
}

func TestSeededSequenceIsVarnishs(t *testing.T) {
	// The turns that Varnish's random director gives four equal backends.
	want := []int{2, 3, 0, 0, 1, 1, 2, 3, 2, 2}
	var s Source
	for range 2 {
		s.Seed(1)
		if got := quarters(&s, len(want)); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}

func TestUnseededSourcesDiffer(t *testing.T) {
	if slices.Equal(quarters(new(Source), 64), quarters(new(Source), 64)) {
		t.Error("two sources gave the same numbers")
	}
	var s Source
	for range 1000 {
		if f := s.Float64(); f < 0 || f >= 1 {
			t.Fatalf("Float64 = %v", f)
		}
	}
}
