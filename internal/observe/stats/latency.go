package stats

import (
	"sync/atomic"
	"time"
)

// A Handling is how a request was answered.
type Handling uint8

// The handlings.
const (
	HandlingHit Handling = iota
	HandlingMiss
	HandlingPass
	HandlingPipe
	HandlingSynth

	numHandlings
)

// Handlings lists every Handling.
func Handlings() []Handling {
	return []Handling{HandlingHit, HandlingMiss, HandlingPass, HandlingPipe, HandlingSynth}
}

func (h Handling) String() string {
	return [numHandlings]string{"hit", "miss", "pass", "pipe", "synth"}[h]
}

// bucketBounds reach from a hit on a small object to a backend's default timeout.
var bucketBounds = [...]time.Duration{
	50 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second,
	10 * time.Second, 30 * time.Second, time.Minute,
}

type histogram struct {
	// The sum is in microseconds: in nanoseconds, a thousand requests at a time
	// would overflow it within a year.
	microseconds atomic.Uint64
	counts       [len(bucketBounds) + 1]atomic.Uint64 // the last is unbounded
}

func (h *histogram) observe(d time.Duration) {
	// Hits end this search within a step or two, sooner than bisection would.
	i := 0
	for i < len(bucketBounds) && d > bucketBounds[i] {
		i++
	}
	h.counts[i].Add(1)
	h.microseconds.Add(uint64((max(d, 0) + time.Microsecond/2) / time.Microsecond))
}

func (h *histogram) reset() {
	h.microseconds.Store(0)
	for i := range h.counts {
		h.counts[i].Store(0)
	}
}

// ObserveRequest records how long a client request took.
func (s *Shard) ObserveRequest(kind Handling, d time.Duration) { s.requests[kind].observe(d) }

// ObserveFetch records how long a fetch took.
func (s *Shard) ObserveFetch(d time.Duration) { s.fetches.observe(d) }

func (s *Shard) resetLatencies() {
	for i := range s.requests {
		s.requests[i].reset()
	}
	s.fetches.reset()
}

// A Latency is a reading of a histogram of durations.
type Latency struct {
	Count   uint64
	Seconds float64 // the sum of all durations
	// AtMost maps each bucket's bound, in seconds, to the number of durations
	// that did not exceed it.
	AtMost map[float64]uint64
}

// RequestLatency returns the durations of the requests answered in one way.
func (r *Registry) RequestLatency(kind Handling) Latency {
	return r.latency(func(s *Shard) *histogram { return &s.requests[kind] })
}

// FetchLatency returns the durations of fetches.
func (r *Registry) FetchLatency() Latency {
	return r.latency(func(s *Shard) *histogram { return &s.fetches })
}

func (r *Registry) latency(of func(*Shard) *histogram) Latency {
	l := Latency{AtMost: make(map[float64]uint64, len(bucketBounds))}
	var counts [len(bucketBounds) + 1]uint64
	for i := range r.shards {
		h := of(&r.shards[i])
		l.Seconds += float64(h.microseconds.Load()) / 1e6
		for bucket := range counts {
			counts[bucket] += h.counts[bucket].Load()
		}
	}
	for bucket, n := range counts {
		l.Count += n
		if bucket < len(bucketBounds) {
			l.AtMost[bucketBounds[bucket].Seconds()] = l.Count
		}
	}
	return l
}
