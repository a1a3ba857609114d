package daemon

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"time"

	"cached/cache"
	"cached/internal/cluster"
	"cached/internal/stats"
	"cached/internal/store"
	"cached/internal/wake"
)

// membershipKey is where the store's ledger names the cluster of its last run.
// It is absent after a run without one.
const membershipKey = "daemon/cluster"

// A nodeLedger is the store's ledger without the daemon's own entry.
type nodeLedger struct{ *store.Store }

func (l nodeLedger) Saved() iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for key, value := range l.Store.Saved() {
			if key != membershipKey && !yield(key, value) {
				return
			}
		}
	}
}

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

// join starts the child's node, if there is a cluster. A store whose last run was
// in another cluster, or in none, loses its objects: nothing says which of them
// the other nodes have invalidated since.
func (c *child) join() error {
	d := c.daemon
	name := d.clusterName()
	if c.tier == nil || c.lastCluster() == name {
		return c.startNode()
	}
	if c.tier.Stats().ToLoad > 0 {
		d.disk.logger.Warn("banning the objects on disk, because the cluster has changed",
			"was", cmp.Or(c.lastCluster(), "(none)"), "is", cmp.Or(name, "(none)"))
		c.cache.Apply(cache.BanEverything(cache.Source{Who: "a change of cluster"}))
	}
	// The node saves first, because any Save ends the store's report of a lost ledger.
	if err := c.startNode(); err != nil {
		return err
	}
	if name == "" {
		c.tier.Remove(membershipKey)
	} else {
		c.tier.Save(membershipKey, []byte(name))
	}
	return nil
}

func (c *child) lastCluster() string {
	for key, value := range c.tier.Saved() {
		if key == membershipKey {
			return string(value)
		}
	}
	return ""
}

func (c *child) startNode() (err error) {
	d := c.daemon
	if !d.clustered() {
		return nil
	}
	config := d.config.Cluster
	config.Apply, config.OnPanic = c.cache.Apply, d.recordPanic
	bareDisk := c.tier == nil || c.tier.Stats().ToLoad == 0
	// Two readings in this order, because one could miss a fetch as it becomes an object.
	config.Empty = func() bool { return bareDisk && c.cache.Stats().Fetches == 0 && c.cache.Stats().Objects == 0 }
	if c.tier != nil {
		config.Ledger, config.LedgerLost = nodeLedger{c.tier}, c.tier.LedgerLost()
		config.LedgerFailed = func() bool { return c.tier.Stats().Distrusted }
		// A long outage must end in a ban of everything, not in a store that is outgrown.
		config.OutboxBytes = int(min(cluster.DefaultOutboxBytes, d.disk.Size/8))
	}
	if c.node, err = cluster.Start(config); err != nil {
		return fmt.Errorf("--cluster: %w", err)
	}
	c.nodeCounters = d.stats.AddGroup(stats.CLUSTER, "")
	c.applyParams() // which points the cache's notices at the node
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

// passing reports whether the node has been cut off for too long to trust its cache.
func (c *child) passing() bool {
	limit := c.daemon.params.Values().ClusterPassAfter
	return limit > 0 && c.node.CutOff() > limit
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
