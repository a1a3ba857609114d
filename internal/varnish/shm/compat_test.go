//go:build compat

package shm

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/test/watch"
)

func command(t *testing.T, name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), watch.Patience)
	t.Cleanup(cancel)
	return exec.CommandContext(ctx, name, args...)
}

func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	output, err := command(t, name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, output)
	}
	return string(output)
}

type stockCounter struct {
	Description, Flag, Format string
	Value                     uint64
}

func varnishstat(t *testing.T, dir string) map[string]stockCounter {
	t.Helper()
	var report struct{ Counters map[string]stockCounter }
	must(t, json.Unmarshal([]byte(run(t, "varnishstat", "-n", dir, "-j")), &report))
	return report.Counters
}

// follow starts varnishlog, and returns its lines, split into words, once it has attached.
func follow(t *testing.T, d *Dir) <-chan []string {
	cmd := command(t, "varnishlog", "-n", d.Path(), "-g", "raw")
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	cmd.Stderr = cmd.Stdout
	must(t, cmd.Start())
	lines := make(chan []string, 1<<16)
	go func() {
		defer close(lines)
		for scanner := bufio.NewScanner(stdout); scanner.Scan(); {
			lines <- strings.Fields(scanner.Text())
		}
	}()
	t.Cleanup(func() { _ = cmd.Wait() }) // killed by its context
	awaitEcho(t, d, lines, "attached")
	return lines
}

// awaitEcho logs a word until varnishlog prints it.
func awaitEcho(t *testing.T, d *Dir, lines <-chan []string, word string) {
	t.Helper()
	log := newLog(d)
	watch.Until(t, "varnishlog to print "+word, func() bool {
		log.Write(0, txlog.CLI, word)
		for len(lines) > 0 {
			if slices.Contains(<-lines, word) {
				return true
			}
		}
		return false
	})
}

func TestCompatVarnishstat(t *testing.T) {
	d, registry := startDir(t)
	registry.Shard().Add(stats.SRespBodybytes, 1<<40)
	backend := registry.AddGroup(stats.VBE, "boot.web")
	backend.Set(stats.VBEHappy, 5)
	d.Publish()
	counters := varnishstat(t, d.Path())
	for name, want := range map[string]stockCounter{
		"MGT.child_start":       {"Times the cache was started", "c", "i", 1},
		"MAIN.s_resp_bodybytes": {"Bytes of response bodies to clients", "c", "B", 1 << 40},
		"MAIN.threads":          {"Worker threads (always 0 in cached)", "g", "i", 0},
		"VBE.boot.web.happy":    {"Results of the last 64 probes, newest in the lowest bit", "b", "b", 5},
	} {
		if got := counters[name]; got != want {
			t.Errorf("%s is %+v, want %+v", name, got, want)
		}
	}

	backend.Remove()
	d.Publish()
	if _, listed := varnishstat(t, d.Path())["VBE.boot.web.happy"]; listed {
		t.Error("a removed backend is still listed")
	}
	d.Stop(false)
	if got := run(t, "varnishstat", "-n", d.Path(), "-1"); strings.Contains(got, "MAIN.") || !strings.Contains(got, "MGT.") {
		t.Errorf("with the cache stopped:\n%s", got)
	}
}

func TestCompatExporter(t *testing.T) {
	d, registry := startDir(t)
	registry.AddGroup(stats.SMA, "s0")
	registry.AddGroup(stats.VBE, "boot.web")
	d.Publish()
	got := run(t, "prometheus-varnish-exporter", "-test", "-n", d.Path())
	for _, metric := range []string{"varnish_main_cache_hit", "varnish_sma_g_bytes", "varnish_backend_up"} {
		if !strings.Contains(got, metric) {
			t.Errorf("no %s in:\n%s", metric, got)
		}
	}
}

func TestCompatVarnishlogFollowsManyWraps(t *testing.T) {
	const total = 30000
	d, registry := startDir(t)
	lines := follow(t, d)
	window := make(chan struct{}, 300)
	writeConcurrently(t, d, total, window)

	for payloads, ended := 0, 0; payloads < total || ended < total; {
		words := <-lines
		if len(words) < 3 {
			t.Fatalf("after %d transactions, varnishlog printed %q", ended, words)
		}
		xid, _ := strconv.Atoi(words[0])
		switch record := strings.Join(words[1:], " "); record {
		case "CLI - attached", "Begin c req 0 rxreq":
		case "VCL_Log c " + payload(uint32(xid)):
			payloads++
		case "End c":
			ended++
			<-window
		default:
			t.Fatalf("malformed record %q", words)
		}
	}
	if wraps := registry.Value(stats.SHMCycles); wraps < 25 {
		t.Errorf("the log wrapped only %d times", wraps)
	}
	const last = total + 1
	writeTransaction(newLog(d), new(txlog.Buffer), last)
	if got := run(t, "varnishlog", "-n", d.Path(), "-d", "-q", fmt.Sprintf("vxid == %d", last)); !strings.Contains(got, payload(last)) {
		t.Errorf("varnishlog -d lacks the last transaction:\n%s", got)
	}
}

func TestCompatVarnishlogSurvivesRestartsAndNewIndexes(t *testing.T) {
	d, registry := startDir(t)
	lines := follow(t, d)
	for i := range 100 {
		backend := registry.AddGroup(stats.VBE, fmt.Sprintf("vcl%d.web", i))
		d.Publish()
		backend.Remove()
	}
	awaitEcho(t, d, lines, "compacted")
	d.Stop(false)
	must(t, d.Start(minLogSize))
	awaitEcho(t, d, lines, "restarted")

	// A daemon that has given up root keeps the directory and replaces its files.
	must(t, os.MkdirAll(filepath.Join(d.Path(), childName, "cannot", "go"), 0o700))
	d.Stop(false)
	must(t, d.Start(minLogSize))
	awaitEcho(t, d, lines, "refilled")

	must(t, d.Close())
	d, _ = openDir(t, Config{Name: d.Path()})
	must(t, errors.Join(d.Announce(testArgs), d.Start(minLogSize)))
	awaitEcho(t, d, lines, "replaced")
}

func TestCompatTagNames(t *testing.T) {
	d, _ := startDir(t)
	var want []string
	for log, tag := newLog(d), txlog.Debug; tag <= txlog.VdpAcct; tag++ {
		log.Write(0, tag, "x")
		want = append(want, tag.String())
	}
	var got []string
	for line := range strings.Lines(run(t, "varnishlog", "-n", d.Path(), "-d", "-g", "raw")) {
		got = append(got, strings.Fields(line)[1])
	}
	if !slices.Equal(got, want) {
		t.Errorf("varnishlog prints %q\nwant %q", got, want)
	}
}

// A real Varnish is the judge of the counter table, of ReadArgs and of the lock.
func TestCompatBesideVarnishd(t *testing.T) {
	dir := t.TempDir()
	varnishd := command(t, "varnishd", "-F", "-j", "none", "-n", dir, "-i", "stock", "-l", "1m", "-s", "malloc,1m",
		"-a", "127.0.0.1:0", "-T", "127.0.0.1:0", "-b", filepath.Join(dir, "origin.sock"))
	varnishd.Cancel = func() error { return varnishd.Process.Signal(syscall.SIGTERM) }
	must(t, varnishd.Start())
	t.Cleanup(func() { _ = varnishd.Wait() })

	var stock map[string]stockCounter
	watch.Until(t, "varnishd to start", func() bool {
		if _, err := os.Stat(filepath.Join(dir, childName, indexName)); err != nil {
			return false
		}
		stock = varnishstat(t, dir)
		_, started := stock["VBE.boot.default.req"]
		return started
	})

	args, err := ReadArgs(dir)
	if err != nil || args.Identity != "stock" || len(args.Admin) != 1 || args.Secret != filepath.Join(dir, "_.secret") {
		t.Errorf("got %+v, %v", args, err)
	}
	if _, err := Open(Config{Name: dir}); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("pid=%d", varnishd.Process.Pid)) {
		t.Errorf("opening varnishd's directory gives %v", err)
	}

	d, registry := startDir(t)
	registry.AddGroup(stats.SMA, "s0")
	registry.AddGroup(stats.SMA, "Transient")
	registry.AddGroup(stats.VBE, "boot.default")
	d.Publish()
	ours := varnishstat(t, d.Path())
	for name, want := range stock {
		if strings.HasPrefix(name, "LCK.") || strings.HasPrefix(name, "MEMPOOL.") {
			continue
		}
		if got := ours[name]; got.Flag != want.Flag || got.Format != want.Format {
			t.Errorf("%s is %+v here and %+v in Varnish", name, got, want)
		}
	}
}
