// Command bench measures cached side by side with Varnish and nginx, and prints
// the results as Markdown. docs/performance.md describes the method.
//
// It needs Linux, two cores, bin/cached, bin/nats-server, and varnishd,
// varnish-modules, nginx, wrk, h2load and openssl from Debian. Every server runs on loopback, and
// except in the cluster suite on core 0; the load and the origin run on core 1.
// The disk that it measures is the one under $TMPDIR.
//
// No figure can be trusted after an error, so the first one ends the run: see [fail].
package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/pflag"
)

// bench is one run: its settings, and the origin that every server fetches from.
type bench struct {
	origin *origin

	cached, nats string
	// varnishes starts with the one on the PATH, which alone has varnish-modules.
	varnishes []product
	// baselines are other builds of cached.
	baselines []product
	work      *regexp.Regexp

	sizes    []int
	rounds   int
	duration time.Duration
	sustain  time.Duration
	plots    string
}

var suites = []struct {
	name string
	run  func(*bench)
}{
	{"requests", (*bench).requests},
	{"http2", (*bench).http2},
	{"load", (*bench).vclLoad},
	{"bans", (*bench).bans},
	{"shapes", (*bench).shapes},
	{"drain", (*bench).drain},
	{"add", (*bench).addBans},
	{"purge", (*bench).tagPurges},
	{"sustain", (*bench).sustained},
	{"memory", (*bench).memory},
	{"ratio", (*bench).hitRatio},
	{"latency", (*bench).latency},
	{"scale", (*bench).scale},
	{"disk", (*bench).disk},
	{"cold", (*bench).coldObjects},
	{"overhead", (*bench).memoryHits},
	{"upgrade", (*bench).upgrades},
	{"cluster", (*bench).cluster},
	{"api", (*bench).api},
}

// scratch is the directory that holds all files of the run.
var scratch string

func main() {
	if len(os.Args) == 4 && os.Args[1] == bareCommand {
		serveBare(os.Args[2], os.Args[3])
		return
	}
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	b := new(bench)
	only := pflag.StringSlice("only", names, "the suites to run")
	pflag.StringVar(&b.cached, "cached", "bin/cached", "the daemon to measure")
	varnishds := pflag.StringArray("varnishd", nil, "a `path` of another varnishd, to measure beside the one on the PATH")
	baselines := pflag.StringArray("baseline", nil, "a `path` of another build of cached, for the requests suite")
	work := pflag.String("work", "", "a `pattern` for the rows of the requests suite, or the parts of the disk suite, to run")
	pflag.StringVar(&b.nats, "nats-server", "bin/nats-server", "the server for the cluster suite")
	pflag.IntSliceVar(&b.sizes, "objects", []int{100_000, 1_000_000}, "cache sizes for the invalidation and disk suites")
	pflag.IntVar(&b.rounds, "rounds", 5, "interleaved rounds, of which the median counts")
	pflag.DurationVar(&b.duration, "duration", 2*time.Second, "length of one wrk round")
	pflag.DurationVar(&b.sustain, "sustain", 10*time.Minute, "length of the sustain suite")
	pflag.StringVar(&b.plots, "plots", "", "directory to write plots to")
	pflag.Parse()
	for _, name := range *only {
		if !slices.Contains(names, name) {
			fail(fmt.Errorf("no suite %q; there are %s", name, strings.Join(names, ", ")))
		}
	}

	b.work = must(regexp.Compile(*work))
	for _, path := range append([]string{"varnishd"}, *varnishds...) {
		b.varnishes = append(b.varnishes, varnishAt(path))
	}
	for _, path := range *baselines {
		b.baselines = append(b.baselines, product{kindCached, path, path})
	}

	pinSelf(loadCore)
	scratch = must(os.MkdirTemp("", "bench"))
	defer cleanUp()
	check(os.Chmod(scratch, 0o755)) // nginx's workers do not run as root.
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		fail(errors.New("interrupted"))
	}()

	b.origin = startOrigin()
	for _, s := range suites {
		if slices.Contains(*only, s.name) {
			s.run(b)
		}
	}
}

// cleanUp ends every process that the run has started, and removes its files.
func cleanUp() {
	for _, child := range family(os.Getpid())[1:] {
		killFamily(child)
	}
	os.RemoveAll(scratch)
}

var failing sync.Mutex

// fail ends the run, from any goroutine. Only the first error is shown, because
// the end of the servers causes others.
func fail(err error) {
	failing.Lock()
	fmt.Fprintln(os.Stderr, "bench:", err)
	cleanUp()
	os.Exit(1)
}

func check(err error) {
	if err != nil {
		fail(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// parallel runs do for each number below workers, all at once.
func parallel(workers int, do func(worker int)) {
	var running sync.WaitGroup
	for w := range workers {
		running.Go(func() { do(w) })
	}
	running.Wait()
}

// timed returns how long do takes.
func timed(do func()) time.Duration {
	began := time.Now()
	do()
	return time.Since(began)
}
