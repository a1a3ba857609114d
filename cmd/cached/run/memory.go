package run

import (
	"log/slog"
	"os"
	"path"
	"strconv"
	"strings"

	"cached/internal/engine"
	"cached/internal/param"
)

const (
	mebibyte = 1 << 20

	// Without -s the cache takes a quarter of the memory, within these bounds.
	minDefaultStore = 16 * mebibyte
	maxDefaultStore = 1024 * mebibyte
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
