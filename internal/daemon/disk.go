package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"cached/internal/store"
)

const (
	// warmUp is how long a start waits for the catalogue, so that the first
	// requests to a small store are hits.
	warmUp = 200 * time.Millisecond
	// progressInterval is the time between log lines while the catalogue loads.
	progressInterval = 2 * time.Second
)

// A disk is the directory of the disk tier. Each child opens the store in it anew.
type disk struct {
	Store
	logger *slog.Logger
	// lock keeps other daemons out between two children, when the store's own does not.
	lock *os.File
	next *store.Store // opened before its child, to find faults early; under Daemon.lifecycle
}

func (d *Daemon) openDisk(context.Context) error {
	for _, s := range d.config.Stores {
		if s.OnDisk() {
			d.disk = &disk{Store: s, logger: d.logger.With("store", s.Name)}
		}
	}
	if d.disk == nil {
		return nil
	}
	if err := d.config.Jail.makeDirectory(d.disk.Dir); err != nil {
		return d.disk.describe(err)
	}
	if err := d.disk.claim(); err != nil {
		return d.disk.describe(err)
	}
	d.own(d.disk)
	if d.config.Jail.changesUser() {
		return nil // The files must be that user's, so Start opens the store.
	}
	return d.disk.open()
}

func (k *disk) describe(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w (the directory and its files must belong to user %d, whom the daemon runs as)", err, os.Geteuid())
	}
	return fmt.Errorf("-s disk,%s: %w", k.Dir, err)
}

func (k *disk) claim() (err error) {
	if k.lock, err = os.OpenFile(k.Dir, os.O_RDONLY|unix.O_DIRECTORY, 0); err != nil {
		return err
	}
	// Any other error is a file system that cannot lock a directory. The store's own lock remains.
	if errors.Is(unix.Flock(int(k.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return errors.Join(errors.New("the directory is in use by another daemon"), k.lock.Close())
	}
	return nil
}

// open makes sure that there is a store for the next child, if there is a disk.
func (k *disk) open() (err error) {
	if k == nil || k.next != nil {
		return nil
	}
	if k.next, err = store.Open(store.Config{Dir: k.Dir, Size: k.Size, Logger: k.logger}); err != nil {
		return k.describe(err)
	}
	return nil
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
	return errors.Join(err, k.lock.Close())
}

// restore brings back the objects of earlier runs, once every invalidation that
// could concern them is in force: those of the script, and those of the cluster.
func (c *child) restore(ctx context.Context) {
	defer close(c.restored)
	gates := []<-chan struct{}{c.daemon.scriptDone}
	if c.node != nil {
		gates = append(gates, c.node.CaughtUp())
	}
	for _, gate := range gates {
		select {
		case <-gate:
		case <-ctx.Done():
			return
		}
	}
	logger, began := c.daemon.disk.logger, time.Now()
	loading, loaded := context.WithCancel(ctx)
	defer loaded()
	c.spawn("the progress report", func() {
		for sleep(loading, progressInterval); loading.Err() == nil; sleep(loading, progressInterval) {
			s := c.tier.Stats()
			logger.Info("loading the catalogue", "records", s.Loaded, "of", s.ToLoad)
		}
	})
	err := c.cache.Restore(ctx)
	s := c.cache.TierStats()
	logger = logger.With("restored", s.Restored, "discarded", s.Discarded, "took", time.Since(began).Round(time.Millisecond))
	switch {
	case err == nil:
		logger.Info("loaded the catalogue")
	case ctx.Err() == nil:
		logger.Error("loaded only part of the catalogue", "error", err)
	}
}

// awaitWarmth gives restore a moment, unless that waits for something else.
func (c *child) awaitWarmth() {
	if c.node != nil || !isClosed(c.daemon.scriptDone) {
		return
	}
	select {
	case <-c.restored:
	case <-time.After(warmUp):
	}
}

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

// closeCache writes out what there is time for, and closes the cache and its tier.
func (c *child) closeCache(timeout time.Duration) {
	if c.tier == nil {
		c.cache.Close()
		return
	}
	logger := c.daemon.disk.logger
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if err := c.cache.Flush(ctx); err != nil {
		logger.Warn("some objects were not written to disk", "objects", c.cache.TierStats().Unwritten, "error", err)
	}
	c.cache.Close()
	if err := c.tier.Close(); err != nil {
		logger.Error("cannot close the disk store", "error", err)
	}
}
