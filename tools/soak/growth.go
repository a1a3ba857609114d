package main

import (
	"errors"
	"fmt"
	"slices"
)

var errGrowth = errors.New("growth")

// A gauge is something that the daemon holds, and must not hold ever more of.
type gauge struct {
	name, metric string
	unit         float64
	// Its level may rise by slack, in units, and by a share of itself. Both allow
	// for the connections and garbage that come and go.
	slack, share float64
	// atRest is how far above its first level it may stay once every peer has
	// left, or 0 for any amount.
	atRest float64
}

const mebibyte = 1 << 20

var gauges = []gauge{
	{name: "goroutines", metric: "go_goroutines", unit: 1, slack: 30, atRest: 8},
	{name: "descriptors", metric: "process_open_fds", unit: 1, slack: 30, atRest: 8},
	{name: "heap MiB", metric: "go_memstats_heap_alloc_bytes", unit: mebibyte, slack: 2, share: 0.1},
	{name: "resident MiB", metric: "process_resident_memory_bytes", unit: mebibyte, slack: 4, share: 0.1},
}

// A sample is the daemon's metrics at one moment, summed over their labels.
type sample map[string]float64

func (g gauge) in(s sample) float64 { return s[g.metric] / g.unit }

// minSamples is the fewest from which a trend is read.
const minSamples = 15

// trend returns the gauge's lower quartile over the first and the last third of
// the samples. A leak moves that, while bursts and uncollected garbage do not.
func (g gauge) trend(samples []sample) (early, late float64) {
	quartile := func(samples []sample) float64 {
		levels := make([]float64, len(samples))
		for i, s := range samples {
			levels[i] = g.in(s)
		}
		slices.Sort(levels)
		return levels[len(levels)/4]
	}
	third := len(samples) / 3
	return quartile(samples[:third]), quartile(samples[len(samples)-third:])
}

// checkGrowth judges at least minSamples samples, all taken after the warm-up.
func checkGrowth(samples []sample) error {
	var grown []error
	for _, g := range gauges {
		if early, late := g.trend(samples); late > early*(1+g.share)+g.slack {
			grown = append(grown, fmt.Errorf("%w: %s rose from %.0f to %.0f", errGrowth, g.name, early, late))
		}
	}
	return errors.Join(grown...)
}

// checkRest compares a daemon that has no peers any more with one that had none
// yet. That shows a leak too slow for a trend.
func checkRest(before, after sample) error {
	var kept []error
	for _, g := range gauges {
		if g.atRest > 0 && g.in(after) > g.in(before)+g.atRest {
			kept = append(kept, fmt.Errorf("%w: %.0f %s at rest, and %.0f at the start", errGrowth, g.in(after), g.name, g.in(before)))
		}
	}
	return errors.Join(kept...)
}
