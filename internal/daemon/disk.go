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

	"cached/internal/store"
)

// A disk is the directory of the disk tier. Each child opens the store in it
// anew, but the daemon keeps it locked throughout, so that no other can take it
// while the cache is stopped.
type disk struct {
	Store
	logger *slog.Logger
	fs     store.FS
	jail   *Jail
	lock   *os.File
	next   *store.Store // opened before its child, to find faults early; under Daemon.lifecycle
}

func (d *Daemon) openDisk(context.Context) error {
	i := slices.IndexFunc(d.config.Stores, Store.OnDisk)
	if i < 0 {
		return nil
	}
	k := &disk{Store: d.config.Stores[i], fs: d.config.DiskFS, jail: d.config.Jail}
	k.logger = d.logger.With("store", k.Name)
	if err := k.claim(); err != nil {
		return fmt.Errorf("disk store %s: %w", k.Dir, err)
	}
	d.disk = k
	d.own(k)
	if d.config.Jail.changesUser() {
		return nil // The files must be that user's, so Start opens the store.
	}
	return k.open()
}

// dir is empty without a disk.
func (k *disk) dir() string {
	if k == nil {
		return ""
	}
	return k.Dir
}

// claim locks the directory, unless it is the one that is locked already. An
// operator may remove or replace it while the cache is stopped.
func (k *disk) claim() error {
	if k.lock != nil && k.inPlace() {
		return nil
	}
	if err := k.jail.makeDirectory(k.Dir); err != nil {
		return err
	}
	dir, err := os.OpenFile(k.Dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	// Any other error is a file system that cannot lock a directory. The store's own lock remains.
	if errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return errors.Join(store.ErrLocked, dir.Close())
	}
	if k.lock != nil {
		_ = k.lock.Close() // Nothing was written through it.
	}
	k.lock = dir
	return nil
}

// inPlace reports whether the locked directory still goes by its name.
func (k *disk) inPlace() bool {
	held, heldErr := k.lock.Stat()
	named, err := os.Stat(k.Dir)
	return err == nil && heldErr == nil && os.SameFile(held, named)
}

// abandoned reports whether an operator has removed, moved or emptied the directory
// of an open store, which may be nil. Its objects must then not come back.
func (k *disk) abandoned(s *store.Store) bool { return s != nil && (!k.inPlace() || s.Emptied()) }

// open makes sure that there is a store for the next child, if there is a disk.
func (k *disk) open() (err error) {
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
	if err := k.claim(); err != nil {
		return fmt.Errorf("disk store %s: %w", k.Dir, err)
	}
	k.next, err = store.Open(store.Config{Dir: k.Dir, Size: k.Size, Logger: k.logger, FS: k.fs})
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w (the daemon runs as user %d, who must own the directory and its files)", err, os.Geteuid())
	}
	return err
}

// take returns an open store, which the caller must close, or nil without a disk.
func (k *disk) take() (*store.Store, error) {
	if err := k.open(); k == nil || err != nil {
		return nil, err
	}
	taken := k.next
	k.next = nil
	return taken, nil
}

func (k *disk) Close() error {
	var err error
	if k.next != nil {
		err = k.next.Close()
	}
	// A process that is being started shares the descriptor for a moment, and would keep the lock.
	_ = unix.Flock(int(k.lock.Fd()), unix.LOCK_UN)
	return errors.Join(err, k.lock.Close())
}
