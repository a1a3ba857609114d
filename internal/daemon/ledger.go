package daemon

import (
	"cmp"
	"fmt"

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

// resume carries on from the instance's last run, before the child takes any
// invalidation: it bans what may be out of date on disk, and starts the node.
func (c *child) resume() error {
	d := c.daemon
	ledger, err := c.openLedger()
	if err != nil {
		return err
	}
	missed, outbox := d.state.takeOver(ledger, d.disk.dir())
	if c.tier != nil {
		c.banIfOutdated(missed)
	}
	if d.clustered() {
		if err := c.join(ledger, outbox == outboxLost); err != nil {
			return err
		}
		outbox = outboxKept
	}
	// The node has saved first, because any Save ends the store's report of a lost ledger.
	if c.tier != nil && d.clustered() {
		c.tier.Save(membershipKey, []byte(d.clusterName()))
	} else if c.tier != nil {
		c.tier.Remove(membershipKey)
	}
	d.state.note(ledger, d.disk.dir(), outbox)
	c.ledger, c.outbox = ledger, outbox
	return nil
}

// openLedger returns the store that keeps the outbox. That is the disk store if there
// is one, so that one commit serves both. It is nil if there is nothing to keep.
func (c *child) openLedger() (_ *disk.Store, err error) {
	d := c.daemon
	if c.tier != nil || !d.clustered() {
		return c.tier, nil
	}
	c.outboxStore, err = disk.Open(disk.Config{
		FS: disk.OS{Root: d.state.root}, Dir: outboxName, Size: outboxDivisor * cluster.DefaultOutboxBytes, Logger: d.logger,
	})
	if err != nil {
		return nil, fmt.Errorf("--cluster: the outbox in %s: %w", d.state.root.Name(), err)
	}
	return c.outboxStore, nil
}

// banIfOutdated bans the objects on disk if nothing says which of them have been
// invalidated: by a run without this store, or by the nodes of another cluster.
func (c *child) banIfOutdated(missedRun bool) {
	d := c.daemon
	switch was, is := saved(c.tier, membershipKey), d.clusterName(); {
	case c.tier.Inherited() == 0:
	case was != is:
		d.disk.logger.Warn("banning the objects on disk, because the cluster has changed", "was", cmp.Or(was, "(none)"), "is", cmp.Or(is, "(none)"))
		c.invalidator.Receive(cache.BanEverything(cache.Source{Who: "a change of cluster"}))
	case missedRun:
		d.disk.logger.Warn("banning the objects on disk, because the store has missed what this instance did since")
		c.invalidator.Receive(cache.BanEverything(cache.Source{Who: "an outdated store"}))
	}
}

// suspend records the end of a run whose node has left. The new token also tells the
// store from a copy that was taken during the run.
func (c *child) suspend() {
	d := c.daemon
	if c.node != nil && c.node.Stats().Outbox == 0 {
		c.outbox = outboxEmpty
	}
	if c.ledger != nil {
		d.state.note(c.ledger, d.disk.dir(), c.outbox)
	}
	if c.outboxStore == nil {
		return
	}
	if err := c.outboxStore.Close(); err != nil {
		d.logger.Error("cannot close the cluster's outbox", "error", err)
	}
}
