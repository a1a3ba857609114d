package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"cached/internal/base/panics"
	"cached/internal/base/watchdog"
	"cached/internal/listen"
	"cached/internal/server"
)

// minCloseTimeout is the least time that a stop allows for sending the cluster's
// outbox, and for writing objects to disk.
const minCloseTimeout = 3 * time.Second

// drain gives the requests under way until the timeout to finish, and then runs vcl_fini.
// The listeners must have stopped accepting.
func (e *Engine) drain(timeout time.Duration) {
	defer time.AfterFunc(timeout+abandonGrace, e.abandon).Stop()
	defer e.cutOffRequests()
	defer time.AfterFunc(timeout, e.cutOffRequests).Stop()
	e.cancel()
	stopCutting := e.cutStalled()
	_ = e.guard("the requests under way", func() { // It has been logged.
		e.server.Shutdown()
		e.explaining.Lock()
		e.tasks.Wait()
		e.Proxy.Wait()
		e.auditProxy.Wait()
	})
	if deserted := stopCutting(); e.alive.Err() != nil && !deserted {
		e.Logger.Warn("cut off the requests that were still running", "after", timeout)
	}
	e.VCLs.Stop()
}

// cutStalled keeps a drain from waiting for clients that have stalled, and for fetches
// that no client waits for, until stop is called. That reports whether it came to the latter.
func (e *Engine) cutStalled() (stop func() (deserted bool)) {
	ctx, cancel := context.WithCancel(e.alive)
	result := make(chan bool, 1)
	go func() {
		defer close(result)
		defer e.Env.OnPanic.Contain("cutting off stalled clients")
		deserted := e.server.CutStalled(ctx, server.StopPatience)
		if deserted {
			e.cutOffRequests()
		}
		result <- deserted
	}()
	return func() bool {
		cancel()
		return <-result
	}
}

// release undoes newEngine, and shows the cache as stopped. The timeout is for
// sending the outbox, and again for writing objects to disk.
//
// Leaving a step unfinished is as safe as a crash there. An invalidation that reaches a
// store after it has closed is not acknowledged.
func (e *Engine) release(timeout time.Duration) {
	defer time.AfterFunc(2*timeout+abandonGrace, e.abandon).Stop()
	step := func(what string, work func(context.Context) error) {
		ctx, cancel := context.WithTimeout(context.Background(), timeout)
		defer cancel()
		_ = e.guard(what, func() { // It has been logged.
			if err := work(ctx); err != nil {
				e.Logger.Error("failed at "+what, "error", err)
			}
		})
	}
	_ = e.guard("the invalidations under way", e.inUse.Lock)
	if e.Node() != nil {
		step("leaving the cluster", e.Node().Close)
	}
	_ = e.guard("saving the refills and the audit", e.chores.leave)
	if e.ledger != nil {
		_ = e.guard("recording the end of the run", e.recordEnd)
	}
	if e.Disk() != nil && !e.damaged.Load() && !e.yielded {
		step("writing objects to disk", e.Cache.Flush)
	}
	_ = e.guard("closing the cache", e.Cache.Close)
	if store := cmp.Or(e.Disk(), e.outboxStore.Load()); store != nil {
		step("closing the disk store", func(context.Context) error { return store.Close() })
	}
	e.supervisor.pools.CloseIdle()
	e.collect()
	e.WorkDir.Stop(e.Params.Values().Debug.VTCMode)
	e.removeCounters()
	if e.abandoned.Err() != nil {
		e.Env.Memory.SetEvictor(func() {})
		e.Memory.Store(NewBudget(e.Stores))
	}
}

const (
	// abandonGrace is how long a stop waits past its timeouts before it abandons the engine.
	abandonGrace = 3 * time.Second
	// lastChance is how long each piece of work on an abandoned engine is waited for.
	lastChance = time.Second
	// replaceTimeout is the timeout for stopping a damaged engine. New clients wait meanwhile.
	replaceTimeout = lastChance / 4
	// minLifetime keeps a fault that comes back at once from taking all the CPU time.
	minLifetime = time.Second
)

// reportDamage is the reporter for work whose panic may leave a lock of the cache held,
// or an invalidation half applied. Nothing of the engine can be trusted after that, so
// it is replaced, and its disk store comes back empty.
func (e *Engine) reportDamage(report string) {
	e.ReportPanic(report)
	already := e.damaged.Swap(true)
	if already {
		return
	}
	e.abandon()
	if e.Disk() != nil {
		e.Disk().Fail(errors.New("the cache in front of it had an internal error: see panic.show"))
	}
	go e.supervisor.replace(e)
}

// spawn runs a task that a stop waits for.
func (e *Engine) spawn(what string, task func()) {
	e.tasks.Go(func() {
		defer panics.Reporter(e.reportDamage).Contain(what)
		task()
	})
}

// guard runs work that could hang on the cache or the disk, for a caller that must go on
// even then. Once the engine is abandoned, guard soon stops waiting for the work, and
// returns [watchdog.ErrHung]. A panic is reported, and returned as an error.
func (e *Engine) guard(what string, work func()) error {
	done := make(chan error, 1)
	go func() { done <- panics.Reporter(e.ReportPanic).Run(what, work) }()
	select {
	case err := <-done:
		return err
	case <-e.abandoned.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(lastChance):
		e.Logger.Error("abandoning work that does not end", "work", what)
		return fmt.Errorf("%s: %w", what, watchdog.ErrHung)
	}
}

// replace stops a damaged engine and starts another. The sockets stay open, so new
// clients only wait.
func (s *Supervisor) replace(e *Engine) {
	defer panics.Reporter(s.ReportPanic).Contain("replacing the cache")
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Running() != e || e.yielded {
		return // It was stopped or handed over, or is a standby, which ensureStandby replaces.
	}
	s.Logger.Error("replacing the cache with an empty one, because the panic may have damaged it")
	s.eachListener((*listen.Listener).Suspend)
	s.stop(e, replaceTimeout, replaceTimeout)
	time.Sleep(minLifetime - time.Since(e.started))
	if err := s.start(); err != nil {
		s.eachListener((*listen.Listener).Pause)
		s.Logger.Error("cannot start the cache again", "error", err)
		s.broken.Store(true)
	}
}
