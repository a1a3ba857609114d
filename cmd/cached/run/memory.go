package run

import (
	"fmt"
	"log/slog"
	"os"
	"path"
	"slices"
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

	// The process stays within storePercent of its stores' sizes, and processSize.
	storePercent = 115
	processSize  = 24 * mebibyte
)

// A memoryLimit is how much memory the process may use.
type memoryLimit struct {
	bytes int64
	// enforced says that it is a control group's limit, and not the size of the machine.
	enforced bool
}

func availableMemory() memoryLimit {
	machine := physicalMemory()
	limit := tightestLimit(machine, os.ReadFile)
	return memoryLimit{limit, limit < machine}
}

// largestStore returns the most that -s can be beside a shared-memory log of that size.
// A control group is charged for the log too.
func (m memoryLimit) largestStore(log int64) int64 {
	return max(m.bytes-processSize-log, 0) / storePercent * 100 / mebibyte * mebibyte
}

// fitStores reads the -s arguments. It makes the sizes that the operator left open fit
// the limit, the log's included, and refuses those that were given and cannot.
func (o *options) fitStores(limit memoryLimit, params *param.Table, logger *slog.Logger) ([]engine.Store, error) {
	log := int64(params.Values().VSLSpace)
	logGiven := slices.ContainsFunc(o.settings, func(s setting) bool { return s.flag == 'l' || strings.Contains(s.value, "vsl_space") })
	if !logGiven {
		log = min(log, limit.bytes/8)
	}
	defaultSize := min(max(limit.bytes/4/mebibyte*mebibyte, minDefaultStore), maxDefaultStore, max(limit.largestStore(log), mebibyte))
	stores, err := engine.ParseStores(o.stores, defaultSize)
	if err != nil {
		return nil, err
	}
	fitFileStores(stores, limit.bytes, logger)
	var total int64
	for _, store := range stores {
		if !store.OnDisk() {
			total += min(store.Size, 1<<48) // so that nothing overflows
		}
	}
	needed := total*storePercent/100 + processSize
	if !logGiven {
		if limit.enforced {
			log = min(log, limit.bytes-needed)
		}
		log = max(log/mebibyte, 1) * mebibyte
		if err := params.Set("vsl_space", strconv.FormatInt(log, 10)); err != nil {
			return nil, err
		}
	}
	if limit.enforced && len(o.stores) > 0 && !o.checkOnly && needed+log > limit.bytes {
		return nil, fmt.Errorf("-s asks for %dM of memory, which does not fit in the limit of %dM on this container or service. "+
			"The process needs %d%% more, and %dM for itself and its log: give -s at most %dM, or raise the limit",
			total/mebibyte, limit.bytes/mebibyte, storePercent-100, (processSize+log)/mebibyte, limit.largestStore(log)/mebibyte)
	}
	return stores, nil
}

// tightestLimit lowers a limit to that of any control group that holds the process.
func tightestLimit(limit int64, readFile func(string) ([]byte, error)) int64 {
	memberships, _ := readFile("/proc/self/cgroup") // absent where there are no control groups
	for line := range strings.Lines(string(memberships)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		var root string
		var files []string
		switch {
		case len(fields) < 3:
			continue
		case fields[1] == "":
			// Above memory.high the kernel does not kill the process, but stalls it.
			root, files = "/sys/fs/cgroup", []string{"memory.max", "memory.high"}
		case strings.Contains(fields[1], "memory"):
			root, files = "/sys/fs/cgroup/memory", []string{"memory.limit_in_bytes"}
		default:
			continue
		}
		// Every ancestor's limit applies, and a container sees its own at the root.
		for group := path.Join("/", fields[2]); ; group = path.Dir(group) {
			for _, file := range files {
				text, _ := readFile(path.Join(root, group, file))
				if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && n > 0 {
					limit = min(limit, n)
				}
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
