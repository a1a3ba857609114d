// Package top finds the heaviest URLs, reasons and tags of the last minutes, in a
// fixed amount of memory.
//
// A table has room for about a thousand labels. When more come, light ones take each
// other's place, and heavy ones stay. So a count is exact unless the table overflows,
// and is never too high. Each few labels share a lock.
package top

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
)

const (
	// Window is how far back a table looks, to within a slot.
	Window = 5 * time.Minute
	slots  = int(Window/time.Minute) + 1

	groupCount = 128
	groupSize  = 8
	// MaxLabel is the length at which a label is cut.
	MaxLabel = 400
)

// A Table counts events by label. The zero value is ready to use, and takes no memory until then.
type Table struct {
	groups atomic.Pointer[groups]
	labels atomic.Int64 // their total length
}

type groups struct {
	seed maphash.Seed
	all  [groupCount]group
}

type group struct {
	mu      sync.Mutex
	entries [groupSize]entry
}

type entry struct {
	hash  uint64
	label string
	// minute is that of the newest slot. Each minute has its slot by its remainder.
	minute  int64
	counts  [slots]uint32
	seconds [slots]float32
	// challenges counts the events of labels that have found no room because of this one.
	challenges int64
}

// advance empties the slots that have left the window.
func (e *entry) advance(minute int64) {
	for e.minute = max(e.minute, minute-int64(slots)); e.minute < minute; {
		e.minute++
		e.counts[e.minute%int64(slots)], e.seconds[e.minute%int64(slots)] = 0, 0
	}
}

func (e *entry) total() (row Row) {
	for i := range slots {
		row.Count += int64(e.counts[i])
		row.Seconds += float64(e.seconds[i])
	}
	row.Label = e.label
	return row
}

// Add counts one event, for which the origin took some time. It copies the label if it keeps it.
func (t *Table) Add(label []byte, now time.Time, took time.Duration) {
	if t.groups.Load() == nil {
		t.groups.CompareAndSwap(nil, &groups{seed: maphash.MakeSeed()})
	}
	label = label[:min(len(label), MaxLabel)]
	all, minute := t.groups.Load(), now.Unix()/60
	hash := maphash.Bytes(all.seed, label)
	g := &all.all[hash%groupCount]
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.find(hash, minute)
	if e == nil {
		return
	}
	if e.hash != hash {
		t.labels.Add(int64(len(label) - len(e.label)))
		*e = entry{hash: hash, label: string(label), minute: minute}
	}
	e.advance(minute)
	e.counts[e.minute%int64(slots)]++
	e.seconds[e.minute%int64(slots)] += float32(took.Seconds())
}

// find returns the entry with that hash, or one that may be replaced, or nil. The lightest
// gives way once it has been challenged as often as it has been counted.
func (g *group) find(hash uint64, minute int64) *entry {
	for i := range g.entries {
		if g.entries[i].hash == hash {
			return &g.entries[i]
		}
	}
	var lightest *entry
	var least int64
	for i := range g.entries {
		e := &g.entries[i]
		e.advance(minute)
		if weight := e.total().Count - e.challenges; lightest == nil || weight < least {
			lightest, least = e, weight
		}
	}
	if least > 1 {
		lightest.challenges++
		return nil
	}
	return lightest
}

// A Row is what a table has counted under one label.
type Row struct {
	Label   string
	Count   int64
	Seconds float64 // of the origin's time
}

// Rows returns the labels of the window, in no order.
func (t *Table) Rows(now time.Time) (rows []Row) {
	all := t.groups.Load()
	if all == nil {
		return nil
	}
	for i := range all.all {
		g := &all.all[i]
		g.mu.Lock()
		for j := range g.entries {
			g.entries[j].advance(now.Unix() / 60)
			if row := g.entries[j].total(); row.Count > 0 {
				rows = append(rows, row)
			}
		}
		g.mu.Unlock()
	}
	return rows
}

func (t *Table) size() int64 {
	if t.groups.Load() == nil {
		return 0
	}
	return int64(unsafe.Sizeof(groups{})) + t.labels.Load()
}
