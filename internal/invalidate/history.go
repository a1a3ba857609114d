package invalidate

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"cached/cache"
)

const (
	// RoomLength is how many invalidations of one kind stay on record.
	RoomLength = 1000
	// roomSize bounds their memory, so fewer stay if they are long.
	roomSize = 384 << 10
	// recordOverhead is what a record takes besides its texts.
	recordOverhead = 256
	// maxHistoryText is how much of each text is kept.
	maxHistoryText = 1024
	// largeCount is the number of objects from which an invalidation gets a second room.
	largeCount = 100
)

// The selections that are no kind, but have rooms as kinds do.
const (
	Flushes  = "flush"
	Rejected = "rejected"
	large    = "large"
)

// Entry is an invalidation on record. Its JSON form is stored.
type Entry struct {
	Serial uint32    `json:"serial"`
	Time   time.Time `json:"time"`
	Kind   Kind      `json:"kind"`
	// Who is [cache.Source].Who.
	Who string `json:"who"`
	// Text is the expression, the tags or the target. It ends in "..." if it was cut short.
	Text string `json:"text"`
	// Removed counts the objects removed, or made stale, so far.
	Removed int64 `json:"removed,omitempty"`
	// Flush says that it was for all of a site, or removed most objects at once.
	Flush bool `json:"flush,omitempty"`
	// Hold and Refill are those of [cache.FollowUp].
	Hold   time.Duration `json:"hold,omitempty"`
	Refill bool          `json:"refill,omitempty"`
	// Rejected is why the invalidation was refused, or empty.
	Rejected string `json:"rejected,omitempty"`
	// Warning points out a likely mistake in a ban, or is empty.
	Warning string `json:"warning,omitempty"`
}

// credentialField finds where a ban begins to talk about a credential.
var credentialField = regexp.MustCompile(`(?i)http\.(?:cookie|(?:proxy-)?authorization)`)

// withoutCredentials returns the entry as it may be written to a disk or a log.
func (e Entry) withoutCredentials() Entry {
	if at := credentialField.FindStringIndex(e.Text); at != nil {
		e.Text = e.Text[:at[1]] + " (the rest is hidden)"
	} else if !strings.HasSuffix(e.Text, "...") {
		return e
	}
	// These quote parts of the whole text.
	e.Warning = ""
	if e.Rejected != "" {
		e.Rejected = "the reason is hidden"
	}
	return e
}

type record struct {
	Entry
	receipt cache.Receipt // a ban goes on counting removals
	tags    string        // those that it names, between spaces
}

func (r *record) entry() Entry {
	e := r.Entry
	e.Removed = max(e.Removed, r.receipt.Removed())
	return e
}

func (r *record) size() int {
	return recordOverhead + len(r.Who) + len(r.Text) + len(r.Rejected) + len(r.Warning) + len(r.tags)
}

// A room holds the latest records of one kind, oldest first.
type room struct {
	records []*record
	size    int
}

// history is the invalidations on record. Each kind has a room of its own, so that
// frequent purges cannot push out a rare ban.
type history struct {
	mu       sync.Mutex
	serial   uint32
	rooms    map[string]*room
	bySerial map[uint32]*record
	// unsaved holds the serial numbers that were added or dropped since the last save.
	// It is nil without a ledger.
	unsaved map[uint32]bool
}

func (h *history) nextSerial() uint32 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.serial = h.serial%cache.MaxSerial + 1
	return h.serial
}

// add returns the entry as it is kept.
func (h *history) add(r *record) Entry {
	for _, text := range [...]*string{&r.Who, &r.Text, &r.Rejected, &r.Warning, &r.tags} {
		*text = abridge(*text)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.rooms == nil {
		h.rooms, h.bySerial = make(map[string]*room), make(map[uint32]*record)
	}
	h.bySerial[r.Serial] = r
	h.touch(r)
	switch {
	case r.Rejected != "":
		h.place(r, Rejected)
	case r.Flush:
		h.place(r, Flushes)
	default:
		h.place(r, string(r.Kind))
	}
	return r.Entry
}

// place needs mu.
func (h *history) place(r *record, name string) {
	if h.rooms[name] == nil {
		h.rooms[name] = new(room)
	}
	in := h.rooms[name]
	in.records, in.size = append(in.records, r), in.size+r.size()
	for len(in.records) > RoomLength || in.size > roomSize {
		oldest := in.records[0]
		in.records[0], in.records, in.size = nil, in.records[1:], in.size-oldest.size()
		if name != large && oldest.entry().Removed >= largeCount {
			h.place(oldest, large)
		} else {
			delete(h.bySerial, oldest.Serial)
			h.touch(oldest)
		}
	}
}

// touch needs mu.
func (h *history) touch(r *record) {
	if h.unsaved != nil {
		h.unsaved[r.Serial] = true
	}
}

// abridge returns a copy of s of bounded length.
func abridge(s string) string {
	if len(s) > maxHistoryText {
		return s[:maxHistoryText] + "..."
	}
	return strings.Clone(s)
}

func oldestFirst(a, b Entry) int {
	return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Serial, b.Serial))
}

// History returns the invalidations on record, newest first.
func (inv *Invalidator) History() []Entry {
	h := &inv.history
	h.mu.Lock()
	entries := make([]Entry, 0, len(h.bySerial))
	for _, r := range h.bySerial {
		entries = append(entries, r.entry())
	}
	h.mu.Unlock()
	slices.SortFunc(entries, func(a, b Entry) int { return oldestFirst(b, a) })
	return entries
}

// HistorySize returns the memory that the record takes.
func (inv *Invalidator) HistorySize() (size int64) {
	h := &inv.history
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, in := range h.rooms {
		size += int64(in.size)
	}
	return size
}

func (h *history) find(serial uint32) (e Entry, tags string, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r := h.bySerial[serial]; r != nil {
		return r.entry(), r.tags, true
	}
	return Entry{}, "", false
}

// Find returns the invalidation with that serial number, if it is still on record.
func (inv *Invalidator) Find(serial uint32) (Entry, bool) {
	e, _, found := inv.history.find(serial)
	return e, found
}

// Blame names what made an object's fetch necessary: those of the invalidation's tags
// that the object has, or else the invalidation itself.
func (inv *Invalidator) Blame(serial uint32, o *cache.Object) (names []string) {
	e, tags, found := inv.history.find(serial)
	if !found {
		return []string{"(an invalidation that is no longer on record)"}
	}
	if tags != "" {
		has := inv.Cache.Tags(o)
		for tag := range strings.FieldsFuncSeq(tags, func(r rune) bool { return r == ' ' || r == ',' }) {
			if slices.Contains(has, tag) && !slices.Contains(names, tag) {
				names = append(names, tag)
			}
		}
	}
	if names == nil {
		return []string{string(e.Kind) + " " + e.withoutCredentials().Text}
	}
	return names
}
