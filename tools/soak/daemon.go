package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"cached/internal/test/rig"
)

// daemon is the cached under test.
type daemon struct{ *rig.Daemon }

func startDaemon(ctx context.Context, s settings, dir, vcl string) (daemon, error) {
	vclPath := filepath.Join(dir, "soak.vcl")
	if err := os.WriteFile(vclPath, []byte(vcl), 0o600); err != nil {
		return daemon{}, err
	}
	flags := []string{
		"-f", vclPath, "-s", "malloc," + s.memory, "--log-level", "warn",
		"-l", "1M", // a larger log would look like growth until it had wrapped
		// By default a page goes on after an include that broke off, as in Varnish.
		"-p", "feature=+http2,+esi_include_onerror",
		"-p", "ban_lurker_age=5",
		// The clients close idle connections first, so no request races with a close.
		"-p", "timeout_idle=600",
	}
	for _, timeout := range []string{"connect_timeout", "first_byte_timeout", "between_bytes_timeout"} {
		flags = append(flags, "-p", fmt.Sprintf("%s=%.3f", timeout, s.originTimeout.Seconds()))
	}
	if s.disk != "none" {
		flags = append(flags, "-s", "disk,"+filepath.Join(dir, "disk")+","+s.disk)
	}
	d, err := rig.NewDaemon(s.cached, dir, flags...)
	if err != nil {
		return daemon{}, err
	}
	return daemon{d}, d.Serve(ctx)
}

// sample reads the metrics. It is an error if the daemon has panicked, which a
// client that retries would not notice.
func (d daemon) sample(ctx context.Context) (sample, error) {
	if report, err := d.Run(ctx, "panic.show"); err == nil {
		_, _ = d.Run(ctx, "panic.clear") // at worst, the panic is reported twice
		return nil, fmt.Errorf("the daemon panicked: %s", report)
	}
	metrics, err := d.Monitor("/metrics")
	if err != nil {
		return nil, err
	}
	s, err := parseSample(string(metrics))
	if err == nil {
		s["process_open_fds"] -= min(d.openBodyFiles(s), keptBodyFiles)
	}
	return s, err
}

// keptBodyFiles is how many of its files the disk store keeps open on purpose.
const keptBodyFiles = 64

// openBodyFiles leaves out files that were removed, since to hold those is a leak.
func (d daemon) openBodyFiles(s sample) (n float64) {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", d.Pid())) // The pattern is sound.
	if len(descriptors) == 0 {
		return s["cached_disk_g_files"] // Without /proc, any of them may be.
	}
	for _, descriptor := range descriptors {
		if path, _ := os.Readlink(descriptor); strings.HasSuffix(path, ".bodies") {
			n++
		}
	}
	return n
}

func parseSample(metrics string) (sample, error) {
	s := make(sample)
	for line := range strings.SplitSeq(metrics, "\n") {
		nameEnd := strings.IndexAny(line, "{ ")
		value, err := strconv.ParseFloat(line[strings.LastIndexByte(line, ' ')+1:], 64)
		if nameEnd > 0 && line[0] != '#' && err == nil {
			s[line[:nameEnd]] += value
		}
	}
	for _, g := range gauges {
		if _, ok := s[g.metric]; !ok {
			return nil, fmt.Errorf("the daemon has no metric %s", g.metric)
		}
	}
	return s, nil
}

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
