package engine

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
func (e *Engine) restore(ctx context.Context) {
	defer close(e.restored)
	select {
	case <-e.supervisor.scriptDone:
	case <-ctx.Done():
		return
	}
	if e.Node != nil && !e.Node.AwaitCurrent(ctx) {
		return
	}
	logger, began := e.diskDir.logger, time.Now()
	loading, loaded := context.WithCancel(ctx)
	defer loaded()
	e.spawn("the progress report", func() {
		for wake.Sleep(loading, progressInterval) {
			s := e.Disk.Stats()
			logger.Info("loading the catalogue", "records", s.Loaded, "of", s.ToLoad)
		}
	})
	err := e.Cache.Restore(ctx)
	s := e.Cache.TierStats()
	logger = logger.With("restored", s.Restored, "discarded", s.Discarded, "took", time.Since(began).Round(time.Millisecond))
	switch {
	case err == nil:
		logger.Info("loaded the catalogue")
	case ctx.Err() == nil:
		logger.Error("loaded only part of the catalogue", "error", err)
	}
}

// awaitRestore gives restore a moment, unless that waits for something else.
func (e *Engine) awaitRestore() {
	if e.Node != nil || !wake.Closed(e.supervisor.scriptDone) {
		return
	}
	select {
	case <-e.restored:
	case <-time.After(warmUp):
	}
}
