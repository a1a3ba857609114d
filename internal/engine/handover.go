package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"cached/cache"
	"cached/internal/base/fdpass"
	"cached/internal/base/heap"
	"cached/internal/base/wake"
	"cached/internal/cluster"
	"cached/internal/invalidate"
	"cached/internal/listen"
	"cached/internal/server"
	"cached/internal/vcl/registry"
)

const (
	// quietPatience is how long requests under way keep the use of the cache, once the successor has it all.
	quietPatience = time.Second
	pollInterval  = 5 * time.Millisecond
)

// Legacy is what an engine leaves its successor in another process, beside the objects and the bans.
type Legacy struct {
	Ready   bool
	Place   *cluster.Place     // nil without a cluster
	History []invalidate.Entry // unless the disk store has it
	Health  []registry.Health
	Holds   [][]byte
	// NextFile is that of the disk stores, whose locations the objects have.
	NextFile uint64
}

// stateFile is the name under which the state directory is passed on.
const stateFile = "the state directory"

// Share adds to files what a successor needs for [Supervisor.Inherit].
func (s *Supervisor) Share(files *fdpass.Files) {
	s.mu.Lock()
	defer s.mu.Unlock()
	files.AddRoot(stateFile, s.state.root)
	s.diskDirs.share(files)
}

// A HandOver is a running engine that makes way for a successor. Its steps are Redirect and
// SendObjects, and it ends in Commit, or at any point in TakeBack. The engine can be
// neither stopped nor replaced meanwhile.
type HandOver struct {
	*Engine
	Legacy Legacy
	export *cache.Export
	frozen bool
}

// Yield closes the disk store, leaves the cluster and the work directory, and holds back
// invalidations. The engine serves on. It sends its bans to objects, unless the successor is to start
// cold. Unless the error is ErrStopped, the hand-over has begun all the same.
func (s *Supervisor) Yield(objects net.Conn, cold bool) (*HandOver, error) {
	ready := s.Ready() == nil
	s.mu.Lock()
	e := s.Running()
	if e == nil || e.damaged.Load() {
		s.mu.Unlock()
		return nil, ErrStopped
	}
	if cold { // Only what is on disk will be kept.
		ctx, cancel := context.WithTimeout(context.Background(), minCloseTimeout)
		defer cancel()
		_ = e.Cache.Flush(ctx)
	}

	h := &HandOver{Engine: e, Legacy: Legacy{Ready: ready, Health: s.VCLs.Health()}, frozen: true}
	e.wasReady.Store(ready)
	e.Invalidator.Freeze()
	e.outdated.Store(cold)
	e.restoring.Load().end()
	if node := e.Node(); node != nil {
		h.Legacy.Place = node.Yield()
	}
	e.chores.leave()
	h.Legacy.Holds = e.Invalidator.BequeathHolds()
	if e.Disk() == nil {
		h.Legacy.History = e.Invalidator.Entries()
	}
	if e.ledger != nil {
		e.recordEnd()
		e.ledger = nil
	}
	h.export = e.Cache.Export(objects, e.purgeRefreshed)
	var err error
	if store := cmp.Or(e.Disk(), e.outboxStore.Load()); store != nil {
		if err = store.Yield(); err != nil {
			err = fmt.Errorf("closing the disk store: %w", err)
		}
		h.Legacy.NextFile = store.NextFile()
	}
	s.WorkDir.Yield()
	return h, err
}

// purgeRefreshed keeps a successor from serving what a forced fetch has replaced here.
func (e *Engine) purgeRefreshed(key cache.Key) {
	_, _ = e.Invalidator.Begin(cache.Source{Who: "upgrade"}).Do(e.alive, invalidate.Op{Kind: invalidate.Purge, Key: key}) // The response is due anyway.
}

// Redirect sends invalidations and clients to the successor, which has begun to serve.
func (h *HandOver) Redirect(forward invalidate.Forwarder, pass server.Passer) {
	h.Invalidator.Thaw(forward)
	h.frozen = false
	h.supervisor.eachListener((*listen.Listener).Yield)
	h.accepting.Wait()
	h.server.HandOver(pass)
}

// SendObjects returns once the successor has been sent them all. Requests that are still
// under way here then do without the cache.
func (h *HandOver) SendObjects() error {
	var err error
	if hung := h.guard("handing over the objects", func() { err = h.export.SendObjects(heap.Return) }); hung != nil {
		return hung
	}
	for deadline := time.Now().Add(quietPatience); err == nil && h.server.Busy() && time.Now().Before(deadline); {
		time.Sleep(pollInterval)
	}
	if err != nil {
		return err
	}
	h.outdated.Store(true)
	return h.export.End()
}

// Commit leaves the cache to the successor for good. The engine only finishes its requests.
func (h *HandOver) Commit() {
	s := h.supervisor
	defer s.mu.Unlock()
	s.closed.Store(true)
	h.outdated.Store(true)
	h.yielded = true
	for _, d := range s.diskDirs {
		d.disown()
	}
	h.spawn("emptying the cache", func() {
		h.export.Close()
		h.export.Clear()
		heap.Return()
	})
}

// TakeBack goes on without the successor, whose process has ended. missed says that the cache
// may have missed invalidations of that one's. The work directory has been announced again.
func (h *HandOver) TakeBack(missed bool) (err error) {
	e, s := h.Engine, h.supervisor
	defer s.mu.Unlock()
	e.server.KeepConnections()
	if !h.frozen {
		for _, l := range e.Listeners {
			err = errors.Join(err, l.Resume())
		}
		e.accept()
		e.Invalidator.Freeze()
	}
	defer e.Invalidator.Thaw(nil)
	err = errors.Join(err, e.guard("taking the cache back", func() {
		h.export.Close()
		h.export.Cancel()
		if missed {
			e.Cache.Apply(cache.BanEverything(cache.Source{Who: "upgrade"}))
		}
		e.reattach(h.Legacy, missed)
		e.outdated.Store(false)
	}))
	return errors.Join(err, s.WorkDir.Start(e.Params.Values().VSLSpace))
}

// reattach opens the disk store and joins the cluster again.
func (e *Engine) reattach(legacy Legacy, missed bool) {
	e.state.reread()
	stores, _ := e.diskDirs.take(true)
	e.disk.Store(stores)
	place := legacy.Place
	if place != nil {
		place = place.AfterFailure()
	}
	if err := e.resume(&inheritance{Legacy: &Legacy{Place: place, NextFile: legacy.NextFile}, takenBack: true, missed: missed}); err != nil {
		e.Logger.Error("cannot join the cluster again: restart the daemon", "error", err)
	}
	e.beginRestore()
	e.beginChores()
}

// AwaitDeserted returns when the last client has left an engine that was handed over, or ctx ends.
func (s *Supervisor) AwaitDeserted(ctx context.Context) {
	for e := s.Running(); e != nil && !e.server.Deserted() && ctx.Err() == nil; {
		wake.Sleep(ctx, 10*pollInterval)
	}
}

// Adopt serves a connection that a predecessor has handed over.
func (s *Supervisor) Adopt(conn net.Conn, from *listen.Connection) {
	e := s.Running()
	if e == nil || from.Listener >= len(s.Listeners) {
		conn.Close()
		return
	}
	e.server.Adopt(s.Listeners[from.Listener], conn, from)
}

// Inherit is Open for the directories that a predecessor has shared. It reads nothing in them yet.
func (s *Supervisor) Inherit(files *fdpass.Files) error {
	root, err := files.TakeRoot(stateFile)
	if err != nil {
		return err
	}
	s.state, s.resources = s.newState(root), append(s.resources, root)
	s.addDiskDirs()
	return s.diskDirs.inherit(files)
}

// An inheritance is what an engine takes over, when it does not start afresh.
type inheritance struct {
	*Legacy
	objects net.Conn // nil if none come
	onEnd   func(objects int64, err error)
	// takenBack says that the engine inherits from itself. missed is that of TakeBack.
	takenBack, missed bool
}

// Succeed takes the place of Prepare and Boot. It starts an engine that goes on from a legacy,
// and takes its objects from a connection unless that is nil. onEnd is that of [cache.Cache.Import].
// After an error the process must end at once, and leave everything to the predecessor.
func (s *Supervisor) Succeed(legacy *Legacy, objects net.Conn, onEnd func(objects int64, err error)) error {
	s.state.reread()
	if err := s.Prepare(); err != nil {
		return err
	}
	close(s.scriptDone)
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.newEngine(&inheritance{Legacy: legacy, objects: objects, onEnd: onEnd})
	if err != nil {
		return err
	}
	e.wasReady.Store(legacy.Ready)
	if err := e.start(legacy.Health); err != nil {
		return err
	}
	s.run(e)
	return nil
}

// inherit comes before the node starts, so that the invalidations of the cluster reach both caches.
func (e *Engine) inherit(from *inheritance, sameStore bool) (err error) {
	e.Invalidator.Inherit(from.History)
	if from.objects != nil {
		e.imported, err = e.Cache.Import(from.objects, sameStore, from.onEnd)
	}
	return err
}
