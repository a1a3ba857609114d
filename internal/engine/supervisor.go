//nolint:staticcheck // The errors are admin replies, most in the words of Varnish.
package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/base/escape"
	"cached/internal/base/panics"
	"cached/internal/base/wake"
	"cached/internal/invalidate"
	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/param"
)

// StopTimeout is how long the command stop waits for requests under way. It is
// short because clients expect an answer within seconds.
const StopTimeout = time.Second

// The errors of [Supervisor.Invalidate] wrap these.
var (
	ErrStopped    = errors.New("the cache is stopped")
	ErrNotApplied = errors.New("The invalidation was not applied")
	ErrNotDurable = errors.New("The invalidation applies, but may not outlast a restart")
)

// Supervisor starts and stops a daemon's engines, one at a time. It is safe for concurrent use.
type Supervisor struct {
	*Shared
	created    time.Time
	pools      backend.Pools
	diskDirs   diskDirs
	state      *state
	resources  []io.Closer
	scriptDone chan struct{} // closed once the -I script has run, or if there is none

	sessionCounters, poolCounters *stats.Group

	mu       sync.Mutex // held while an engine starts or stops
	running  atomic.Pointer[Engine]
	draining atomic.Pointer[Engine] // the one that is being stopped
	standby  *Engine                // the next one to start, if it has been needed already
	closed   atomic.Bool
	retiring atomic.Bool // the daemon is about to end
	broken   atomic.Bool // a damaged engine could not be replaced
}

// NewSupervisor returns a supervisor without an engine. It must be closed.
func NewSupervisor(shared *Shared) *Supervisor {
	return &Supervisor{Shared: shared, created: time.Now(), scriptDone: make(chan struct{})}
}

// Open claims the directories of the disk store and of the state, which may need root.
func (s *Supervisor) Open() error {
	s.addDiskDirs()
	if _, err := s.diskDirs.each((*diskDir).claimAsRoot); err != nil {
		return err
	}
	return s.openState()
}

// Prepare follows Open, as the user that the daemon is from then on. It opens the disk
// store, and begins to follow the parameters and to keep the counters.
func (s *Supervisor) Prepare() error {
	if _, err := s.diskDirs.each((*diskDir).open); err != nil {
		return err
	}
	s.Params.OnChange(func(values *param.Values) {
		s.Log.Configure(values.VSLMask, values.VSLReclen, values.Debug.SyncVSL)
		if e := s.Running(); e != nil {
			e.applyParams()
		}
	})
	s.sessionCounters, s.poolCounters = s.Stats.AddGroup(stats.MEMPOOL, "sess0"), s.Stats.AddGroup(stats.VCP, "")
	s.Stats.AddGroup(stats.WAITER, "pool0")
	s.Stats.OnCollect(s.collect)
	return nil
}

// Boot follows the -I script, and lets objects come back from disk. Unless the script
// has started an engine, it starts one if autostart is set and there is a VCL.
func (s *Supervisor) Boot(autostart bool) error {
	close(s.scriptDone)
	switch e := s.Running(); {
	case e != nil:
		e.awaitRestore()
	case autostart && s.VCLs.Startable() == nil:
		return s.Start()
	default:
		s.Logger.Info("waiting for the command start")
		s.eachListener((*listen.Listener).Pause)
	}
	return nil
}

// Running returns the engine that serves, or nil.
func (s *Supervisor) Running() *Engine { return s.running.Load() }

// Start starts an engine with the active VCL.
func (s *Supervisor) Start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.start()
}

// start needs mu.
func (s *Supervisor) start() error {
	switch {
	case s.Running() != nil:
		return errors.New("Child in state running")
	case s.closed.Load():
		return errors.New("Child in state stopping")
	}
	if err := s.VCLs.Startable(); err != nil {
		return err
	}
	if err := s.ensureStandby(); err != nil {
		return fmt.Errorf("Child failed to start: %w", err)
	}
	e := s.standby
	s.standby = nil
	s.Stats.Reset()
	if err := e.start(nil); err != nil {
		s.eachListener((*listen.Listener).Pause)
		e.release(minCloseTimeout)
		return fmt.Errorf("Child failed to start: %w", err)
	}
	s.run(e)
	return nil
}

// run makes a started engine the one that serves. It needs mu.
func (s *Supervisor) run(e *Engine) {
	s.running.Store(e)
	s.broken.Store(false)
	if s.retiring.Load() {
		e.server.Retire()
	}
	e.applyParams() // in case one was set before applyParams could find the engine
	s.Management.Inc(stats.MGTChildStart)
	s.WorkDir.Publish()
}

// Stop gives requests under way some time to finish, and then closes the cache.
func (s *Supervisor) Stop(timeout time.Duration) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.running.Load()
	if e == nil {
		return errors.New("Child in state stopped")
	}
	s.eachListener((*listen.Listener).Pause)
	s.stop(e, timeout, max(timeout, minCloseTimeout))
	return nil
}

// stop needs mu.
func (s *Supervisor) stop(e *Engine, drainTimeout, closeTimeout time.Duration) {
	s.draining.Store(e)
	defer s.draining.Store(nil)
	s.running.Store(nil)
	logger := s.Logger
	if e.yielded { // The daemon goes on.
		logger = slog.New(slog.DiscardHandler)
		defer s.Logger.Info("an old process has finished its requests", "pid", os.Getpid())
	}
	logger.Info("stopping", "deadline", drainTimeout)
	e.drain(drainTimeout)
	s.Management.Inc(stats.MGTChildExit)
	e.release(closeTimeout)
	logger.Info("stopped")
}

// eachListener pauses or suspends the listeners.
func (s *Supervisor) eachListener(stop func(*listen.Listener) error) {
	for _, l := range s.Listeners {
		if err := stop(l); err != nil {
			s.Logger.Warn("cannot keep the address while stopped", "listener", l.Name, "error", err)
		}
	}
}

// ensureStandby makes sure that there is a standby. The caller holds mu.
func (s *Supervisor) ensureStandby() (err error) {
	if s.standby != nil && (s.standby.damaged.Load() || s.diskDirs.cleared(s.standby.Disk())) {
		s.standby.release(minCloseTimeout)
		s.standby = nil
	}
	if s.standby == nil {
		s.standby, err = s.newEngine(nil)
	}
	return err
}

// hold returns an engine whose cache stays open until inUse is unlocked. The
// objects of a disk store outlast a stop, so with one, a stopping daemon answers
// with the engine that it drains, and a stopped one with the next that it will start.
func (s *Supervisor) hold() (*Engine, error) {
	e := s.running.Load()
	if e == nil && s.diskDirs != nil {
		e = s.draining.Load()
	}
	if e != nil && !e.damaged.Load() {
		if held := e.inUse.TryRLock(); held {
			return e, nil
		}
	}
	if s.closed.Load() {
		return nil, ErrStopped
	}
	s.mu.Lock() // which waits for a start, a stop or a replacement
	defer s.mu.Unlock()
	e = s.running.Load()
	if e != nil && e.damaged.Load() {
		return nil, fmt.Errorf("%w: the cache is being replaced after a panic", ErrNotApplied)
	}
	if e == nil {
		if s.diskDirs == nil || s.closed.Load() {
			return nil, ErrStopped
		}
		if err := s.ensureStandby(); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrNotApplied, err)
		}
		e = s.standby
		e.applyParams() // Changes reach only a running engine by themselves.
	}
	e.inUse.RLock()
	return e, nil
}

// Invalidate applies an administrator's invalidation, and returns once it is durable.
// Calls share no lock but for reading, so those of many connections are synced together.
func (s *Supervisor) Invalidate(ctx context.Context, by cache.Source, op invalidate.Op) (cache.Count, error) {
	return s.InvalidateAll(ctx, by, []invalidate.Op{op})
}

// InvalidateAll is Invalidate for several, with one commit. It goes on past one that fails, and adds up the counts.
func (s *Supervisor) InvalidateAll(ctx context.Context, by cache.Source, ops []invalidate.Op) (total cache.Count, err error) {
	e, err := s.hold()
	if err != nil {
		return cache.Count{}, err
	}
	defer e.inUse.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.alive, cancel)()
	batch := e.Invalidator.Begin(by)
	for _, op := range ops {
		var count cache.Count
		var failure error
		if damage := panics.Reporter(e.reportDamage).Run("an invalidation", func() { count, failure = batch.Do(ctx, op) }); damage != nil {
			return total, fmt.Errorf("%w: %w", ErrNotApplied, damage)
		}
		total.Objects, total.Undecided = total.Objects+count.Objects, total.Undecided+count.Undecided
		total.OverLimit, total.Unread, total.Refills = total.OverLimit+count.OverLimit, total.Unread+count.Unread, total.Refills+count.Refills
		if failure != nil && (err == nil || errors.Is(err, invalidate.ErrUncounted)) {
			err = failure
		}
	}
	if commitErr := batch.Commit(); commitErr != nil && (err == nil || errors.Is(err, invalidate.ErrUncounted)) {
		err = fmt.Errorf("%w: %w", ErrNotDurable, commitErr)
	}
	return total, err
}

// Retire makes Ready fail for good, and asks clients to close their connections. The engine serves on.
func (s *Supervisor) Retire() {
	s.retiring.Store(true)
	if e := s.Running(); e != nil {
		e.server.Retire()
	}
}

// Close stops the engine for good, and lets go of the directories.
func (s *Supervisor) Close(timeout time.Duration) (err error) {
	s.closed.Store(true)
	s.Retire()
	_ = s.Stop(timeout) // It fails only if there is nothing to stop.
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.standby != nil {
		s.standby.release(minCloseTimeout)
	}
	for _, resource := range s.resources {
		err = errors.Join(err, resource.Close())
	}
	s.standby, s.resources = nil, nil
	return err
}

// Alive returns an error only for what a new process would cure.
func (s *Supervisor) Alive() error {
	if s.broken.Load() && !s.retiring.Load() {
		return errors.New("the cache could not be started again after a panic")
	}
	return nil
}

// Ready says why the daemon should get no traffic, or returns nil. A node
// that has caught up once stays ready when it is cut off.
func (s *Supervisor) Ready() error {
	switch e := s.running.Load(); {
	case s.retiring.Load():
		return errors.New("shutting down")
	case e == nil:
		return ErrStopped
	case e.wasReady.Load():
	case e.catchingUp():
		return errors.New(withCause("catching up with the cluster", e.Node().Status().Problem))
	case !wake.Closed(e.restored()):
		loaded, of := e.Disk().Progress()
		return fmt.Errorf("loading the catalogue: %d of %d records", loaded, of)
	}
	return nil
}

// Warnings lists the troubles that neither a restart nor less traffic would cure.
func (s *Supervisor) Warnings() (warnings []string) {
	e := s.running.Load()
	if e == nil {
		return nil
	}
	if e.Node() != nil {
		switch status := e.Node().Status(); {
		case status.CutOff > 0:
			warnings = append(warnings, withCause(fmt.Sprintf("cut off from the cluster for %v, and %s", status.CutOff.Round(time.Second),
				e.cutOffBehaviour()), status.Problem))
		case status.Problem != "":
			warnings = append(warnings, withCause("trouble with the cluster", status.Problem))
		}
	}
	warnings = append(warnings, e.diskWarnings()...)
	if store := e.outboxStore.Load(); store != nil && store.Distrusted() {
		warnings = append(warnings, "the cluster's outbox cannot be written, so the next start bans everything on the other nodes")
	}
	return warnings
}

func withCause(text, cause string) string {
	if cause == "" {
		return text
	}
	return text + ": " + escape.Line(cause)
}
