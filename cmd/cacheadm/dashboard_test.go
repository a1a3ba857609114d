package main

import (
	"math"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func TestDashboard(t *testing.T) {
	at := func(seconds int, hits, passes float64) sample {
		return sample{time.Date(2030, 1, 1, 12, 0, seconds, 0, time.UTC), map[string]float64{
			"MAIN.resp_hit": hits, "MAIN.resp_pass": passes, "MAIN.resp_5xx": passes / 2, "MAIN.client_req": hits + passes, "SMA.s0.g_bytes": 2048,
		}}
	}
	view := newDashboard(at(0, 1000, 1000))
	for _, step := range []struct {
		next sample
		want string
	}{
		{at(2, 1090, 1010), "12:00:02  hit rate 90.0%  misses 0.0%  passes 10.0%  errors 5.0%  requests/s 50  fetches/s 0  memory 2.0 KiB"},
		{at(4, 1090, 1010), "12:00:04  hit rate -  misses -  passes -  errors -  requests/s 0  "},
		{at(6, 1, 4), "12:00:06  hit rate 20.0%  misses 0.0%  passes 80.0%  errors 40.0%  requests/s 2.5  "}, // after a restart
	} {
		view.add(step.next)
		if got := view.summary(); !strings.HasPrefix(got, step.want) {
			t.Errorf("got %q, want %q", got, step.want)
		}
	}

	for i := range 2 * maxPoints {
		view.add(at(7+i, 0, 0))
	}
	for width, want := range map[int]int{0: 24, 60: 60, 1000: 24 + maxPoints} {
		if got := utf8.RuneCountInString(view.lines("address", width)[2]); got != want {
			t.Errorf("a row for width %d has %d columns, want %d", width, got, want)
		}
	}
}

func TestSparkline(t *testing.T) {
	points := []float64{0, 10, math.NaN(), 40, 70}
	for ceiling, want := range map[float64]string{0: "▁▂ ▅█", 140: "▁▂ ▃▅"} {
		if got := sparkline(points, ceiling); got != want {
			t.Errorf("ceiling %v: got %q, want %q", ceiling, got, want)
		}
	}
}

func TestHeadingSaysWhenTheCacheIsStopped(t *testing.T) {
	for want, counters := range map[string]map[string]float64{
		"address   up 7s":   {"MAIN.uptime": 7, "SMA.Transient.g_bytes": 0},
		"address   stopped": {"MAIN.uptime": 0},
	} {
		if got := newDashboard(sample{counters: counters}).lines("address", 80)[0]; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
