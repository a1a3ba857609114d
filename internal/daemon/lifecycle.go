package daemon

import (
	"context"
	"time"

	"cached/cli"
	"cached/internal/observe/stats"
	"cached/proto"
)

// stopTimeout is how long the command stop waits for requests under way. It is
// short because clients expect an answer within seconds.
const stopTimeout = time.Second

func (d *Daemon) running() bool { return d.child.Load() != nil }

func errStopped() error {
	return cli.Errorf(proto.StatusUnknown, "Unknown request in manager process (child not running).\nType 'help' for more info.")
}

func (d *Daemon) start() error {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	switch {
	case d.running():
		return cannot("Child in state running")
	case d.closed.Load():
		return cannot("Child in state stopping")
	}
	if err := d.vcls.Startable(); err != nil {
		return err
	}
	if err := d.prepare(); err != nil {
		return cannot("Child failed to start: %v", err)
	}
	c := d.standby
	d.standby = nil
	d.stats.Reset()
	if err := c.start(); err != nil {
		d.pauseListeners()
		c.release(0)
		return cannot("Child failed to start: %v", err)
	}
	d.child.Store(c)
	c.applyParams() // in case one was set before applyParams could find the child
	d.management.Inc(stats.MGTChildStart)
	d.workDir.Publish()
	return nil
}

// stop gives requests under way some time to finish, and then closes the cache.
func (d *Daemon) stop(timeout time.Duration) error {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	c := d.child.Load()
	if c == nil {
		return cannot("Child in state stopped")
	}
	d.draining.Store(c)
	defer d.draining.Store(nil)
	d.child.Store(nil)
	d.logger.Info("stopping", "deadline", timeout)
	d.pauseListeners()
	c.cancel()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	context.AfterFunc(ctx, c.cutCounts)
	c.server.Shutdown()
	c.tasks.Wait()
	c.proxy.Wait()
	if ctx.Err() != nil {
		d.logger.Warn("cut off the requests that were still running", "after", timeout)
	}
	d.vcls.Stop()
	d.management.Inc(stats.MGTChildExit)
	c.release(timeout)
	d.logger.Info("stopped")
	return nil
}

func (d *Daemon) pauseListeners() {
	for _, l := range d.listeners {
		if err := l.Pause(); err != nil {
			d.logger.Warn("cannot keep the address while stopped", "listener", l.Name, "error", err)
		}
	}
}

// prepare makes sure that there is a standby. The caller holds lifecycle.
func (d *Daemon) prepare() (err error) {
	if d.standby != nil && d.disk.abandoned(d.standby.tier) {
		d.standby.release(0)
		d.standby = nil
	}
	if d.standby == nil {
		d.standby, err = d.newChild()
	}
	return err
}

func (d *Daemon) dropStandby() {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	if d.standby != nil {
		d.standby.release(0)
		d.standby = nil
	}
}
