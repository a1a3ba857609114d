// Command bench measures cached side by side with Varnish and nginx, and prints
// the results as Markdown. docs/performance.md describes the method.
//
// It needs Linux, two cores, bin/cached, bin/nats-server, and varnishd,
// varnish-modules, nginx and wrk from Debian. Every server runs on loopback, and
// except in the cluster suite on core 0; the load and the origin run on core 1.
// The disk that it measures is the one under $TMPDIR.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"
)

// bench is one run: its settings, and the origin that every server fetches from.
type bench struct {
	ctx    context.Context
	dir    string
	origin *origin

	cached, nats string
	sizes        []int
	rounds       int
	duration     time.Duration
	sustain      time.Duration
	plots        string
}

type suite struct {
	name string
	run  func(*bench) error
}

var suites = []suite{
	{"requests", (*bench).requests},
	{"load", (*bench).vclLoad},
	{"bans", (*bench).bans},
	{"drain", (*bench).drain},
	{"add", (*bench).addBans},
	{"purge", (*bench).tagPurges},
	{"sustain", (*bench).sustained},
	{"memory", (*bench).memory},
	{"ratio", (*bench).hitRatio},
	{"latency", (*bench).latency},
	{"scale", (*bench).scale},
	{"disk", (*bench).disk},
	{"overhead", (*bench).memoryHits},
	{"cluster", (*bench).cluster},
}

func main() {
	if len(os.Args) == 4 && os.Args[1] == bareCommand {
		serveBare(os.Args[2], os.Args[3])
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	b := new(bench)
	only := pflag.StringSlice("only", names, "the suites to run")
	pflag.StringVar(&b.cached, "cached", "bin/cached", "the daemon to measure")
	pflag.StringVar(&b.nats, "nats-server", "bin/nats-server", "the server for the cluster suite")
	pflag.IntSliceVar(&b.sizes, "objects", []int{100_000, 1_000_000}, "cache sizes for the invalidation and disk suites")
	pflag.IntVar(&b.rounds, "rounds", 5, "interleaved rounds, of which the median counts")
	pflag.DurationVar(&b.duration, "duration", 2*time.Second, "length of one wrk round")
	pflag.DurationVar(&b.sustain, "sustain", 10*time.Minute, "length of the sustain suite")
	pflag.StringVar(&b.plots, "plots", "", "directory to write plots to")
	pflag.Parse()
	for _, name := range *only {
		if !slices.Contains(names, name) {
			return fmt.Errorf("no suite %q; there are %s", name, strings.Join(names, ", "))
		}
	}

	var stop context.CancelFunc
	b.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := pinSelf(loadCore); err != nil {
		return err
	}
	var err error
	if b.dir, err = os.MkdirTemp("", "bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.dir)
	// nginx's workers do not run as root.
	if err := os.Chmod(b.dir, 0o755); err != nil {
		return err
	}
	if b.origin, err = startOrigin(); err != nil {
		return err
	}
	defer b.origin.listener.Close()

	for _, s := range suites {
		if slices.Contains(*only, s.name) {
			if err := s.run(b); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	return nil
}
