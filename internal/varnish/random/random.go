// Package random is the source of chance behind VCL: directors and std.random.
//
// It is unpredictable and takes no lock until it is seeded. From then on it
// repeats the sequence that Varnish gives for the same seed, so that a test
// written for one holds for the other.
package random

import (
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
)

// The seeded generator is BSD's random(3), an additive lagged Fibonacci
// generator: x[n] = x[n-longLag] + x[n-shortLag].
const (
	longLag  = 31
	shortLag = 3
)

// Source gives random numbers. The zero value is ready, and safe for
// concurrent use.
type Source struct {
	seeded atomic.Bool

	mu    sync.Mutex
	terms [longLag]uint32 // a ring of the latest terms
	next  int             // where x[n-shortLag] is
}

// Seed makes the numbers from now on repeatable.
func (s *Source) Seed(seed uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The first terms come from Park and Miller's minimal standard generator,
	// shifted by one so that zero is a usable seed.
	const multiplier, modulus = 16807, math.MaxInt32
	s.terms[0], s.next = seed, 0
	for i := 1; i < longLag; i++ {
		previous := uint64(s.terms[i-1])%(modulus-1) + 1
		s.terms[i] = uint32(previous*multiplier%modulus - 1)
	}
	for range 10 * longLag {
		s.step()
	}
	s.seeded.Store(true)
}

func (s *Source) step() uint32 {
	term := &s.terms[(s.next+shortLag)%longLag]
	*term += s.terms[s.next]
	s.next = (s.next + 1) % longLag
	return *term >> 1
}

// Coarse returns a number in [0, 1) with 31 random bits.
func (s *Source) Coarse() float64 {
	if !s.seeded.Load() {
		return math.Ldexp(float64(rand.Int32()), -31)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return math.Ldexp(float64(s.step()), -31)
}

// Float64 returns a number in [0, 1) with full precision, from two draws.
func (s *Source) Float64() float64 {
	return min(s.Coarse()+math.Ldexp(s.Coarse(), -31), math.Nextafter(1, 0))
}
