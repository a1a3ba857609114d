//go:build compat

// Package compat_test holds the built cached and cacheadm against the programs
// that they replace or must work with: Varnish 7.1 as the judge of bans, VCL and
// the log; Varnish's tools; and ordinary web servers and clients.
//
// Every test starts its own processes on loopback ports that the kernel picks,
// and waits for conditions, never for a fixed time. Generated cases depend only
// on the seed, so others can be tried with
//
//	go test -tags compat ./internal/test/compat -seed 2
package compat_test

import (
	"bytes"
	"context"
	"flag"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"cached/internal/test/watch"
)

var seed = flag.Uint64("seed", 1, "the seed of generated bans and expressions")

// installed returns the path of one of Debian's programs.
func installed(t *testing.T, name string) string {
	t.Helper()
	for _, dir := range []string{"", "/usr/sbin", "/usr/share/varnish"} {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path
		}
	}
	debian := name
	switch {
	case strings.HasPrefix(name, "varnish"):
		debian = "varnish"
	case name == "nginx":
		debian = "nginx-light"
	case name == "h2load":
		debian = "nghttp2-client"
	}
	t.Fatalf("%s is missing: install Debian's %s package", name, debian)
	return ""
}

// command prepares a process that ends with the test at the latest. The program
// is a path, or the name of an installed one.
func command(t *testing.T, program string, args ...string) *exec.Cmd {
	t.Helper()
	if !filepath.IsAbs(program) {
		program = installed(t, program)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*watch.Patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 20 * time.Second
	return cmd
}

// output runs a command that must succeed, and returns its standard output.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return string(out)
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	return output(t, command(t, program, args...))
}

// A process runs beside a test, and collects all that it prints.
type process struct {
	pid  int
	done chan struct{}
	watch.Transcript
}

func background(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout, cmd.Stderr = p, p
	}
	check(t, cmd.Start())
	p.pid = cmd.Process.Pid
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // the test's end stops it with a signal
	}()
	t.Cleanup(func() {
		<-p.done
		if text := p.String(); t.Failed() && text != "" {
			t.Logf("%s printed:\n%s", cmd, text[max(0, len(text)-600):])
		}
	})
	return p
}

// await waits for a condition, for as long as the process lives.
func (p *process) await(t *testing.T, what string, condition func() bool) {
	t.Helper()
	watch.Until(t, what, func() bool {
		t.Helper()
		select {
		case <-p.done:
			t.Fatalf("the process ended before %s", what)
		default:
		}
		return condition()
	})
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantLines checks that each pattern matches some whole line of text.
func wantLines(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(`(?m)^(?:` + pattern + `)\r?$`).MatchString(text) {
			t.Errorf("no line matches %#q in:\n%s", pattern, text)
		}
	}
}

// openDir is like t.TempDir, but a process that has given up root can enter it.
func openDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "compat")
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	check(t, os.Chmod(dir, 0o755))
	return dir
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// dice make the choices of a generator.
type dice struct{ *rand.Rand }

// newDice returns one of the seed's independent streams.
func newDice(stream int) dice { return dice{rand.New(rand.NewPCG(*seed, uint64(stream)))} }

func (d dice) pick(choices ...string) string { return choices[d.IntN(len(choices))] }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// several returns between one and most results of next.
func (d dice) several(most int, next func() string) []string {
	results := make([]string, 1+d.IntN(most))
	for i := range results {
		results[i] = next()
	}
	return results
}
