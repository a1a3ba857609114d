package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"cached/cache"
	"cached/internal/base/wake"
	"cached/memory"
)

// Node is one cache's membership of a cluster. It is safe for concurrent use.
type Node struct {
	config  Config
	log     *slog.Logger
	servers []*url.URL
	names   names
	run     runID
	started time.Time

	life          context.Context
	abort         context.CancelFunc
	leaving       chan struct{} // closed by Close
	done          chan struct{} // closed after the last session
	caughtUp      chan struct{}
	outboxChanged chan struct{} // tells the sender to look at the outbox
	// confirmed is the latest time, counted from started, such that all that the
	// stream held then has been applied. It is zero at first.
	confirmed atomic.Int64

	// Input decides how often these happen, so their logs are limited.
	logOverflow, logOversized, logMalformed, logGap rate.Sometimes

	// These belong to the goroutine that runs sessions and applies messages.
	seen     recent
	tlsFirst bool // the servers seem to wait for a TLS handshake before they greet

	charging sync.Mutex
	charged  memory.Reservation

	mu        sync.Mutex
	changed   chan struct{} // if not nil, closed by wake
	closed    bool
	yielded   bool
	outbox    outbox
	position  position
	end       uint64 // the number of the stream's last message, as far as is known
	clock     streamClock
	presence  presence
	server    string
	replicas  int
	pullBytes int   // the most that the client holds of messages that wait to be applied
	stats     Stats // the totals

	following, sending, reporting retryState
}

// Start joins the cluster in the background. Its errors are for bad settings only.
func Start(config Config) (*Node, error) {
	if err := config.Load(); err != nil {
		return nil, err
	}
	config.setDefaults()
	n := &Node{
		config: config, log: config.Logger, names: namesOf(config.Name), run: runID(rand.Uint64()), started: time.Now(),
		leaving: make(chan struct{}), done: make(chan struct{}), caughtUp: make(chan struct{}), outboxChanged: make(chan struct{}, 1),
		following: retryState{name: "follow the stream"}, sending: retryState{name: "publish"}, reporting: retryState{name: "report presence"},
	}
	for _, limit := range []*rate.Sometimes{&n.logOverflow, &n.logOversized, &n.logMalformed, &n.logGap} {
		limit.First, limit.Interval = 10, 10*time.Second
	}
	for _, raw := range config.URLs {
		u, _ := parseURL(raw) // checked above
		n.servers = append(n.servers, u)
	}
	if config.Place != nil {
		n.resume(config.Place)
	}
	n.outbox = outbox{ledger: config.Ledger, run: n.run, origin: config.Node, maxCount: config.OutboxCount, maxBytes: config.OutboxBytes}
	n.readLedger()
	n.charged = config.Memory.Reservation(memory.Outbox)
	n.charge()
	n.life, n.abort = context.WithCancel(context.Background())
	go n.runSessions()
	return n, nil
}

func (n *Node) readLedger() {
	var damaged []string
	for key, value := range n.config.Ledger.Saved() {
		if key == positionKey {
			n.position = decodePosition(value)
		} else if strings.HasPrefix(key, outboxPrefix) {
			if err := n.outbox.restore(key, value); err != nil {
				n.log.Warn("cluster: an entry of the saved outbox is unreadable", "key", key, "error", err)
				damaged = append(damaged, key)
			}
		}
	}
	if p := n.config.Place; p != nil {
		n.position, n.outbox.lastID = p.Position, max(n.outbox.lastID, p.LastID)
	}
	if !n.config.LedgerLost && len(damaged) == 0 {
		return
	}
	n.log.Warn("cluster: unsent invalidations may have been lost; telling the other nodes to ban everything")
	n.outbox.add(cache.BanEverything(cache.Source{Who: "outbox-lost"}))
	for _, key := range damaged {
		// The ban may have taken the key over.
		if key != n.outbox.entries[len(n.outbox.entries)-1].key() {
			n.config.Ledger.Remove(key)
		}
	}
}

// Publish queues a local invalidation for the other nodes. It suits
// package invalidate, and never waits for the network.
func (n *Node) Publish(invalidation *cache.Invalidation) {
	n.mu.Lock()
	if n.closed {
		n.mu.Unlock()
		n.log.Error("cluster: an invalidation came after the node had left, and reaches no other", "who", invalidation.Source.Who)
		return
	}
	n.stats.Accepted++
	collapsed := n.outbox.add(invalidation)
	if collapsed {
		n.stats.Overflows++
	}
	n.mu.Unlock()
	wake.Nudge(n.outboxChanged)
	n.charge()
	if collapsed {
		n.logOverflow.Do(func() { n.log.Warn("cluster: the outbox is full, and becomes one ban of everything") })
	}
}

// charge brings the node's memory up to date in the budget. The ledger pays for its own
// copy of the outbox. The caller holds no lock, since objects may be evicted.
func (n *Node) charge() {
	n.charging.Lock()
	defer n.charging.Unlock()
	n.mu.Lock()
	// A message on its way has two more copies: the one that is sent, and the client's buffer.
	size := n.outbox.size() + 2*min(n.outbox.bytes, windowBytes)
	if n.end > n.position.Seq+1 {
		size += n.pullBytes
	}
	if n.closed {
		size = 0
	}
	n.mu.Unlock()
	if int64(size) != n.charged.Size() {
		n.charged.Set(int64(size))
	}
}

// CaughtUp is closed once the node is first current: see [Node.CutOff]. By then
// its peers' [Node.Sync] waits for it.
func (n *Node) CaughtUp() <-chan struct{} { return n.caughtUp }

// AwaitCurrent reports whether the node was current before ctx ended. Unlike
// CaughtUp, it also waits for a node that has been cut off since.
func (n *Node) AwaitCurrent(ctx context.Context) bool {
	return n.await(ctx, func() bool { return n.CutOff() == 0 })
}

// CutOff returns for how long the node has had no proof that it misses nothing.
// That is zero while the last proof is within four heartbeats, and counts from the
// start before the first. A connection is no proof: it takes a stream with a
// quorum, and having applied all of it. CutOff takes no lock.
func (n *Node) CutOff() time.Duration {
	confirmed := time.Duration(n.confirmed.Load())
	since := time.Since(n.started) - confirmed
	if confirmed != 0 && since < n.beats(cutOffBeats) {
		return 0
	}
	return max(since, 1)
}

// Close sends what is left in the outbox, for five heartbeats at most or until ctx
// ends, and leaves the cluster. Afterwards the node calls neither Apply nor the
// ledger. The error counts the invalidations that a failed ledger has not kept.
func (n *Node) Close(ctx context.Context) error {
	drain, cancel := context.WithTimeout(ctx, n.beats(drainBeats))
	defer cancel()
	n.await(drain, func() bool { return n.closed || len(n.outbox.entries) == 0 })

	n.mu.Lock()
	again, connected := n.closed, n.server != ""
	n.closed = true
	n.wake()
	n.mu.Unlock()
	if again {
		<-n.done
		return nil
	}
	close(n.leaving)
	if connected {
		select {
		case <-n.done:
		case <-ctx.Done():
		case <-time.After(n.beats(patienceBeats)):
		}
	}
	n.abort()
	n.charge()
	<-n.done

	unsent := n.Stats().Outbox
	switch {
	case unsent == 0:
	case n.config.LedgerFailed != nil && n.config.LedgerFailed():
		return fmt.Errorf("%d invalidations may not have reached the other nodes, and cannot be kept on disk; "+
			"the next start bans everything there", unsent)
	default:
		n.log.Warn("cluster: invalidations wait on disk for the next start", "count", unsent)
	}
	return nil
}

var errClosed = errors.New("the node has left the cluster")

// runSessions runs one session after another, on each server in turn.
func (n *Node) runSessions() {
	defer close(n.done)
	defer n.config.OnPanic.Contain("the cluster")
	var pause time.Duration
	for turn := rand.IntN(len(n.servers)); ; turn++ {
		began := time.Now()
		err := n.runSession(n.servers[turn%len(n.servers)])
		if wake.Closed(n.leaving) || n.life.Err() != nil {
			return
		}
		n.recordAttempt(&n.following, err)
		if time.Since(began) > n.beats(liveBeats) {
			pause = 0
		}
		// The pause stays short, or peers would take this node for dead after an
		// outage. It is random so that a fleet does not return all at once.
		pause = min(2*pause+n.config.Heartbeat/16, n.config.Heartbeat)
		select {
		case <-n.leaving:
			return
		case <-n.life.Done():
			return
		case <-time.After(pause/2 + rand.N(pause/2+1)):
		}
	}
}

func (n *Node) beats(count int) time.Duration { return time.Duration(count) * n.config.Heartbeat }

// await reports whether ready, which it calls under the lock, held before ctx ended.
func (n *Node) await(ctx context.Context, ready func() bool) bool {
	for {
		changed := n.changedUnless(ready)
		if changed == nil {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// changedUnless returns a channel that the next change closes, or nil if ready holds.
func (n *Node) changedUnless(ready func() bool) <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	if ready() {
		return nil
	}
	if n.changed == nil {
		n.changed = make(chan struct{})
	}
	return n.changed
}

// update makes a change under the lock, and wakes those who await one.
func (n *Node) update(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	n.wake()
}

func (n *Node) wake() {
	if n.changed != nil {
		close(n.changed)
		n.changed = nil
	}
}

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
