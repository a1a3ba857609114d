package engine

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"golang.org/x/sys/unix"

	"cached/internal/base/watchdog"
	"cached/internal/disk"
)

// A diskDir is the directory of a disk store. Each engine opens the store in it
// anew, but the daemon keeps it locked throughout, so that no other can take it
// while the cache is stopped. Supervisor.mu guards it.
type diskDir struct {
	Store
	shared    *Shared
	logger    *slog.Logger
	openFiles int
	reopen    func(name string) (*os.File, error) // with root's rights, if the daemon had them
	next      *disk.Store                         // opened before its engine, to find faults early
	last      *disk.Store                         // the latest to be opened, which may still be closing

	// Only work that the watchdog runs touches lock and held.
	watchdog watchdog.Watchdog
	lock     *os.File
	held     *os.Root // the locked directory
}

// claimAsRoot opens the store, or else leaves that to the user that the daemon is about to become.
func (d *diskDir) claimAsRoot() error {
	s := d.shared
	if !s.Jail.ChangesUser() {
		return d.open()
	}
	// The files must be the user's, so Prepare opens the store. A directory that is
	// something else must keep its owner.
	err := d.watchdog.Run("claiming the disk store", func() error {
		if err := d.claim(); err != nil {
			return err
		}
		if err := disk.CheckDir(d.Dir); err != nil {
			return err
		}
		return s.Jail.Adopt(d.Dir)
	})
	if err != nil && !errors.Is(err, watchdog.ErrHung) { // A store that hangs opens as one that has failed.
		return fmt.Errorf("disk store %s: %w", d.Dir, err)
	}
	return nil
}

// openStore opens a disk store with the daemon's settings.
func (s *Shared) openStore(config disk.Config) (*disk.Store, error) {
	config.Memory, config.Patience, config.OnPanic = s.Memory.Load(), s.DiskPatience, s.ReportPanic
	return disk.Open(config)
}

// claim locks the directory, unless it is the one that is locked already. An
// operator may remove or replace it while the cache is stopped.
func (d *diskDir) claim() error {
	if d.lock != nil && d.inPlace() {
		return nil
	}
	if _, err := os.Stat(d.Dir); err != nil {
		if err := d.shared.Jail.Adopt(d.Dir); err != nil {
			return err
		}
	}
	held, err := os.OpenRoot(d.Dir)
	if err != nil {
		return err
	}
	dir, err := d.reopen(d.Dir)
	if err != nil {
		return errors.Join(err, held.Close())
	}
	// Any other error is a file system that cannot lock a directory. The store's own lock remains.
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return errors.Join(disk.ErrLocked, dir.Close(), held.Close())
	}
	if d.lock != nil {
		_, _ = d.lock.Close(), d.held.Close() // Nothing was written through them.
	}
	d.lock, d.held = dir, held
	return nil
}

// inPlace reports whether the locked directory still goes by its name.
func (d *diskDir) inPlace() bool {
	held, heldErr := d.lock.Stat()
	named, err := d.stat()
	return err == nil && heldErr == nil && os.SameFile(held, named)
}

func (d *diskDir) stat() (fs.FileInfo, error) {
	if info, err := os.Stat(d.Dir); !errors.Is(err, fs.ErrPermission) {
		return info, err
	}
	dir, err := d.reopen(d.Dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Stat()
}

// OpenDir implements [disk.FS].
func (d *diskDir) OpenDir(path string) (disk.Dir, error) {
	files := d.shared.DiskFS
	err := d.watchdog.Run("claiming the disk store", func() error {
		err := d.claim()
		if _, statErr := os.Stat(path); errors.Is(statErr, fs.ErrPermission) { // The user may not pass through the directories above it.
			files, path = disk.OS{Root: d.held}, "."
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return files.OpenDir(path)
}

// cleared reports whether an operator has removed, moved or emptied the directory
// of an open store, which may be nil. Its objects must then not come back.
func (d *diskDir) cleared(s *disk.Store) bool {
	if s == nil {
		return false
	}
	err := d.watchdog.Run("looking at the disk store", func() error {
		if d.lock != nil && !d.inPlace() {
			return fs.ErrNotExist
		}
		return nil
	})
	return errors.Is(err, fs.ErrNotExist) || s.Emptied()
}

// open makes sure that there is a store for the next engine.
func (d *diskDir) open() (err error) {
	if d.cleared(d.next) {
		_ = d.next.Close() // Its files are gone, so nothing is lost with it.
		d.next = nil
	}
	if d.next != nil {
		return nil
	}
	d.next, err = d.shared.openStore(disk.Config{Dir: d.Dir, Size: d.Size, Logger: d.logger, OpenFiles: d.openFiles, FS: d, Previous: d.last})
	d.last = cmp.Or(d.next, d.last)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w (the daemon runs as user %d, who must reach and own the directory and its files)", err, os.Geteuid())
	}
	return err
}

// take returns the store that open has left, which the caller must close. Without one, it
// returns a store that has failed for that cause.
func (d *diskDir) take(cause error) *disk.Store {
	taken := d.next
	d.next = nil
	if taken == nil {
		return disk.Unavailable(disk.Config{Dir: d.Dir, Size: d.Size, Logger: d.logger, Patience: d.shared.DiskPatience}, cause)
	}
	return taken
}

// disown leaves the lock to the process that shares it.
func (d *diskDir) disown() {
	_ = d.watchdog.Run("leaving the disk store", func() error { // If the disk hangs, the lock goes with the process.
		lock := d.lock
		d.lock = nil
		if lock == nil {
			return nil
		}
		return errors.Join(lock.Close(), d.held.Close())
	})
}

func (d *diskDir) Close() error {
	var err error
	if d.next != nil {
		err = d.next.Close()
	}
	return errors.Join(err, d.watchdog.Run("unlocking the disk store", func() error {
		if d.lock == nil {
			return nil
		}
		// A process that is being started shares the descriptor for a moment, and would keep the lock.
		_ = unix.Flock(int(d.lock.Fd()), unix.LOCK_UN)
		return errors.Join(d.lock.Close(), d.held.Close())
	}))
}
