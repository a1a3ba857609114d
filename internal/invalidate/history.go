package invalidate

import (
	"slices"
	"strings"
	"sync"
	"time"

	"cached/cache"
)

const (
	// HistoryLength is how many invalidations [Invalidator.History] remembers.
	HistoryLength = 1000
	// maxHistoryText is how much of each text it keeps.
	maxHistoryText = 1024
)

// Entry is an invalidation on record.
type Entry struct {
	Time time.Time
	Kind Kind
	// Who is [cache.Source].Who.
	Who string
	// Text is the expression, the tags or the target. It ends in "..." if it was cut short.
	Text string
	// Removed counts the objects removed, or made stale, so far.
	Removed int64
	// Rejected is why the invalidation was refused, or empty.
	Rejected string
	// Warning points out a likely mistake in a ban, or is empty.
	Warning string
}

type record struct {
	Entry
	receipt cache.Receipt // a ban goes on counting removals
}

// history is a ring of the latest invalidations.
type history struct {
	mu      sync.Mutex
	records [HistoryLength]record
	total   int
}

func (h *history) add(r record) {
	for _, text := range [...]*string{&r.Who, &r.Text, &r.Rejected, &r.Warning} {
		*text = abridge(*text)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.records[h.total%HistoryLength] = r
	h.total++
}

// abridge returns a copy of s of bounded length.
func abridge(s string) string {
	if len(s) > maxHistoryText {
		return s[:maxHistoryText] + "..."
	}
	return strings.Clone(s)
}

// History returns the latest invalidations of every kind, newest first.
func (inv *Invalidator) History() []Entry {
	h := &inv.history
	h.mu.Lock()
	defer h.mu.Unlock()
	entries := make([]Entry, min(h.total, HistoryLength))
	for i := range entries {
		r := &h.records[(h.total-1-i)%HistoryLength]
		entries[i] = r.Entry
		entries[i].Removed = r.receipt.Removed()
	}
	// A collapse is added before the ban that caused it.
	slices.SortStableFunc(entries, func(a, b Entry) int { return b.Time.Compare(a.Time) })
	return entries
}
