package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// maxViolations ends a run. More would say nothing new.
const maxViolations = 20

// tally counts what a run did, and owns its output.
type tally struct {
	mu         sync.Mutex
	out        io.Writer
	start      time.Time
	counts     map[string]map[string]int // by topic and name
	violations []error
	// finished ends when finish is called, and the traffic with it.
	finished context.Context
	finish   context.CancelFunc
}

func newTally(out io.Writer) *tally {
	t := &tally{out: out, start: time.Now(), counts: make(map[string]map[string]int)}
	t.finished, t.finish = context.WithCancel(context.Background())
	return t
}

func (t *tally) count(topic, name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts[topic] == nil {
		t.counts[topic] = make(map[string]int)
	}
	t.counts[topic][name]++
}

func (t *tally) total(topic string) (sum int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.counts[topic] {
		sum += n
	}
	return sum
}

func (t *tally) violation(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.violations) == maxViolations {
		return
	}
	fmt.Fprintf(t.out, "%s VIOLATION: %v\n", t.clock(), err)
	t.violations = append(t.violations, err)
	if len(t.violations) == maxViolations {
		t.finish()
	}
}

func (t *tally) progress(line string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fmt.Fprintf(t.out, "%s %s; %d violations\n", t.clock(), line, len(t.violations))
}

func (t *tally) clock() string {
	seconds := int(time.Since(t.start).Seconds())
	return fmt.Sprintf("%3d:%02d", seconds/60, seconds%60)
}

// summarize prints a topic's total and counts. Nothing may count any more.
func (t *tally) summarize(topic string) {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(t.counts[topic])) {
		parts = append(parts, fmt.Sprintf("%s: %d", name, t.counts[topic][name]))
	}
	t.row(topic, fmt.Sprintf("%d (%s)", t.total(topic), strings.Join(parts, ", ")))
}

func (t *tally) row(topic, text string) { fmt.Fprintf(t.out, "%-14s %s\n", topic, text) }
