package cache

import (
	"strings"
	"sync"
	"time"

	"cached/ban"
)

const (
	// HistoryLength is how many invalidations [Cache.History] remembers.
	HistoryLength = 1000
	// maxHistoryText is how much of each text it keeps.
	maxHistoryText = 1024
)

// Invalidation is an entry of [Cache.History].
type Invalidation struct {
	Time time.Time
	// Kind is ban, ban.now, ban.soft, purge, purge.soft, tag.purge or "tag.purge -s";
	// ban.collapse for a ban that replaced an overgrown list; or what was passed to [Cache.Reject].
	Kind string
	// Who is [Source].Who.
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
	Invalidation
	ban *ban.Ban // still counting removals, or nil
}

// history is a ring of the latest invalidations.
type history struct {
	mu      sync.Mutex
	records [HistoryLength]record
	total   int
}

func (h *history) add(r record) {
	for _, text := range [...]*string{&r.Kind, &r.Who, &r.Text, &r.Rejected, &r.Warning} {
		*text = abridge(*text)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	r.Time = time.Now()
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

// Reject records an invalidation that was refused, such as a ban that does not parse.
func (c *Cache) Reject(kind, text string, reason error, by Source) {
	c.counts.rejected.Add(1)
	c.history.add(record{Invalidation: Invalidation{Kind: kind, Who: by.Who, Text: text, Rejected: reason.Error()}})
}

// History returns the latest invalidations of every kind, newest first.
func (c *Cache) History() []Invalidation {
	h := &c.history
	h.mu.Lock()
	defer h.mu.Unlock()
	entries := make([]Invalidation, min(h.total, HistoryLength))
	for i := range entries {
		r := &h.records[(h.total-1-i)%HistoryLength]
		if entries[i] = r.Invalidation; r.ban != nil {
			entries[i].Removed = r.ban.Removed()
		}
	}
	return entries
}
