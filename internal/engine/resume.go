package engine

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"cached/internal/base/wake"

	"cached/cache"
	"cached/internal/cluster"
	"cached/internal/disk"
)

const (
	// outboxName is the store, within the state directory, of a node without a disk store.
	outboxName = "outbox"
	// outboxDivisor is the fraction of a store that an outbox may take. A long outage
	// must end in a ban of everything, not in a store that is outgrown.
	outboxDivisor = 8

	// membershipKey is where the store's ledger names the cluster of its last run.
	// It is absent after a run without one.
	membershipKey = "daemon/cluster"
)

// resume carries on from the instance's last run, before the engine takes any
// invalidation: it attaches the disk store, bans what may be out of date there, and starts the node.
func (e *Engine) resume(from *inheritance) error {
	ledger, err := e.openLedger()
	if err != nil {
		return err
	}
	missed, intact, outbox := e.state.takeOver(ledger, e.diskDirs.paths())
	var sameStore bool
	if store := e.Disk(); store != nil {
		sameStore = intact
		if from != nil {
			store.SkipTo(from.NextFile)
		}
		if from != nil && from.takenBack {
			e.Cache.Reattach(watchedStore{store, e.state}, sameStore && !from.missed)
		} else {
			e.Cache.Attach(watchedStore{store, e.state})
			e.Invalidator.Load(store)
		}
		e.banIfOutdated(missed)
	}
	e.loadChores(from)
	var place *cluster.Place
	if from != nil {
		if err := e.inherit(from, sameStore); err != nil {
			return err
		}
		place = from.Place
	}
	if e.Clustered() {
		if err := e.join(ledger, outbox == outboxLost, place); err != nil {
			return err
		}
		outbox = outboxKept
	}
	// The node has saved first, because any Save ends the store's report of a lost ledger.
	if e.Disk() != nil && e.Clustered() {
		e.Disk().Save(membershipKey, []byte(e.clusterName()))
	} else if e.Disk() != nil {
		e.Disk().Remove(membershipKey)
	}
	e.state.record(ledger, e.diskDirs.paths(), outbox)
	e.ledger, e.outbox = ledger, outbox
	if e.Disk() != nil {
		e.Invalidator.KeepIn(e.Disk())
	}
	return nil
}

// openLedger returns the store that keeps the outbox. That is the disk store if there
// is one, so that one commit serves both. It is nil if there is nothing to keep.
func (e *Engine) openLedger() (*disk.Array, error) {
	if e.Disk() != nil || !e.Clustered() {
		return e.Disk(), nil
	}
	store, err := e.openStore(disk.Config{
		FS: disk.OS{Root: e.state.root}, Dir: outboxName, Size: outboxDivisor * cluster.DefaultOutboxBytes, Logger: e.Logger, Previous: e.state.outboxStore,
	})
	if err != nil {
		return nil, fmt.Errorf("--cluster: the outbox in %s: %w", e.state.root.Name(), err)
	}
	e.outboxStore.Store(disk.NewArray(store))
	e.state.outboxStore = store
	return e.outboxStore.Load(), nil
}

// banIfOutdated bans the objects on disk if nothing says which of them have been
// invalidated: by a run without this store, or by the nodes of another cluster.
func (e *Engine) banIfOutdated(missedRun bool) {
	switch was, is := saved(e.Disk().Saved(), membershipKey), e.clusterName(); {
	case e.Disk().Inherited() == 0:
	case was != is:
		e.diskLogger().Warn("banning the objects on disk, because the cluster has changed", "was", cmp.Or(was, "(none)"), "is", cmp.Or(is, "(none)"))
		e.Invalidator.Receive(cache.BanEverything(cache.Source{Who: "a change of cluster"}))
	case missedRun:
		e.diskLogger().Warn("banning the objects on disk, because the store has missed what this instance did since")
		e.Invalidator.Receive(cache.BanEverything(cache.Source{Who: "an outdated store"}))
	}
}

// recordEnd records the end of a run whose node has left. The new token also tells the
// store from a copy that was taken during the run.
func (e *Engine) recordEnd() {
	e.Invalidator.Save()
	outbox := e.outbox
	if e.Node() != nil && e.Node().Stats().Outbox == 0 {
		outbox = outboxEmpty
	}
	e.state.record(e.ledger, e.diskDirs.paths(), outbox)
}

const (
	// warmUp is how long a start waits for the catalogue, so that the first
	// requests to a small store are hits.
	warmUp = 200 * time.Millisecond
	// progressInterval is the time between log lines while the catalogue loads.
	progressInterval = 2 * time.Second
)

// A restoration is the loading of a disk store's catalogue.
type restoration struct {
	cancel context.CancelFunc
	done   chan struct{} // closed when no more objects will come back
}

func (r *restoration) end() {
	r.cancel()
	<-r.done
}

func (e *Engine) beginRestore() {
	ctx, cancel := context.WithCancel(e.serving)
	r := &restoration{cancel, make(chan struct{})}
	e.restoring.Store(r)
	if e.Disk() == nil {
		close(r.done)
		return
	}
	e.spawn("loading the catalogue", func() {
		defer close(r.done)
		e.restore(ctx)
	})
}

// restored is closed when no more objects will come back from the disk store.
func (e *Engine) restored() <-chan struct{} { return e.restoring.Load().done }

// restore brings back the objects of earlier runs, once every invalidation that
// could concern them is in force: those of the script, and those of the cluster.
// A predecessor's own come first, since it has their bodies too.
func (e *Engine) restore(ctx context.Context) {
	earlier := (<-chan struct{})(e.supervisor.scriptDone)
	if e.imported != nil {
		earlier = e.imported.Done()
	}
	select {
	case <-earlier:
	case <-ctx.Done():
		return
	}
	if e.Node() != nil && !e.Node().AwaitCurrent(ctx) {
		return
	}
	logger, began := e.diskLogger(), time.Now()
	loading, loaded := context.WithCancel(ctx)
	defer loaded()
	e.spawn("the progress report", func() {
		for wake.Sleep(loading, progressInterval) {
			records, of := e.Disk().Progress()
			logger.Info("loading the catalogue", "records", records, "of", of)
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
	if e.Node() != nil || e.imported != nil || !wake.Closed(e.supervisor.scriptDone) {
		return
	}
	select {
	case <-e.restored():
	case <-time.After(warmUp):
	}
}
