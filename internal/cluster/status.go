package cluster

import (
	"errors"
	"log/slog"
	"strings"
	"time"
)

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

// Stats returns the current figures.
func (n *Node) Stats() Stats { return n.Status().Stats }

// Status never waits for the network.
func (n *Node) Status() Status {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := Status{
		Stats: n.stats, Cluster: n.config.Name, Node: n.config.Node, Run: n.run.String(),
		Server: n.server, Stream: n.names.stream, Replicas: n.replicas, CaughtUp: n.confirmed.Load() != 0,
	}
	s.Connected, s.CutOff = n.server != "", n.CutOff()
	s.Position, s.Lag = n.position.Seq, n.end-min(n.end, n.position.Seq)
	s.Outbox, s.OutboxBytes = int64(len(n.outbox.entries)), int64(n.outbox.bytes)
	var problems []string
	for _, d := range []*retryState{&n.following, &n.sending, &n.reporting} {
		if d.err != nil {
			problems = append(problems, "cannot "+d.name+": "+d.err.Error())
		}
	}
	if len(problems) == 0 && !s.CaughtUp {
		problems = append(problems, "not caught up yet")
	}
	s.Problem = strings.Join(problems, "; ")
	return s
}

// logInterval is how often a lasting problem is logged.
const logInterval = time.Minute

// A retryState is the latest outcome of an operation that a node keeps retrying.
type retryState struct {
	name   string
	err    error // of the last attempt
	logged time.Time
}

// recordAttempt records how an attempt at d went, and logs a change.
func (n *Node) recordAttempt(d *retryState, err error) {
	if err != nil {
		// Servers choose part of the text.
		err = errors.New(sanitize(err.Error()))
	}
	n.mu.Lock()
	failed := err != nil && (d.err == nil || time.Since(d.logged) >= logInterval)
	recovered := err == nil && d.err != nil
	d.err = err
	if failed {
		d.logged = time.Now()
	}
	n.mu.Unlock()
	if failed {
		n.log.Warn("cluster: cannot "+d.name, slog.Any("error", err))
	} else if recovered {
		n.log.Info("cluster: can " + d.name + " again")
	}
}
