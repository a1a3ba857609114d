package cluster

import (
	"errors"
	"time"
)

// ErrYielded ends a Sync, which is for the node that goes on to repeat.
var ErrYielded = errors.New("the node is being upgraded")

// Place is where a node stood when it yielded. One that starts from there is the same node to
// its peers, after a lost connection, so their [Node.Sync] waits for it throughout.
type Place struct {
	Run      uint64
	LastID   uint64 // of its messages
	Position position
	// At Left, it had run for Uptime, and had last been current at Confirmed, if ever.
	Left              time.Time
	Uptime, Confirmed time.Duration
}

// Yield is Close for a node whose cache another is to take over, with the ledger. It waits
// for nothing, and stays in the roster.
func (n *Node) Yield() *Place {
	n.update(func() { n.closed, n.yielded = true, true })
	n.abort()
	n.charge()
	<-n.done

	n.mu.Lock()
	defer n.mu.Unlock()
	return &Place{
		Run: uint64(n.run), LastID: n.outbox.lastID, Position: n.position,
		Left: time.Now(), Uptime: time.Since(n.started), Confirmed: time.Duration(n.confirmed.Load()),
	}
}

// AfterFailure returns the place to go on from when the node that had started from p has failed.
// Peers would take a message for a duplicate if it had a number that that one has used.
func (p Place) AfterFailure() *Place {
	p.LastID += 1 << 32
	return &p
}

func (n *Node) resume(p *Place) {
	n.run, n.started = runID(p.Run), time.Now().Add(-p.Uptime-max(time.Since(p.Left), 0))
	n.confirmed.Store(int64(p.Confirmed))
	if p.Confirmed != 0 {
		close(n.caughtUp)
	}
}
