package invalidate

import (
	"container/heap"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"cached/ban"
	"cached/cache"
	"cached/internal/base/wake"
)

// A hold is an invalidation that is made a second time, which removes whatever was fetched
// between the two. So it costs a fetch nothing, and matches exactly as the first did.

const (
	// MaxHold is the longest hold.
	MaxHold = 24 * time.Hour
	// holdOverhead is what a hold takes besides its texts.
	holdOverhead = 320
	// endedHolds is the least number of holds that are remembered after their end.
	endedHolds = 1 << 13
	// holdPrefix and an id make the key of a hold in the ledger.
	holdPrefix = "hold/"
)

// Hold describes a hold that has yet to end. Its JSON form is stored.
type Hold struct {
	Ends time.Time `json:"ends"`
	// Kind, Who and Text are those of the invalidation's [Entry], without credentials.
	Kind Kind   `json:"kind"`
	Who  string `json:"who"`
	Text string `json:"text"`
}

type hold struct {
	Hold
	ID     uint64        `json:"id,string"`
	Length time.Duration `json:"length"`
	// Issued says that it began on this node, which therefore tells the cluster of its end.
	Issued bool `json:"issued,omitempty"`
	// Encoded is the invalidation, which may have been widened to keep credentials off the disk.
	Encoded []byte `json:"invalidation"`

	words []string // of a ban of this run, as they were
	index int      // in the heap, or -1 while it is being ended
}

func newHoldID() uint64 { return rand.Uint64() | 1 }

func newHold(n *cache.Invalidation, e Entry, issued bool) *hold {
	h := &hold{ID: n.FollowUp.HoldID, Length: min(n.FollowUp.Hold, MaxHold), Issued: issued}
	h.Hold = Hold{Ends: time.Now().Add(h.Length), Kind: e.Kind, Who: e.Who, Text: e.withoutCredentials().Text}
	h.Encoded, _ = n.AppendBinary(nil) // It never fails.
	if n.Scope == cache.ByBan {
		h.words = n.Expr.Words()
	}
	return h
}

// holdOfEverything stands in for holds that cannot be kept as they are.
func holdOfEverything(length time.Duration) *hold {
	n := cache.BanEverything(cache.Source{Who: "cached"})
	n.FollowUp = cache.FollowUp{Hold: length, HoldID: newHoldID()}
	return newHold(n, Entry{Kind: Collapse, Who: n.Source.Who, Text: textOf(n)}, false)
}

func (h *hold) key() string { return fmt.Sprintf("%s%016x", holdPrefix, h.ID) }

func (h *hold) encode() []byte {
	value, _ := json.Marshal(h) // It holds only texts, numbers and a recent time.
	return value
}

// size counts the invalidation twice, for the words of a ban or the ledger's copy.
func (h *hold) size() int64 { return int64(holdOverhead + len(h.Who) + len(h.Text) + 2*len(h.Encoded)) }

// repetition returns the invalidation that ends the hold.
func (h *hold) repetition() *cache.Invalidation {
	n := new(cache.Invalidation)
	err := n.UnmarshalBinary(h.Encoded)
	if err == nil && h.words != nil {
		n.Expr, err = ban.Parse(h.words)
	}
	if err != nil {
		n = cache.BanEverything(cache.Source{Who: "an unreadable hold"})
	}
	n.Time, n.FollowUp = time.Now(), cache.FollowUp{HoldID: h.ID}
	if n.Soft {
		n.Time = h.Ends // Grace has been running out since.
	}
	return n
}

// holdHeap has the hold that ends first on top.
type holdHeap []*hold

func (q holdHeap) Len() int           { return len(q) }
func (q holdHeap) Less(i, j int) bool { return q[i].Ends.Before(q[j].Ends) }

func (q holdHeap) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].index, q[j].index = i, j
}

func (q *holdHeap) Push(h any) {
	h.(*hold).index = len(*q)
	*q = append(*q, h.(*hold))
}

func (q *holdHeap) Pop() any {
	last := len(*q) - 1
	h := (*q)[last]
	*q, h.index = slices.Delete(*q, last, last+1), -1
	return h
}

// HoldStats describes the holds.
type HoldStats struct {
	// Gauges. Size is in bytes.
	Pending, Size int64
	// Totals. Collapsed counts the holds that found no room.
	Begun, Collapsed int64
}

// holds is those that have yet to end. The ledger is called under its lock, and nothing else is.
type holds struct {
	mu     sync.Mutex
	limit  int64  // on Size, or zero for none
	ledger Ledger // may be nil
	nudges chan struct{}
	queue  holdHeap
	byID   map[uint64]*hold
	// standIns are the holds of everything for those that found no room. Some may have ended.
	standIns []*hold
	// The latest to end, in two generations.
	young, old map[uint64]bool
	stats      HoldStats
}

// begin returns the id of h, or of the hold that covers it.
func (s *holds) begin(h *hold) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byID[h.ID] != nil {
		return h.ID // The cluster has delivered it twice, around a restart.
	}
	s.stats.Begun++
	if s.limit == 0 || s.stats.Size+h.size() <= s.limit {
		s.add(h)
		s.save(h)
		return h.ID
	}
	s.stats.Collapsed++
	return s.standInFor(h).ID
}

// standInFor returns a hold of everything that ends soon after h. One for all would never end while
// holds keep coming. So the end is rounded up, by less the shorter h is, which leaves a few
// dozen ends to share. It needs mu.
func (s *holds) standInFor(h *hold) *hold {
	step := time.Second
	for 2*step <= h.Length {
		step *= 2
	}
	ends := h.Ends.Add(step - time.Duration(h.Ends.UnixNano())%step)
	s.standIns = slices.DeleteFunc(s.standIns, func(all *hold) bool { return all.index < 0 })
	// The second test is by the monotonic clock, in case the other has been set.
	i := slices.IndexFunc(s.standIns, func(all *hold) bool { return all.Ends.UnixNano() == ends.UnixNano() && !all.Ends.Before(h.Ends) })
	if i < 0 {
		all := holdOfEverything(h.Length + step)
		all.Ends, all.Issued = ends, h.Issued
		s.standIns = append(s.standIns, all)
		s.add(all)
		s.save(all)
		return all
	}
	all := s.standIns[i]
	if h.Issued && !all.Issued {
		all.Issued = true
		s.save(all)
	}
	return all
}

// add needs mu.
func (s *holds) add(h *hold) {
	if s.byID == nil {
		s.byID = make(map[uint64]*hold)
	}
	heap.Push(&s.queue, h)
	s.byID[h.ID] = h
	s.stats.Pending, s.stats.Size = s.stats.Pending+1, s.stats.Size+h.size()
	if h.index == 0 {
		wake.Nudge(s.nudges)
	}
}

// save needs mu.
func (s *holds) save(h *hold) {
	if s.ledger != nil {
		s.ledger.Save(h.key(), h.encode())
	}
}

// load adds the holds of a ledger, and keeps them all there from now on.
func (s *holds) load(ledger Ledger, limit int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ledger, s.limit = ledger, limit
	for _, h := range s.queue {
		s.save(h)
	}
	for key, value := range ledger.Saved() {
		if !strings.HasPrefix(key, holdPrefix) {
			continue
		}
		h := new(hold)
		if json.Unmarshal(value, h) != nil || h.key() != key {
			h = holdOfEverything(0)
			s.save(h)
			ledger.Remove(key)
		}
		if s.byID[h.ID] == nil {
			s.resume(h)
		}
	}
}

// resume adds a hold of another run. It needs mu.
func (s *holds) resume(h *hold) {
	// From here on the clock may be set. It may have been set back already.
	h.Ends = time.Now().Add(min(time.Until(h.Ends), h.Length))
	s.add(h)
}

// takeDue returns a hold whose time is up, which the caller must finish, or else how long that will take.
func (s *holds) takeDue() (*hold, time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		return nil, MaxHold
	}
	if left := time.Until(s.queue[0].Ends); left > 0 {
		return nil, left
	}
	return heap.Pop(&s.queue).(*hold), 0
}

func (s *holds) finish(h *hold) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byID, h.ID)
	s.stats.Pending, s.stats.Size = s.stats.Pending-1, s.stats.Size-h.size()
	if s.ledger != nil {
		s.ledger.Remove(h.key())
	}
	if h.Issued {
		return // The node does not hear of its own.
	}
	if s.young == nil || len(s.young) == endedHolds {
		s.young, s.old = make(map[uint64]bool), s.young
	}
	s.young[h.ID] = true
}

// hurry has a hold end now. It reports whether this node has, or has had, that hold.
func (s *holds) hurry(id uint64) (known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.byID[id]
	if h != nil && h.index >= 0 && time.Now().Before(h.Ends) {
		h.Ends = time.Now()
		heap.Fix(&s.queue, h.index)
		wake.Nudge(s.nudges)
	}
	return h != nil || s.young[id] || s.old[id]
}

// changes returns the channel that is nudged when the first end may have moved.
func (s *holds) changes() chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.nudges == nil {
		s.nudges = make(chan struct{}, 1)
	}
	return s.nudges
}

// KeepHoldsIn takes over the holds that earlier runs have left in a ledger, and keeps new ones
// there. They take at most limit bytes.
func (inv *Invalidator) KeepHoldsIn(ledger Ledger, limit int64) { inv.holds.load(ledger, limit) }

// IsHeld reports whether the hold with that id has yet to end.
func (inv *Invalidator) IsHeld(id uint64) bool {
	inv.holds.mu.Lock()
	defer inv.holds.mu.Unlock()
	return inv.holds.byID[id] != nil
}

// Holds returns those that have yet to end, the next first.
func (inv *Invalidator) Holds() []Hold {
	inv.holds.mu.Lock()
	list := make([]Hold, len(inv.holds.queue))
	for i, h := range inv.holds.queue {
		list[i] = h.Hold
	}
	inv.holds.mu.Unlock()
	slices.SortFunc(list, func(a, b Hold) int { return a.Ends.Compare(b.Ends) })
	return list
}

// HoldStats returns the current figures.
func (inv *Invalidator) HoldStats() HoldStats {
	inv.holds.mu.Lock()
	defer inv.holds.mu.Unlock()
	return inv.holds.stats
}
