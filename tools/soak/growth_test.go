package main

import (
	"errors"
	"strings"
	"testing"
)

func level(g gauge, value float64) sample { return sample{g.metric: value * g.unit} }

func TestGrowth(t *testing.T) {
	for _, g := range gauges {
		for _, c := range []struct {
			name  string
			level func(i int) int
			want  error
		}{
			{"steady", func(i int) int { return 50 + i%7 }, nil},
			{"falling", func(i int) int { return 700 - i }, nil},
			{"a late burst", func(i int) int { return 50 + 1000*(i/550) }, nil},
			{"a slow leak under noise", func(i int) int { return 50 + i%7 + i/10 }, errGrowth},
			{"a step", func(i int) int { return 50 + 50*(i/300) }, errGrowth},
		} {
			var samples []sample
			for i := range 600 {
				samples = append(samples, level(g, float64(c.level(i))))
			}
			if err := checkGrowth(samples); !errors.Is(err, c.want) || err != nil && !strings.Contains(err.Error(), g.name) {
				t.Errorf("%s, %s: got %v, want %v", g.name, c.name, err, c.want)
			}
		}
	}
}

func TestRest(t *testing.T) {
	goroutines := gauges[0]
	for after, want := range map[float64]error{20: nil, 22: nil, 30: errGrowth} {
		if err := checkRest(level(goroutines, 20), level(goroutines, after)); !errors.Is(err, want) {
			t.Errorf("%v goroutines: got %v, want %v", after, err, want)
		}
	}
}

func TestMissingGaugeIsNotTakenForZero(t *testing.T) {
	if _, err := parseSample("# HELP go_goroutines 1\ngo_goroutines 12\n"); err == nil || !strings.Contains(err.Error(), "process_open_fds") {
		t.Errorf("got %v", err)
	}
}
