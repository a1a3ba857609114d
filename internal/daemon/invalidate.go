package daemon

import (
	"context"
	"errors"

	"cached/cache"
	"cached/cli"
	"cached/internal/invalidate"
	"cached/proto"
)

// invalidate runs a command's invalidation, and replies once it is durable. Such
// commands share no lock but for reading, so those of many connections are synced together.
func (d *Daemon) invalidate(ctx context.Context, call *cli.Call, op invalidate.Op) error {
	c, err := d.holdChild()
	if err != nil {
		return err
	}
	defer c.inUse.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.counting, cancel)()
	batch := c.invalidator.Begin(cache.Source{Who: call.Peer})
	count, err := batch.Do(ctx, op)
	commitErr := batch.Commit()
	switch {
	case errors.Is(err, invalidate.ErrUncounted):
		return cannot("The ban was added, but after %s %v", objects(count.Objects), err)
	case err != nil:
		return rejection(err)
	case commitErr != nil:
		return cannot("The invalidation applies, but may not outlast a restart: %v", commitErr)
	case op.Kind != invalidate.Ban:
		outcome{count.Objects, op.Kind == invalidate.BanSoft || op.Kind == invalidate.TagPurgeSoft, count.Undecided, count.Note()}.reply(call)
	}
	return nil
}

func rejection(err error) error {
	if errors.Is(err, invalidate.ErrTooFew) {
		return cli.Errorf(proto.StatusTooFew, "%v\n", err)
	}
	return err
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
