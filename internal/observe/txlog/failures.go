package txlog

import (
	"slices"
	"sync"
)

// maxFailures bounds the records of failed transactions that are kept apart, in bytes.
// A request and its fetch take about 3 KiB.
const maxFailures = 2 << 20

// failures keeps the latest records of failed transactions, which the rest of the
// traffic would soon push out of a sink.
type failures struct {
	mu      sync.Mutex
	batches []Batch // oldest first
	size    int
}

func (f *failures) add(b Batch) {
	b.Data = slices.Clone(b.Data)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.batches, f.size = append(f.batches, b), f.size+cap(b.Data)
	for f.size > maxFailures {
		f.size -= cap(f.batches[0].Data)
		f.batches[0], f.batches = Batch{}, f.batches[1:]
	}
}

// Failures returns the latest records of failed transactions, oldest first. Of a
// transaction that had filled a batch before it failed, the start is missing.
func (l *Log) Failures() []Batch {
	l.failures.mu.Lock()
	defer l.failures.mu.Unlock()
	return slices.Clone(l.failures.batches)
}

// FailuresSize returns the memory that those records take.
func (l *Log) FailuresSize() int64 {
	l.failures.mu.Lock()
	defer l.failures.mu.Unlock()
	return int64(l.failures.size)
}
