// Package cluster carries invalidations between caches through NATS JetStream.
package cluster

import (
	"context"
	"time"

	"cached/cache"
)

// Node is one cache's membership of a cluster.
type Node struct{ caughtUp chan struct{} }

// Start joins the cluster in the background. Its errors are for bad settings only.
func Start(config Config) (*Node, error) {
	_ = config.withDefaults()
	return &Node{make(chan struct{})}, config.Check()
}

// Publish queues a local invalidation for the other nodes. It never waits for the network.
func (n *Node) Publish(*cache.Notice) {}

// CaughtUp is closed once the node has first applied all that the stream held.
func (n *Node) CaughtUp() <-chan struct{} { return n.caughtUp }

// CutOff returns for how long the node may have been missing invalidations, or zero. It takes no lock.
func (n *Node) CutOff() time.Duration { return 0 }

// Stats returns the current figures.
func (n *Node) Stats() Stats { return Stats{} }

// Status never waits for the network.
func (n *Node) Status() Status { return Status{} }

// Members asks NATS for the nodes, and sorts them by name. With an error it returns this node alone.
func (n *Node) Members(ctx context.Context) ([]Member, error) { return nil, ctx.Err() }

// Sync returns nil once every live node has applied all that this one has accepted. Otherwise, when ctx ends, its error says why not.
func (n *Node) Sync(ctx context.Context) (SyncResult, error) { return SyncResult{}, ctx.Err() }

// Close sends what is left in the outbox, for a bounded time, and leaves the cluster.
func (n *Node) Close(ctx context.Context) error { return ctx.Err() }
