package engine

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"slices"
	"strings"
	"syscall"

	"cached/internal/base/fdpass"
	"cached/internal/disk"
	"cached/internal/jail"
)

// descriptorDivisor is the fraction of the process's descriptors that the disk stores keep open between them.
const descriptorDivisor = 16

// diskDirs are the directories of the disk stores, in the order of the command line. It is nil without any.
type diskDirs []*diskDir

func (s *Supervisor) addDiskDirs() {
	for _, store := range s.Stores {
		if store.OnDisk() {
			d := &diskDir{Store: store, shared: s.Shared, logger: s.Logger.With("store", store.Name), reopen: s.Jail.OpenFunc(jail.Read)}
			d.watchdog.Limit, d.watchdog.OnPanic = s.DiskPatience, s.ReportPanic
			s.diskDirs, s.resources = append(s.diskDirs, d), append(s.resources, d)
		}
	}
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // Without it, the stores keep the least.
	for _, d := range s.diskDirs {
		d.openFiles = int(min(limit.Cur, math.MaxInt32)) / descriptorDivisor / len(s.diskDirs)
	}
}

// each returns what do makes of each directory, and the first of those errors that the daemon cannot
// go on after. A disk that the system cannot give it costs only its objects, while there is another.
func (dirs diskDirs) each(do func(*diskDir) error) (errs []error, fatal error) {
	for _, d := range dirs {
		err := do(d)
		if !bySystem(err) {
			fatal = cmp.Or(fatal, err)
		}
		errs = append(errs, err)
	}
	if !slices.Contains(errs, nil) {
		fatal = cmp.Or(errs...)
	}
	return errs, fatal
}

// bySystem leaves out a want of descriptors or memory, which says nothing against a disk. To go on
// without that would lose its objects.
func bySystem(err error) bool {
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM) {
		return false
	}
	return errors.As(err, new(syscall.Errno)) || errors.As(err, new(*fs.PathError))
}

// take returns the stores, which the caller must close, or nil if there are none. With orFailed
// there is no error, and a store that cannot be opened is one that has failed.
func (dirs diskDirs) take(orFailed bool) (*disk.Array, error) {
	errs, fatal := dirs.each((*diskDir).open)
	if dirs == nil || fatal != nil && !orFailed {
		return nil, fatal
	}
	stores := make([]*disk.Store, len(dirs))
	for i, d := range dirs {
		stores[i] = d.take(errs[i])
	}
	return disk.NewArray(stores...), nil
}

func (dirs diskDirs) paths() (paths []string) {
	for _, d := range dirs {
		paths = append(paths, d.Dir)
	}
	return paths
}

// cleared is that of diskDir, for any of the stores. The array may be nil.
func (dirs diskDirs) cleared(stores *disk.Array) bool {
	for i, d := range dirs {
		if stores != nil && d.cleared(stores.Stores()[i]) {
			return true
		}
	}
	return false
}

// lockName is the name under which a directory is passed on.
func lockName(index int) string {
	if index == 0 {
		return "the disk store's directory"
	}
	return fmt.Sprintf("the directory of disk store %d", index)
}

func (dirs diskDirs) share(files *fdpass.Files) {
	for i, d := range dirs {
		if d.lock != nil {
			files.Add(lockName(i), d.lock)
		}
	}
}

func (dirs diskDirs) inherit(files *fdpass.Files) error {
	for i, d := range dirs {
		lock, err := files.Take(lockName(i))
		if err != nil {
			continue // A disk that has been lost since the start was never locked.
		}
		d.lock = lock
		d.held, err = fdpass.OpenRoot(lock)
		if err != nil {
			return err
		}
	}
	return nil
}

// DiskStats returns the figures of the disk store with that name, which must be one.
func (e *Engine) DiskStats(name string) disk.Stats {
	return e.Disk().Stores()[slices.IndexFunc(e.diskDirs, func(d *diskDir) bool { return d.Name == name })].Stats()
}

func (e *Engine) diskWarnings() (warnings []string) {
	for i, d := range e.diskDirs {
		name := ""
		if len(e.diskDirs) > 1 {
			name = " " + d.Name
		}
		if e.Disk().Stores()[i].Stats().Distrusted {
			warnings = append(warnings, fmt.Sprintf("the disk store%s has failed, and will be empty at the next start", name))
		}
	}
	return warnings
}

// diskLogger is for what concerns all the disk stores.
func (e *Engine) diskLogger() *slog.Logger {
	var names []string
	for _, d := range e.diskDirs {
		names = append(names, d.Name)
	}
	return e.Logger.With("store", strings.Join(names, ","))
}
