package cache

import (
	"fmt"
	"time"
)

// Config holds the settings that can change while a cache runs.
type Config struct {
	// LurkerAge is how old a ban must be before the lurker applies it.
	LurkerAge time.Duration
	// LurkerSleep is the longest pause after each LurkerBatch objects; a quick
	// batch earns a shorter one. Zero stops the lurker.
	LurkerSleep time.Duration
	LurkerBatch int
	// LurkerHoldoff is the least time between two rounds of the lurker.
	LurkerHoldoff time.Duration
	// BanCutoff, if positive, evicts objects that are more than that many bans behind.
	BanCutoff int
	// BanAnyVariant is how many variants that do not suit a request its lookup tests against the bans.
	BanAnyVariant int
	// BanDups lets a ban complete an older one with the same expression.
	BanDups bool
	// BanCompat selects Varnish's rules: invalidations miss fetches under way,
	// bans see only the first line of a header, and the lurker leaves req bans alone.
	BanCompat bool

	// TagHeaders names the response headers that hold tags.
	TagHeaders []string
	// IgnoreAcceptEncoding leaves Accept-Encoding out of Vary, for a proxy that
	// converts between encodings itself.
	IgnoreAcceptEncoding bool
	// Refresh queues softly invalidated objects for [Cache.NextReplay].
	Refresh bool

	// Events, if not nil, hears of what happens outside any lookup. It may be
	// called from several goroutines at once and must not call the cache.
	Events func(Event)
	// SchemeOf, if not nil, says that every object varies on [SchemeField]. It returns
	// the value, from [Response].Flags, for one that an earlier run stored without.
	SchemeOf func(flags uint8) string
	// Distrust, if not nil, reports whether invalidations may be lost on their way here.
	// A lookup then finds every object stale and beyond its grace, and [Fill.FallBack]
	// serves it if the origin fails. Each lookup asks, under a lock, so that not even
	// the first after a pause of the process is too trusting.
	Distrust func() bool
	// OnPanic, if not nil, gets the report of a worker that panicked, and the process
	// goes on. A lock may be left held and an invalidation half applied, so the cache
	// and its tier must not be used any further. Close may then never return.
	OnPanic func(report string)
}

func (c *Config) distrusts() bool { return c.Distrust != nil && c.Distrust() }

// DefaultConfig returns the settings that cached starts with.
func DefaultConfig() Config {
	return Config{
		LurkerAge: time.Minute, LurkerSleep: 10 * time.Millisecond, LurkerBatch: 1000, LurkerHoldoff: 10 * time.Millisecond,
		BanDups:    true,
		TagHeaders: []string{"xkey", "Surrogate-Key", "Cache-Tag", "Cache-Tags", "X-Cache-Tags", "X-Magento-Tags", "X-HashTwo"},
	}
}

// EventKind says what an [Event] reports.
type EventKind uint8

// The kinds of event.
const (
	Scheduled      EventKind = iota // an object entered the expiry queue
	NextExpiry                      // the object that will expire first
	Removed                         // an object reached the end of its life
	Reclaimed                       // an object that a purge had hidden was freed
	Superseded                      // an object gave way to a newer response
	MadeRoom                        // an object made room for another
	BannedByLurker                  // a ban removed an object in the background
	CutOff                          // an object fell more than BanCutoff bans behind
	PatternLimit                    // a ban's pattern exceeded its limits and counted as a match
	BansCollapsed                   // the ban list outgrew its share of the store, and became a ban of everything
	Emptied                         // a sweep freed most of the objects; memory can go back to the system
)

// Event is something that happened in the background.
type Event struct {
	Kind EventKind
	// XID identifies the object.
	XID uint32
	// Left is the time until the object's end or, once it is gone, the end of its TTL.
	Left time.Duration
	// Hits is the object's count, for the kinds from Removed to MadeRoom.
	Hits int64
	// Successor identifies the newer response, for Superseded.
	Successor uint32
	// Err describes a PatternLimit.
	Err error
	// Receipt is that of the ban of everything, for BansCollapsed.
	Receipt Receipt
}

// String returns the text of the log record: Varnish's ExpKill for the kinds up
// to MadeRoom, and its ExpBan for BannedByLurker and CutOff.
func (e Event) String() string {
	switch e.Kind {
	case Scheduled:
		return fmt.Sprintf("EXP_When x=%d e=%.6f", e.XID, e.Left.Seconds())
	case NextExpiry:
		return fmt.Sprintf("EXP_expire x=%d e=%.6f", e.XID, e.Left.Seconds())
	case Superseded:
		return fmt.Sprintf("VBF_Superseded x=%d n=%d", e.XID, e.Successor)
	case Removed, Reclaimed:
		return fmt.Sprintf("EXP_Expired x=%d t=%.0f", e.XID, e.Left.Seconds())
	case MadeRoom:
		return fmt.Sprintf("LRU x=%d", e.XID)
	case BannedByLurker:
		return fmt.Sprintf("%d banned by lurker", e.XID)
	case CutOff:
		return fmt.Sprintf("%d killed for lurker cutoff", e.XID)
	case PatternLimit:
		return fmt.Sprintf("%d counted as matching the ban %v", e.XID, e.Err)
	case BansCollapsed:
		return "the bans outgrew their share of the store, and were replaced by a ban of everything"
	default:
		return "most objects were removed"
	}
}
