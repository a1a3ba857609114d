package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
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
