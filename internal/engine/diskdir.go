package engine

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"cached/internal/disk"
	"cached/internal/jail"
)

// A diskDir is the directory of the disk store. Each engine opens the store in it
// anew, but the daemon keeps it locked throughout, so that no other can take it
// while the cache is stopped.
type diskDir struct {
	Store
	logger *slog.Logger
	fs     disk.FS
	jail   *jail.Jail
	reopen func(name string) (*os.File, error) // with root's rights, if the daemon had them
	lock   *os.File
	held   *os.Root    // the locked directory
	next   *disk.Store // opened before its engine, to find faults early; under Supervisor.mu
}

func (s *Supervisor) openDisk() error {
	i := slices.IndexFunc(s.Stores, Store.OnDisk)
	if i < 0 {
		return nil
	}
	d := &diskDir{Store: s.Stores[i], fs: s.DiskFS, jail: s.Jail, reopen: s.Jail.OpenFunc(jail.Read)}
	d.logger = s.Logger.With("store", d.Name)
	if err := d.claim(); err != nil {
		return fmt.Errorf("disk store %s: %w", d.Dir, err)
	}
	s.diskDir = d
	s.resources = append(s.resources, d)
	if !d.jail.ChangesUser() {
		return d.open()
	}
	// The files must be the user's, so Start opens the store. A directory that is
	// something else must keep its owner.
	err := disk.CheckDir(d.Dir)
	if err == nil {
		err = d.jail.Adopt(d.Dir)
	}
	if err != nil {
		return fmt.Errorf("disk store %s: %w", d.Dir, err)
	}
	return nil
}

// dir is empty without a disk.
func (d *diskDir) dir() string {
	if d == nil {
		return ""
	}
	return d.Dir
}

// claim locks the directory, unless it is the one that is locked already. An
// operator may remove or replace it while the cache is stopped.
func (d *diskDir) claim() error {
	if d.lock != nil && d.inPlace() {
		return nil
	}
	if _, err := os.Stat(d.Dir); err != nil {
		if err := d.jail.Adopt(d.Dir); err != nil {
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
	if errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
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

// heldFS reaches the store for a user who may not pass through the directories above it.
type heldFS struct{ root *os.Root }

func (h heldFS) OpenDir(string) (disk.Dir, error) { return disk.OS{Root: h.root}.OpenDir(".") }

// abandoned reports whether an operator has removed, moved or emptied the directory
// of an open store, which may be nil. Its objects must then not come back.
func (d *diskDir) abandoned(s *disk.Store) bool { return s != nil && (!d.inPlace() || s.Emptied()) }

// open makes sure that there is a store for the next engine, if there is a disk.
func (d *diskDir) open() (err error) {
	if d == nil {
		return nil
	}
	if d.abandoned(d.next) {
		_ = d.next.Close() // Its files are gone, so nothing is lost with it.
		d.next = nil
	}
	if d.next != nil {
		return nil
	}
	config := disk.Config{Dir: d.Dir, Size: d.Size, Logger: d.logger, FS: d.fs}
	if err = d.claim(); err != nil {
		err = fmt.Errorf("disk store %s: %w", d.Dir, err)
	} else {
		if _, err := os.Stat(d.Dir); errors.Is(err, fs.ErrPermission) {
			config.FS = heldFS{d.held}
		}
		d.next, err = disk.Open(config)
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w (the daemon runs as user %d, who must reach and own the directory and its files)", err, os.Geteuid())
	}
	return err
}

// take returns an open store, which the caller must close, or nil without a disk.
func (d *diskDir) take() (*disk.Store, error) {
	if err := d.open(); d == nil || err != nil {
		return nil, err
	}
	taken := d.next
	d.next = nil
	return taken, nil
}

func (d *diskDir) Close() error {
	var err error
	if d.next != nil {
		err = d.next.Close()
	}
	// A process that is being started shares the descriptor for a moment, and would keep the lock.
	_ = unix.Flock(int(d.lock.Fd()), unix.LOCK_UN)
	return errors.Join(err, d.lock.Close(), d.held.Close())
}
