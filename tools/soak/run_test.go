package main

import (
	"context"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"cached/internal/test/rig"
)

// TestLongRunSoak runs until there has been some of everything, however long this
// machine takes for that.
func TestLongRunSoak(t *testing.T) {
	cached, scratch := rig.Shipped.Path(t, "cached"), t.TempDir()
	t.Setenv("TMPDIR", scratch)
	s, err := parseFlags([]string{
		"--cached", cached, "--seed=1", "--rate=400", "--duration=5m", "--warm-up=5m", "--memory=4M",
		"--origin-timeout=2m", "--answer-within=2m",
	}, io.Discard)
	if err != nil {
		t.Fatal(err)
	}

	var out strings.Builder
	w := newWorld(s, &out)
	wanted := map[string]int{"requests": 1000, "invalidations": 40, "faults": 5, "reloads": 3}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		for topic, count := range wanted {
			for w.tally.total(topic) < count && ctx.Err() == nil {
				time.Sleep(50 * time.Millisecond)
			}
		}
		w.tally.finish()
	}()
	if err := w.run(ctx); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	for topic, count := range wanted {
		if got := w.tally.total(topic); got < count {
			t.Errorf("only %d %s", got, topic)
		}
	}
	if text := out.String(); !strings.HasSuffix(text, "PASSED\n") || !strings.Contains(text, "hits: ") || strings.Contains(text, "hits: 0") {
		t.Errorf("summary:\n%s", text)
	}
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestBadFlags(t *testing.T) {
	for _, args := range []string{"--rate=0", "--rate=NaN", "--duration=0", "--warm-up=-1s", "--origin-timeout=0", "--answer-within=0", "extra"} {
		if _, err := parseFlags([]string{args}, io.Discard); err == nil {
			t.Errorf("%s was accepted", args)
		}
	}
}
