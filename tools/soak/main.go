// Command soak runs cached for a long time under mixed traffic, invalidations,
// VCL reloads and origin faults. It fails on any response that the cache may not
// give, and on growth in goroutines, descriptors or memory.
//
// It is the origin, the clients and the operator at once, so it knows what each
// response may be:
//
//   - A body follows from its page, variant and version, which its head names.
//   - A page gets its next version before it is invalidated. Once that is
//     acknowledged, no new request may get an older one, or none after the grace
//     if the invalidation was soft. A forced refresh counts as a hard one.
//   - The origin records each fault before it causes it, and only a fault of the
//     same page at about the same time excuses an error, or a late answer.
//
// The seed fixes the site and each actor's choices, but not how they interleave.
// Everything listens on loopback. No lock is held while another is taken.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/pflag"
)

type settings struct {
	cached        string
	duration      time.Duration
	warmUp        time.Duration
	seed          uint64
	rate          float64
	memory, disk  string
	originTimeout time.Duration
	answerWithin  time.Duration
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	s, err := parseFlags(os.Args[1:], os.Stderr)
	if err == nil {
		err = newWorld(s, os.Stdout).run(ctx)
	}
	stop()
	if err != nil && !errors.Is(err, pflag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
}

func parseFlags(args []string, usage io.Writer) (settings, error) {
	var s settings
	flags := pflag.NewFlagSet("soak", pflag.ContinueOnError)
	flags.SetOutput(usage)
	flags.SortFlags = false
	flags.StringVar(&s.cached, "cached", "bin/cached", "the `program` to test")
	flags.DurationVar(&s.duration, "duration", 30*time.Minute, "how long the traffic lasts")
	flags.DurationVar(&s.warmUp, "warm-up", 0, "how long growth is allowed (default a quarter of the duration, at least 1m)")
	flags.Uint64Var(&s.seed, "seed", 0, "the seed of every choice (default random)")
	flags.Float64Var(&s.rate, "rate", 200, "requests a second, at most; invalidations follow it")
	flags.StringVar(&s.memory, "memory", "16M", "the `size` of the memory store")
	flags.StringVar(&s.disk, "disk", "32M", "the `size` of the disk store, or none")
	flags.DurationVar(&s.originTimeout, "origin-timeout", 4*time.Second, "how long the cache waits for the origin; raise it on a machine that stalls")
	flags.DurationVar(&s.answerWithin, "answer-within", 2*time.Second, "how long an answer may take while the origin is well; raise it on a machine that stalls")
	switch err := flags.Parse(args); {
	case err != nil:
		return s, err
	case flags.NArg() > 0:
		return s, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case s.duration <= 0, s.originTimeout <= 0, s.answerWithin <= 0, s.warmUp < 0:
		return s, errors.New("--duration, --warm-up, --origin-timeout and --answer-within must be positive")
	case !(1 <= s.rate && s.rate <= 1e6):
		return s, errors.New("--rate must be between 1 and 1000000")
	}
	if !flags.Changed("seed") {
		s.seed = uint64(rand.Uint32())
	}
	if !flags.Changed("warm-up") {
		s.warmUp = max(s.duration/4, time.Minute)
	}
	return s, nil
}
