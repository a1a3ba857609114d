package daemon

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"cached/internal/base/wake"
	"cached/internal/cluster"
	"cached/internal/disk"
	"cached/internal/observe/stats"
)

func (d *Daemon) clustered() bool { return len(d.config.Cluster.URLs) > 0 }

func (d *Daemon) clusterName() string {
	if !d.clustered() {
		return ""
	}
	return cmp.Or(d.config.Cluster.Name, cluster.DefaultName)
}

// openCluster checks the settings, and reads the files that may need root.
func (d *Daemon) openCluster(context.Context) error {
	if !d.clustered() {
		return nil
	}
	d.config.Cluster.Node, d.config.Cluster.Logger = d.server.Identity, d.logger
	if err := d.config.Cluster.Load(); err != nil {
		return fmt.Errorf("--cluster: %w", err)
	}
	return nil
}

// join starts the child's node. lost says that an earlier run's outbox is gone.
func (c *child) join(ledger *disk.Store, lost bool) (err error) {
	d := c.daemon
	config := d.config.Cluster
	config.Apply, config.OnPanic = c.invalidator.Receive, d.recordPanic
	bareDisk := c.tier == nil || c.tier.Inherited() == 0
	// Two readings in this order, because one could miss a fetch as it becomes an object.
	config.Empty = func() bool { return bareDisk && c.cache.Stats().Fetches == 0 && c.cache.Stats().Objects == 0 }
	config.Ledger, config.LedgerLost, config.Volatile = ledger, lost, c.tier == nil
	config.LedgerFailed = func() bool { return ledger.Stats().Distrusted }
	config.OutboxBytes = int(min(cluster.DefaultOutboxBytes, ledger.Size()/outboxDivisor))
	if c.node, err = cluster.Start(config); err != nil {
		return fmt.Errorf("--cluster: %w", err)
	}
	c.nodeCounters = d.stats.AddGroup(stats.CLUSTER, "")
	c.invalidator.Publish = c.node.Publish
	if c.outboxStore != nil {
		c.invalidator.SyncOutbox = watchedStore{c.outboxStore, d.state}.Sync
	}
	c.applyParams() // which has the cache ask whether the node is cut off
	return nil
}

// catchingUp reports whether the node has yet to be current in this child. One that
// stood by may have caught up long ago, and be cut off when it starts.
func (c *child) catchingUp() bool {
	if c.node == nil {
		return false
	}
	return !wake.Closed(c.node.CaughtUp()) || !wake.Closed(c.restored) && c.node.CutOff() > 0 && c.tier.Stats().Loaded == 0
}

// revalidating reports whether the node has been cut off for too long to trust its cache.
func (c *child) revalidating() bool {
	return c.cutOffPast(c.daemon.params.Values().ClusterRevalidateAfter)
}

// passing reports whether the node has been cut off for too long to use its cache at all.
func (c *child) passing() bool { return c.cutOffPast(c.daemon.params.Values().ClusterPassAfter) }

func (c *child) cutOffPast(limit time.Duration) bool { return limit > 0 && c.node.CutOff() > limit }

// conduct says what a node that is cut off does with requests.
func (c *child) conduct() string {
	switch {
	case c.passing():
		return "passing every request"
	case c.revalidating():
		return "revalidating every object"
	}
	return "serving from the cache"
}

func (c *child) leave(timeout time.Duration) {
	if c.node == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if err := c.node.Close(ctx); err != nil {
		c.daemon.logger.Error("leaving the cluster", "error", err)
	}
}
