package engine

import (
	"cmp"
	"fmt"
	"time"

	"cached/internal/base/wake"
	"cached/internal/cluster"
	"cached/internal/disk"
	"cached/internal/observe/stats"
)

// Clustered reports whether the daemon belongs to a cluster.
func (s *Shared) Clustered() bool { return len(s.Cluster.URLs) > 0 }

func (s *Shared) clusterName() string {
	if !s.Clustered() {
		return ""
	}
	return cmp.Or(s.Cluster.Name, cluster.DefaultName)
}

// join starts the engine's node. lost says that an earlier run's outbox is gone. place
// is nil unless the node goes on from one that has yielded.
func (e *Engine) join(ledger *disk.Array, lost bool, place *cluster.Place) error {
	config := e.Cluster
	config.Place, config.Answer = place, e.answerPeer
	config.Apply, config.OnPanic, config.Memory = e.Invalidator.Receive, e.reportDamage, e.Env.Memory
	bare := e.imported == nil && (e.Disk() == nil || e.Disk().Inherited() == 0)
	// Two readings in this order, because one could miss a fetch as it becomes an object.
	config.Empty = func() bool { return bare && e.Cache.Stats().Fetches == 0 && e.Cache.Stats().Objects == 0 }
	config.Ledger, config.LedgerLost, config.Volatile = ledger, lost, e.Disk() == nil
	config.LedgerFailed = ledger.Distrusted
	config.OutboxBytes = int(min(cluster.DefaultOutboxBytes, ledger.Size()/outboxDivisor))
	node, err := cluster.Start(config)
	if err != nil {
		return fmt.Errorf("--cluster: %w", err)
	}
	if e.nodeCounters == nil {
		e.nodeCounters = e.Stats.AddGroup(stats.CLUSTER, "")
	}
	e.node.Store(node)
	e.Invalidator.Publish = node.Publish
	if store := e.outboxStore.Load(); store != nil {
		e.Invalidator.SyncOutbox = watchedStore{store, e.state}.Sync
	}
	e.applyParams() // which has the cache ask whether the node is cut off
	return nil
}

// catchingUp reports whether the node has yet to be current in this engine. One that
// stood by may have caught up long ago, and be cut off when it starts.
func (e *Engine) catchingUp() bool {
	if e.Node() == nil {
		return false
	}
	return !wake.Closed(e.Node().CaughtUp()) || !wake.Closed(e.restored()) && e.Node().CutOff() > 0 && !e.loadHasBegun()
}

func (e *Engine) loadHasBegun() bool {
	loaded, _ := e.Disk().Progress()
	return loaded > 0
}

// revalidating reports whether the node has been cut off for too long to trust its cache.
func (e *Engine) revalidating() bool {
	return e.cutOffPast(e.Params.Values().ClusterRevalidateAfter)
}

// passing reports whether the node has been cut off for too long to use its cache at all.
func (e *Engine) passing() bool { return e.cutOffPast(e.Params.Values().ClusterPassAfter) }

func (e *Engine) cutOffPast(limit time.Duration) bool { return limit > 0 && e.Node().CutOff() > limit }

// cutOffBehaviour says what a node that is cut off does with requests.
func (e *Engine) cutOffBehaviour() string {
	switch {
	case e.passing():
		return "passing every request"
	case e.revalidating():
		return "revalidating every object"
	}
	return "serving from the cache"
}

// NodeState names in a word or two what a node is doing.
func (e *Engine) NodeState(status cluster.Status) string {
	switch {
	case e.passing():
		return "passing"
	case e.revalidating():
		return "revalidating"
	case e.catchingUp():
		return "catching up"
	case status.CutOff > 0:
		return "cut off"
	}
	return "following"
}
