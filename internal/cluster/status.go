package cluster

import "time"

// Stats holds a node's figures.
type Stats struct {
	// Gauges.
	Connected   bool          // to a NATS server, whether or not its JetStream works
	CutOff      time.Duration // see [Node.CutOff]
	Position    uint64        // the number of the last message applied
	Lag         uint64        // messages known to be in the stream and not applied yet
	Outbox      int64         // invalidations that have not been seen in the stream yet
	OutboxBytes int64
	// Totals.
	Accepted   int64 // local invalidations
	Published  int64 // messages of the outbox that were seen in the stream
	Resent     int64 // messages that were sent again
	Applied    int64 // invalidations from other nodes
	Duplicates int64 // messages that had been applied before
	Malformed  int64 // messages that could not be read, newer versions included
	Overflows  int64 // times that the outbox collapsed into a ban of everything
	Oversized  int64 // invalidations too large to send, replaced by a ban of everything
	Gaps       int64 // times that messages may have been missed, and everything was banned
	Connects   int64 // connections made
}

// Status is a node's view of the cluster. It holds no secret.
type Status struct {
	Stats
	Cluster, Node string
	Run           string // tells this run from every other, of any node
	Server        string // the NATS server's address, or empty
	Stream        string
	Replicas      int // of the stream, or zero before the first contact
	CaughtUp      bool
	// Problem is why the node is not following the stream, cannot publish or cannot
	// report its presence. It is empty if all is well.
	Problem string
}

// Member is a node as the others see it.
type Member struct {
	Name, Run   string
	Self        bool
	Live        bool          // false once it has been silent for five heartbeats
	Position    uint64        // the number of the last message that it has applied
	Lag         uint64        // messages in the stream after that
	Outbox      int64         // its invalidations that are not in the stream yet
	LastContact time.Duration // how long ago it was heard from
}

// SyncResult says who has applied what a node had accepted.
type SyncResult struct {
	// Applied counts the nodes that have, this one included.
	Applied int
	// Behind are the live nodes that have not. Silent are those that are not live,
	// and were not waited for.
	Behind, Silent []Member
}
