// Package heap tunes the Go runtime for a cache: it keeps the soft memory limit near the
// size of the stores, and hands garbage back to the system. Both affect the whole
// process, so only the program's Main and an upgrade use this package.
package heap

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	mebibyte = 1 << 20
	// baseAllowance covers the runtime, VCLs and an ordinary load of connections.
	baseAllowance = 20 * mebibyte
	// minHeadroom is the least room for garbage.
	minHeadroom = 4 * mebibyte
	// flushPause is the least time between two collections for flushes, which come in bursts.
	flushPause = 10 * time.Second
)

// Manage runs until ctx ends. The stores hold that many bytes when they are full.
//
// A signal on flushed says that the cache has been emptied. The runtime would keep
// that memory for minutes, because an empty cache allocates too little to prompt it.
func Manage(ctx context.Context, stores int64, flushed <-chan struct{}) {
	limits, trims := time.Tick(250*time.Millisecond), time.Tick(time.Second)
	var trim trimmer
	var lastFlush time.Time
	percent := 100
	for {
		setLimit(stores)
		percent = setPace(percent)
		flushes := flushed
		if time.Since(lastFlush) < flushPause {
			flushes = nil
		}
		select {
		case <-limits:
		case <-trims:
			due := trim.observe(read("/gc/heap/allocs:bytes"), read("/memory/classes/heap/objects:bytes"))
			if due {
				debug.FreeOSMemory()
			}
		case <-flushes:
			debug.FreeOSMemory()
			lastFlush = time.Now()
		case <-ctx.Done():
			return
		}
	}
}

// Return collects the garbage, and returns once the system has its memory.
func Return() { debug.FreeOSMemory() }

// read returns the sum of some of the runtime's metrics.
func read(names ...string) (sum uint64) {
	samples := make([]metrics.Sample, len(names))
	for i, name := range names {
		samples[i].Name = name
	}
	metrics.Read(samples)
	for _, sample := range samples {
		sum += sample.Value.Uint64()
	}
	return sum
}

// setLimit updates the runtime's memory limit, unless the operator has set one. Left
// alone, the collector would let a full cache grow to twice its size.
func setLimit(stores int64) {
	if os.Getenv("GOMEMLIMIT") == "" {
		needed := read("/gc/heap/live:bytes", "/memory/classes/heap/unused:bytes", "/memory/classes/heap/stacks:bytes", "/memory/classes/metadata/other:bytes")
		debug.SetMemoryLimit(memoryLimit(stores, int64(needed)))
	}
}

// memoryLimit returns the runtime's memory limit, given the size of the stores
// and the memory that a collection cannot free.
//
// As a rule that is the stores plus some room for garbage. But connections and
// VCLs have no bound that we know in advance, and a limit that cannot be met
// would have the collector run all the time, so it gives way to them.
func memoryLimit(stores, needed int64) int64 {
	return max(stores+stores/8+baseAllowance, needed+max(needed/20, minHeadroom))
}

// setPace returns the collector's new setting, given the old. The operator's own is kept.
func setPace(old int) int {
	percent := gcPercent(read("/gc/heap/live:bytes"))
	if percent != old && os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
	return percent
}

// gcPercent spaces out the collections of a small heap, as in a cache that mostly passes.
// Each has a fixed cost, and the memory limit still applies.
func gcPercent(live uint64) int {
	const garbage = 16 * mebibyte
	return 100 * int(min(max(garbage/(live+1), 1), 4))
}

// trimmer decides when to hand garbage back to the system. Hits allocate
// nothing, so what a burst of misses leaves behind would otherwise stay.
type trimmer struct {
	// The bytes ever allocated, as of the last reading and the last trim.
	previous, trimmed uint64
}

// observe is given a reading each second. It reports true when allocation has
// stopped after enough of it to make a collection worth its cost.
func (t *trimmer) observe(allocated, heap uint64) bool {
	quiet := allocated-t.previous < mebibyte/4
	t.previous = allocated
	if !quiet || allocated-t.trimmed < max(heap/8, 8*mebibyte) {
		return false
	}
	t.trimmed = allocated
	return true
}
