package logview

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"cached/internal/observe/txlog"
)

const (
	// patience is how long a group may wait for the rest of its transactions.
	patience = 120 * time.Second
	// What a transaction and a record take besides their texts.
	transactionOverhead = 200
	recordOverhead      = 48
)

// An assembler makes groups of records. A transaction usually comes before the
// one that started it, because each is logged as it ends.
type assembler struct {
	grouping Grouping
	// adopts says that a transaction is taken even without its Begin record.
	adopts bool
	// maxSize bounds size, the memory of the open transactions.
	maxSize, size int64
	open          map[uint32]*Transaction
	done          []*Group
	clock         float64 // the latest timestamp
}

func newAssembler(grouping Grouping, maxSize int64) *assembler {
	return &assembler{grouping: grouping, maxSize: maxSize, open: make(map[uint32]*Transaction)}
}

func (a *assembler) add(e txlog.Entry, now time.Time) {
	record := Record{e.Tag, e.Text}
	if a.grouping == Raw {
		a.emit([]*Transaction{{XID: e.ID.XID(), Type: sideOf(e.ID), Records: []Record{record}, id: e.ID}})
		return
	}
	t := a.open[e.ID.XID()]
	if t == nil {
		if t = a.begin(e, now); t == nil {
			return
		}
	}
	t.Records = append(t.Records, record)
	size := int64(recordOverhead + len(e.Text))
	t.size, a.size = t.size+size, a.size+size
	switch e.Tag {
	case txlog.Link:
		_, child, _ := relation(e.Text)
		t.children = append(t.children, child)
	case txlog.End:
		t.ended = true
		if top := a.top(t); a.isRoot(top) && a.complete(top) {
			a.close(top)
		}
	default:
	}
	if a.size > a.maxSize {
		a.giveUp(func(*Transaction) bool { return a.size > a.maxSize/2 })
	}
}

func sideOf(id txlog.ID) Type {
	switch {
	case id == 0:
		return None
	case id.IsBackend():
		return Backend
	}
	return Client
}

// relation reads a Begin or Link record.
func relation(text string) (kind string, other uint32, reason string) {
	kind, text, _ = strings.Cut(text, " ")
	number, reason, _ := strings.Cut(text, " ")
	xid, _ := strconv.ParseUint(number, 10, 32) // Zero is no transaction.
	return kind, uint32(xid), reason
}

// begin opens the transaction that e starts, unless the grouping leaves it out.
func (a *assembler) begin(e txlog.Entry, now time.Time) *Transaction {
	if e.ID == 0 || e.Tag != txlog.Begin && !a.adopts {
		return nil
	}
	t := &Transaction{XID: e.ID.XID(), Type: Request, id: e.ID, size: transactionOverhead, arrived: now.Unix()}
	var kind string
	if e.Tag == txlog.Begin {
		kind, t.parent, t.reason = relation(e.Text)
	}
	switch {
	case kind == "sess" && a.grouping == ByRequest:
		return nil
	case kind == "sess":
		t.Type = Session
	case e.ID.IsBackend():
		t.Type = Fetch
	}
	a.open[t.XID], a.size = t, a.size+t.size
	return t
}

func (a *assembler) isRoot(t *Transaction) bool {
	return a.grouping == ByXID || t.parent == 0 || a.grouping == ByRequest && t.reason == "rxreq"
}

// top returns the highest open ancestor of t, or t. Ids wrap around, so the steps are counted.
func (a *assembler) top(t *Transaction) *Transaction {
	for range len(a.open) {
		if a.isRoot(t) || a.open[t.parent] == nil {
			break
		}
		t = a.open[t.parent]
	}
	return t
}

func (a *assembler) complete(t *Transaction) bool {
	if !t.ended || a.grouping == ByXID {
		return t.ended
	}
	return !slices.ContainsFunc(t.children, func(xid uint32) bool {
		child := a.open[xid]
		return child == nil || child.parent != t.XID || a.isRoot(child) || !a.complete(child)
	})
}

// close makes a group of t and of its descendants that are open.
func (a *assembler) close(t *Transaction) {
	t.Level = 1
	members := []*Transaction{t}
	delete(a.open, t.XID)
	for i := 0; i < len(members); i++ {
		parent := members[i]
		a.size -= parent.size
		for _, xid := range parent.children {
			child := a.open[xid]
			if child == nil || a.isRoot(child) {
				continue
			}
			delete(a.open, xid)
			child.Level = parent.Level + 1
			if child.reason == "restart" {
				child.Level = parent.Level
			}
			members = append(members, child)
		}
	}
	a.emit(members)
}

func (a *assembler) emit(members []*Transaction) {
	var latest float64
	for _, t := range members {
		latest = max(latest, t.lastTimestamp())
	}
	a.clock = cmp.Or(latest, a.clock)
	a.done = append(a.done, &Group{Time: a.clock, Transactions: members})
}

func (t *Transaction) lastTimestamp() float64 {
	for _, r := range slices.Backward(t.Records) {
		if _, times, found := strings.Cut(r.Text, ": "); found && r.Tag == txlog.Timestamp {
			first, _, _ := strings.Cut(times, " ")
			seconds, _ := strconv.ParseFloat(first, 64) // Zero is no time.
			return seconds
		}
	}
	return 0
}

// giveUp closes the groups of the open transactions that are due, oldest first, complete or not.
func (a *assembler) giveUp(due func(*Transaction) bool) {
	for _, t := range slices.SortedFunc(maps.Values(a.open), func(x, y *Transaction) int {
		return cmp.Or(cmp.Compare(x.arrived, y.arrived), cmp.Compare(x.XID, y.XID))
	}) {
		// If the parent is cut off before its Link to t, it takes two turns.
		for a.open[t.XID] == t && due(t) {
			a.close(a.top(t))
		}
	}
}

func (a *assembler) expire(now time.Time) {
	a.giveUp(func(t *Transaction) bool { return now.Sub(time.Unix(t.arrived, 0)) > patience })
}

func (a *assembler) finish() { a.giveUp(func(*Transaction) bool { return true }) }
