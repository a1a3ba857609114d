package daemon

import (
	"context"
	"time"

	"cached/internal/base/wake"
)

const (
	// warmUp is how long a start waits for the catalogue, so that the first
	// requests to a small store are hits.
	warmUp = 200 * time.Millisecond
	// progressInterval is the time between log lines while the catalogue loads.
	progressInterval = 2 * time.Second
)

// restore brings back the objects of earlier runs, once every invalidation that
// could concern them is in force: those of the script, and those of the cluster.
func (c *child) restore(ctx context.Context) {
	defer close(c.restored)
	select {
	case <-c.daemon.scriptDone:
	case <-ctx.Done():
		return
	}
	if c.node != nil && !c.node.AwaitCurrent(ctx) {
		return
	}
	logger, began := c.daemon.disk.logger, time.Now()
	loading, loaded := context.WithCancel(ctx)
	defer loaded()
	c.spawn("the progress report", func() {
		for wake.Sleep(loading, progressInterval) {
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
	if c.node != nil || !wake.Closed(c.daemon.scriptDone) {
		return
	}
	select {
	case <-c.restored:
	case <-time.After(warmUp):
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
