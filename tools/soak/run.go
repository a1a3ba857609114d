package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"cached/internal/base/wake"
)

const (
	visitorCount  = 32
	operatorCount = 3
	// requestsPerChange sets the rate of invalidations by that of requests.
	requestsPerChange = 20

	// errorTTL is how long the cache keeps an error that several requests waited for.
	errorTTL = time.Second

	reloadInterval   = 2 * time.Second
	sampleInterval   = 2 * time.Second
	progressInterval = 30 * time.Second
)

// Each actor draws from a stream of its own.
const (
	streamSite uint64 = iota << 32
	streamVisitors
	streamOperators
	streamOrigin
)

// world is what every actor shares.
type world struct {
	settings
	site    *site
	history *history
	tally   *tally
}

func newWorld(s settings, out io.Writer) *world {
	w := &world{settings: s, history: &history{faultWindow: errorTTL + s.originTimeout}, tally: newTally(out)}
	w.site = newSite(w.random(streamSite))
	return w
}

func (w *world) random(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(w.seed, stream)) }

// deadline is longer than any request may take, even one that waits behind
// several fetches that hang.
func (w *world) deadline() time.Duration { return time.Minute + 5*w.originTimeout }

// run is a whole soak. Its error wraps the violations, if there were any.
func (w *world) run(ctx context.Context) error {
	s, out := w.settings, w.tally.out
	defer context.AfterFunc(ctx, w.tally.finish)()
	fmt.Fprintf(out, "Soaking %s for %v: --seed %d --rate %g --memory %s --disk %s\n", s.cached, s.duration, s.seed, s.rate, s.memory, s.disk)

	dir, err := os.MkdirTemp("", "soak")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	origin, stopOrigin := startOrigin(w)
	defer stopOrigin()
	d, err := startDaemon(ctx, s, dir, w.vcl(origin.server.Listener.Addr().String(), 0))
	if err != nil {
		return err
	}
	o := &operator{world: w, daemon: d, origin: origin, client: newClient(w, d.Address)}

	first, err := d.sample(ctx)
	if err != nil {
		return errors.Join(err, d.Stop())
	}
	defer time.AfterFunc(s.duration, w.tally.finish).Stop()
	samples := o.work(w.tally.finished)
	o.client.close()
	stopOrigin()
	last := o.awaitRest(ctx, first)
	if err := d.Stop(); err != nil {
		w.tally.violation(err)
	}
	w.judgeAndSummarize(samples, first, last)

	switch violations := w.tally.violations; {
	case len(violations) > 0:
		fmt.Fprintf(out, "\nThe end of the daemon's log:\n%s", d.LogTail())
		return fmt.Errorf("FAILED with --seed %d; %w", s.seed, violationsError(violations))
	case ctx.Err() != nil:
		return errors.New("interrupted, with no violation so far")
	}
	fmt.Fprintln(out, "PASSED")
	return nil
}

// violationsError is brief, because each violation was printed when it happened.
type violationsError []error

func (e violationsError) Error() string   { return fmt.Sprintf("violations: %d", len(e)) }
func (e violationsError) Unwrap() []error { return e }

// work runs every actor until the context ends, and returns the samples taken
// after the warm-up.
func (o *operator) work(ctx context.Context) []sample {
	var actors sync.WaitGroup
	defer actors.Wait()
	paced := func(count int, stream uint64, perSecond float64, act func(*rand.Rand)) {
		limiter := rate.NewLimiter(rate.Limit(perSecond), count)
		for i := range uint64(count) {
			actors.Go(func() {
				for random := o.random(stream + i); limiter.Wait(ctx) == nil; {
					act(random)
				}
			})
		}
	}
	paced(visitorCount, streamVisitors, o.rate, func(random *rand.Rand) { o.client.visit(ctx, random, o.site.popular(random)) })
	paced(operatorCount, streamOperators, o.rate/requestsPerChange, func(random *rand.Rand) { o.changePage(ctx, random) })
	actors.Go(func() {
		for generation := 1; wake.Sleep(ctx, reloadInterval); generation++ {
			o.reload(ctx, generation)
		}
	})
	return o.watch(ctx)
}

func (o *operator) watch(ctx context.Context) (samples []sample) {
	start := time.Now()
	for reported := start; wake.Sleep(ctx, sampleInterval); {
		s, err := o.daemon.sample(ctx)
		if err != nil {
			o.report(ctx, err)
			continue
		}
		if time.Since(start) >= o.warmUp {
			samples = append(samples, s)
		}
		if time.Since(reported) >= progressInterval {
			reported = reported.Add(progressInterval)
			var line strings.Builder
			for _, topic := range []string{"requests", "invalidations", "faults"} {
				fmt.Fprintf(&line, "%d %s, ", o.tally.total(topic), topic)
			}
			for _, g := range gauges {
				fmt.Fprintf(&line, "%.0f %s, ", g.in(s), g.name)
			}
			o.tally.progress(strings.TrimSuffix(line.String(), ", "))
		}
	}
	return samples
}

// awaitRest waits for the daemon to release the goroutines and descriptors that the
// traffic needed, and returns its last sample.
func (o *operator) awaitRest(ctx context.Context, first sample) sample {
	// Idle connections to the origin would stay for a minute.
	if _, err := o.daemon.Run(ctx, "param.set", "backend_idle_timeout", "1"); err != nil {
		o.report(ctx, err)
	}
	for start := time.Now(); ; wake.Sleep(ctx, 100*time.Millisecond) {
		last, err := o.daemon.sample(ctx)
		if err != nil {
			o.report(ctx, err)
			return nil
		}
		err = checkRest(first, last)
		if err == nil {
			return last
		}
		if time.Since(start) > o.deadline() {
			o.tally.violation(err)
			return last
		}
	}
}

// judgeAndSummarize judges growth, and prints the summary.
func (w *world) judgeAndSummarize(samples []sample, first, last sample) {
	t, judged := w.tally, len(samples) >= minSamples
	if judged {
		if err := checkGrowth(samples); err != nil {
			t.violation(err)
		}
	}
	fmt.Fprintln(t.out)
	for _, topic := range []string{"requests", "protocols", "answers", "fetches", "faults", "invalidations", "reloads"} {
		t.summarize(topic)
	}
	if last == nil {
		return
	}
	var counters []string
	for _, c := range reportedCounters {
		if value, ok := last[c.metric]; ok {
			counters = append(counters, fmt.Sprintf("%s: %.0f", c.name, value))
		}
	}
	t.row("cache", strings.Join(counters, ", "))
	for _, g := range gauges {
		trend := "too few samples after the warm-up to judge growth"
		if judged {
			early, late := g.trend(samples)
			trend = fmt.Sprintf("%.0f after the warm-up, %.0f towards the end", early, late)
		}
		t.row(g.name, fmt.Sprintf("%.0f at the start, %s, %.0f at rest", g.in(first), trend, g.in(last)))
	}
}

var reportedCounters = []struct{ name, metric string }{
	{"hits", "cached_cache_hit_total"},
	{"of them stale", "cached_cache_hit_grace_total"},
	{"misses", "cached_cache_miss_total"},
	{"waits for another's fetch", "cached_busy_sleep_total"},
	{"evictions", "cached_n_lru_nuked_total"},
	{"bodies read from disk", "cached_disk_c_reads_total"},
	{"CPU seconds", "process_cpu_seconds_total"},
}
