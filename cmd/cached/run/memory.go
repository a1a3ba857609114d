package run

import (
	"context"
	"log/slog"
	"os"
	"path"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"strings"
	"time"

	"cached/internal/engine"
	"cached/internal/param"
)

const (
	mebibyte = 1 << 20

	// Without -s the cache takes a quarter of the memory, within these bounds.
	minDefaultStore = 16 * mebibyte
	maxDefaultStore = 1024 * mebibyte

	// baseAllowance covers the runtime, VCLs and an ordinary load of connections.
	baseAllowance = 20 * mebibyte
)

func defaultStoreSize(memory int64) int64 {
	return min(max(memory/4/mebibyte*mebibyte, minDefaultStore), maxDefaultStore)
}

// availableMemory returns the machine's memory, or the tightest limit of a
// control group that holds the process.
func availableMemory() int64 {
	return tightestLimit(physicalMemory(), os.ReadFile)
}

func tightestLimit(limit int64, readFile func(string) ([]byte, error)) int64 {
	memberships, _ := readFile("/proc/self/cgroup") // absent where there are no control groups
	for line := range strings.Lines(string(memberships)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		var root, file string
		switch {
		case len(fields) < 3:
			continue
		case fields[1] == "":
			root, file = "/sys/fs/cgroup", "memory.max"
		case strings.Contains(fields[1], "memory"):
			root, file = "/sys/fs/cgroup/memory", "memory.limit_in_bytes"
		default:
			continue
		}
		// Every ancestor's limit applies, and a container sees its own at the root.
		for group := path.Join("/", fields[2]); ; group = path.Dir(group) {
			text, _ := readFile(path.Join(root, group, file))
			if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && n > 0 {
				limit = min(limit, n)
			}
			if group == "/" {
				break
			}
		}
	}
	return limit
}

// storeTotal returns how much memory the stores hold when they are full.
func storeTotal(stores []engine.Store, memory int64) int64 {
	ceiling := memory / 4 * 3
	var total int64
	for i, store := range stores {
		if isTransient := i == len(stores)-1; store.Size == 0 && !isTransient {
			return ceiling
		}
		if !store.OnDisk() {
			total += min(store.Size, ceiling)
		}
	}
	return total
}

// memoryLimit returns the runtime's memory limit, given the size of the stores
// and the memory that a collection cannot free.
//
// As a rule that is the stores plus some room for garbage. But connections and
// VCLs have no bound that we know in advance, and a limit that cannot be met
// would have the collector run all the time, so it gives way to them.
func memoryLimit(stores, needed int64) int64 {
	return max(stores+stores/8+baseAllowance, needed+max(needed/16, (needed-stores)/2))
}

// limitMemory keeps the runtime's memory limit up to date until ctx ends. Left
// alone, the collector would let a full cache grow to twice its size.
func limitMemory(ctx context.Context, stores int64) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/unused:bytes"},
		{Name: "/memory/classes/heap/stacks:bytes"},
		{Name: "/memory/classes/metadata/other:bytes"},
	}
	for tick := time.Tick(250 * time.Millisecond); ; {
		metrics.Read(samples)
		var needed int64
		for _, sample := range samples {
			needed += int64(sample.Value.Uint64())
		}
		debug.SetMemoryLimit(memoryLimit(stores, needed))
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
	}
}

// trimmer decides when to hand garbage back to the system. Hits allocate
// nothing, so what a burst of misses leaves behind would otherwise stay.
type trimmer struct {
	// The bytes ever allocated, as of the last reading and the last trim.
	previous, trimmed uint64
}

// due is given a reading each second. It reports true when allocation has
// stopped after enough of it to make a collection worth its cost.
func (t *trimmer) due(allocated, heap uint64) bool {
	quiet := allocated-t.previous < mebibyte/4
	t.previous = allocated
	if !quiet || allocated-t.trimmed < max(heap/8, 8*mebibyte) {
		return false
	}
	t.trimmed = allocated
	return true
}

func trimMemory(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/memory/classes/heap/objects:bytes"}}
	var t trimmer
	for tick := time.Tick(time.Second); ; {
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
		metrics.Read(samples)
		if t.due(samples[0].Value.Uint64(), samples[1].Value.Uint64()) {
			debug.FreeOSMemory()
		}
	}
}

// fitFileStores shrinks the file stores to share half the memory. Their sizes
// were chosen for a disk, but we keep their objects in memory.
func fitFileStores(stores []engine.Store, memory int64, logger *slog.Logger) {
	var files []*engine.Store
	for i := range stores {
		if stores[i].Kind == "file" {
			files = append(files, &stores[i])
		}
	}
	for _, store := range files {
		store.Size = min(store.Size, memory/2/int64(len(files))/mebibyte*mebibyte)
		logger.Warn("a file store is kept in memory, and its file is not used: -s disk,DIR,SIZE keeps objects on disk",
			"store", store.Name, "size", param.FormatBytes(store.Size))
	}
}
