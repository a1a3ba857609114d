package daemon

import (
	"context"

	"cached/cli"
)

// invalidating adapts a command that invalidates, so that its reply means that
// the invalidation is durable. Such commands share no lock but for reading, so
// those of many connections are synced together.
func (d *Daemon) invalidating(run func(*child, context.Context, *cli.Call) error) func(context.Context, *cli.Call) error {
	return func(ctx context.Context, call *cli.Call) error {
		c, err := d.holdChild()
		if err != nil {
			return err
		}
		defer c.inUse.RUnlock()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.counting, cancel)()
		err = run(c, ctx, call)
		if syncErr := c.cache.Sync(); syncErr != nil && err == nil {
			return cannot("The invalidation applies, but may not outlast a restart: %v", syncErr)
		}
		return err
	}
}

// holdChild returns a child whose cache stays open until inUse is unlocked. The
// objects of a disk tier outlast a stop, so with one, a stopping daemon answers
// with the child that it drains, and a stopped one with the next that it will start.
func (d *Daemon) holdChild() (*child, error) {
	if c := d.child.Load(); c != nil && c.inUse.TryRLock() {
		return c, nil
	}
	if c := d.draining.Load(); c != nil && d.disk != nil && c.inUse.TryRLock() {
		return c, nil
	}
	if d.disk == nil || d.closed.Load() {
		return nil, errStopped()
	}
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	c := d.child.Load()
	if c == nil {
		if d.closed.Load() {
			return nil, errStopped()
		}
		if err := d.prepare(); err != nil {
			return nil, cannot("The invalidation was not applied: %v", err)
		}
		c = d.standby
		c.applyParams() // Changes reach only a running child by themselves.
	}
	c.inUse.RLock()
	return c, nil
}
