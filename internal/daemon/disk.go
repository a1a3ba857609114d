package daemon

import (
	"context"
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

// A disk is the directory of the disk tier. Each child opens the store in it
// anew, but the daemon keeps it locked throughout, so that no other can take it
// while the cache is stopped.
type diskTier struct {
	Store
	logger *slog.Logger
	fs     disk.FS
	jail   *jail.Jail
	reopen func(name string) (*os.File, error) // with root's rights, if the daemon had them
	lock   *os.File
	held   *os.Root    // the locked directory
	next   *disk.Store // opened before its child, to find faults early; under Daemon.lifecycle
}

func (d *Daemon) openDisk(context.Context) error {
	i := slices.IndexFunc(d.config.Stores, Store.OnDisk)
	if i < 0 {
		return nil
	}
	k := &diskTier{Store: d.config.Stores[i], fs: d.config.DiskFS, jail: d.config.Jail, reopen: d.config.Jail.OpenFunc(jail.Read)}
	k.logger = d.logger.With("store", k.Name)
	if err := k.claim(); err != nil {
		return fmt.Errorf("disk store %s: %w", k.Dir, err)
	}
	d.disk = k
	d.own(k)
	if !k.jail.ChangesUser() {
		return k.open()
	}
	// The files must be the user's, so Start opens the store. A directory that is
	// something else must keep its owner.
	err := disk.CheckDir(k.Dir)
	if err == nil {
		err = k.jail.Adopt(k.Dir)
	}
	if err != nil {
		return fmt.Errorf("disk store %s: %w", k.Dir, err)
	}
	return nil
}

// dir is empty without a disk.
func (k *diskTier) dir() string {
	if k == nil {
		return ""
	}
	return k.Dir
}

// claim locks the directory, unless it is the one that is locked already. An
// operator may remove or replace it while the cache is stopped.
func (k *diskTier) claim() error {
	if k.lock != nil && k.inPlace() {
		return nil
	}
	if _, err := os.Stat(k.Dir); err != nil {
		if err := k.jail.Adopt(k.Dir); err != nil {
			return err
		}
	}
	held, err := os.OpenRoot(k.Dir)
	if err != nil {
		return err
	}
	dir, err := k.reopen(k.Dir)
	if err != nil {
		return errors.Join(err, held.Close())
	}
	// Any other error is a file system that cannot lock a directory. The store's own lock remains.
	if errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return errors.Join(disk.ErrLocked, dir.Close(), held.Close())
	}
	if k.lock != nil {
		_, _ = k.lock.Close(), k.held.Close() // Nothing was written through them.
	}
	k.lock, k.held = dir, held
	return nil
}

// inPlace reports whether the locked directory still goes by its name.
func (k *diskTier) inPlace() bool {
	held, heldErr := k.lock.Stat()
	named, err := k.stat()
	return err == nil && heldErr == nil && os.SameFile(held, named)
}

func (k *diskTier) stat() (fs.FileInfo, error) {
	if info, err := os.Stat(k.Dir); !errors.Is(err, fs.ErrPermission) {
		return info, err
	}
	dir, err := k.reopen(k.Dir)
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
func (k *diskTier) abandoned(s *disk.Store) bool { return s != nil && (!k.inPlace() || s.Emptied()) }

// open makes sure that there is a store for the next child, if there is a disk.
func (k *diskTier) open() (err error) {
	if k == nil {
		return nil
	}
	if k.abandoned(k.next) {
		_ = k.next.Close() // Its files are gone, so nothing is lost with it.
		k.next = nil
	}
	if k.next != nil {
		return nil
	}
	config := disk.Config{Dir: k.Dir, Size: k.Size, Logger: k.logger, FS: k.fs}
	if err = k.claim(); err != nil {
		err = fmt.Errorf("disk store %s: %w", k.Dir, err)
	} else {
		if _, err := os.Stat(k.Dir); errors.Is(err, fs.ErrPermission) {
			config.FS = heldFS{k.held}
		}
		k.next, err = disk.Open(config)
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w (the daemon runs as user %d, who must reach and own the directory and its files)", err, os.Geteuid())
	}
	return err
}

// take returns an open store, which the caller must close, or nil without a disk.
func (k *diskTier) take() (*disk.Store, error) {
	if err := k.open(); k == nil || err != nil {
		return nil, err
	}
	taken := k.next
	k.next = nil
	return taken, nil
}

func (k *diskTier) Close() error {
	var err error
	if k.next != nil {
		err = k.next.Close()
	}
	// A process that is being started shares the descriptor for a moment, and would keep the lock.
	_ = unix.Flock(int(k.lock.Fd()), unix.LOCK_UN)
	return errors.Join(err, k.lock.Close(), k.held.Close())
}
