package cache

import (
	"context"
	"errors"
	"io"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Tier is durable storage behind a cache: a log of bodies, a catalogue with one
// record for each body, and a journal of the invalidations that the catalogue
// does not reflect yet. Records and entries mean nothing to it.
//
// Put, Patch, Delete, Record and Trim are changes. They are called under the
// cache's locks, so they copy their arguments, queue them and return. After a
// crash a tier holds a prefix of the changes, in the order of the calls, that
// includes all those made before the last successful Sync. One that cannot
// promise this must come back empty.
type Tier interface {
	// Append adds a body to the log, and returns its location: above zero, and above
	// every earlier one, restarts included. To make room it may give up other
	// bodies, and passes their records to lost, with no lock held. One goroutine
	// calls it.
	Append(body [][]byte, lost func(location uint64, record []byte)) (location uint64, err error)
	// Spool begins a body that is written as it arrives, and is expected to have that
	// length, or -1. Any number may be under way. They too may make the tier give up bodies.
	Spool(expected int64) (Spool, error)
	// ReportLost passes to lost the records of bodies that were given up, as Append does.
	ReportLost(lost func(location uint64, record []byte))
	// Open fails unless there is a body of that length at location. Without wait, it fails
	// with [ErrWouldWait] where it would wait for a disk. With it, the wait has a limit.
	Open(location uint64, length int64, wait bool) (StoredBody, error)

	// ReadRecords calls visit, with no lock held, for each location of which it can tell now: with
	// the record that was put there, patched or not, or with nil if that is gone or damaged.
	// A record is valid only during its visit. A disk that hangs holds up the call only for a while.
	ReadRecords(locations []uint64, visit func(i int, record []byte))

	// Put files the record of a body that was just appended or spooled.
	Put(location uint64, record []byte)
	// Patch overwrites the start of a record.
	Patch(location uint64, prefix []byte)
	// Delete gives up a body and its record, if it has one. It is called at most
	// once for each location. Like Put and Patch, it ignores locations that were lost.
	Delete(location uint64)
	// Record adds an entry to the journal. Numbers only grow.
	Record(number uint64, entry []byte)
	// Trim takes an entry out of the journal.
	Trim(number uint64)
	// Sync returns once the changes so far are durable, or else it is certain that
	// the tier will come back empty. An error means that neither is. Calls overlap.
	Sync() error

	// Journal returns the entries that earlier runs left, oldest first, and the
	// highest number that they ever recorded.
	Journal() (entries iter.Seq2[uint64, []byte], last uint64)
	// Records visits the records that earlier runs left, in order of location, while
	// the other methods are in use. A record is valid only during its visit. Unless
	// ctx ends, a record that is not visited never comes back.
	Records(ctx context.Context, visit func(location uint64, record []byte)) error
	// Inherited returns about how many records earlier runs left.
	Inherited() int64
	// Horizon returns a time that no earlier run outlived, by its own clock.
	Horizon() time.Time
	// Size returns the bytes that bodies, records and entries have between them.
	Size() int64
}

// BlockSize is how much of a body a [Tier] checks at a time.
const BlockSize = 128 << 10

// The errors of a [Tier] that say nothing against a body. After any other, it is lost.
var (
	ErrWouldWait = errors.New("it would have to wait for the disk")
	ErrShortage  = errors.New("the disk store is short of resources for now")
)

// StoredBody is a body in a [Tier], for one goroutine. Until it is closed it outlasts Delete,
// though not every want of room. No byte that fails its checksum leaves it. The argument
// wait is as for [Tier.Open].
type StoredBody interface {
	// Read reads from offset on, but not past the end of that block.
	Read(p []byte, offset int64, wait bool) (int, error)
	// Check makes sure of the block that holds offset, for a Send that follows at once.
	Check(offset int64, wait bool) error
	// Send offers to a sink up to limit bytes from offset on, as far as a Check vouches for them.
	Send(to FileSink, offset, limit int64) (int, error)
	Close()
}

// FileSink takes bytes straight from a file. Each method sends as much as it can without
// waiting, which may be nothing.
type FileSink interface {
	SendFile(fd int, offset int64, length int) (int, error)
	// SendMapped must leave the bytes to the kernel, since reading them may fault.
	SendMapped(p []byte) (int, error)
}

// Spool is a body on its way into a [Tier]. It ends with a Finish that succeeds, or with Discard.
type Spool interface {
	io.Writer
	// Open returns the body, which grows with each Write. Any goroutine may call it.
	Open() StoredBody
	// Finish returns the location of the body, which must not be empty.
	Finish() (location uint64, err error)
	Discard()
}

// TierStats holds the figures of a cache's use of its tier.
type TierStats struct {
	// Gauges.
	Cold      int64 // objects whose body is only in the tier
	Headless  int64 // those of them whose head is too
	ColdBytes int64 // the memory that the cold objects take, without their tags
	Unwritten int64 // objects that wait to be written
	Journal   int64 // entries
	// Totals.
	Restored  int64 // objects that came back from earlier runs
	Discarded int64 // records of earlier runs that were expired, invalidated, unreadable or out of room
	Demoted   int64 // bodies that left memory and stayed in the tier
	Promoted  int64 // bodies that were read back
	Spooled   int64 // bodies that went to the tier as they arrived
	Lost      int64 // objects that went with their body in the tier
}

// tiering is a cache's use of its tier.
//
// An object keeps its core in memory wherever its head and body are, so lookups, bans,
// tags and expiry work on it as on any other. What they do to it is passed on to
// the catalogue, and the journal covers the time until they have done it.
type tiering struct {
	cache    *Cache
	attached atomic.Pointer[Tier] // changed under the journal's lock
	evictors []*evictor

	life    context.Context // ends at Close, or when the tier is detached
	stop    context.CancelFunc
	workers sync.WaitGroup

	journal
	pager
	restored, discarded, demoted, promoted, spooled, lost atomic.Int64
}

// Attach puts a tier behind the cache, and the bans of its journal in force. It
// comes after the stores have been added, and before any other use. The tier
// must stay open until Close or [Cache.Export] has returned.
func (c *Cache) Attach(tier Tier) {
	t := &tiering{cache: c, pager: newPager()}
	t.popularity.start(time.Now())
	t.journalRoom = newJournalRoom(tier.Size())
	for _, s := range c.stores {
		if !slices.Contains(t.evictors, s.evictor) {
			t.evictors = append(t.evictors, s.evictor)
		}
	}
	t.attach(tier)
}

func (t *tiering) attach(tier Tier) {
	c := t.cache
	t.life, t.stop = context.WithCancel(c.life)
	t.mu.Lock()
	t.attached.Store(&tier)
	t.detached = false
	c.tiering.Store(t)
	earlier := t.backlog
	t.bans, t.size, t.placeholders = nil, 0, false
	t.replay()
	t.mu.Unlock()
	if earlier != nil {
		earlier.release(c.bans)
	}
	c.chargeBans()
	t.spawn("writing to disk", t.writeBehind)
	t.spawn("the journal", t.maintainJournal)
}

func (t *tiering) tier() Tier { return *t.attached.Load() }

// Reattach takes a tier back after an [Export] that was cancelled, and [Cache.Restore] follows it.
// sameTier says that this holds what it did, but for the changes of an importer whose
// invalidations have all been applied here. Otherwise the objects that it held go.
func (c *Cache) Reattach(tier Tier, sameTier bool) {
	t := c.tiering.Load()
	if !sameTier {
		c.purgeAllFetches()
		for e := range c.cores {
			if e.is(tiered) {
				c.kill(e)
			}
		}
	}
	t.attach(tier)
	// From here on, the removal of an object reaches its record. The other records are for Restore to judge.
	var kept []uint64
	for e := range c.cores {
		if location := e.location.Load(); location != 0 {
			kept = append(kept, location)
			t.amendIfSoftened(e)
		} else if e.is(tiered) && e.object.Load().stream.Load() == nil {
			t.keepInMemory(e, unwritten)
		}
	}
	slices.Sort(kept)
	t.backlog.imported = kept
}

// spawn starts a worker that detach waits for, as Close does.
func (t *tiering) spawn(name string, work func()) {
	t.workers.Add(1)
	t.cache.spawn(name, func() {
		defer t.workers.Done()
		work()
	})
}

// detach ends the writing to the tier, and returns the journal as it stays there.
func (t *tiering) detach() *journal {
	t.stop()
	t.workers.Wait()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.detached = true
	return &journal{last: t.last, bans: slices.Clone(t.bans), journalRoom: t.journalRoom}
}

// Restore brings back the objects that the tier holds and no invalidation
// covers, while the cache serves. It is called once, at any time after Attach.
func (c *Cache) Restore(ctx context.Context) error {
	if t := c.tiering.Load(); t != nil {
		return t.restore(ctx)
	}
	return nil
}

// Sync returns once the invalidations so far would outlast a crash. After an error
// they are in force all the same, but a restart could forget them.
func (c *Cache) Sync() error {
	if t := c.tiering.Load(); t != nil {
		t.replacePlaceholders()
		return t.sync()
	}
	return nil
}

// Flush waits until the complete objects so far have been offered to the tier.
func (c *Cache) Flush(ctx context.Context) error {
	if t := c.tiering.Load(); t != nil {
		t.replacePlaceholders()
		return t.flush(ctx)
	}
	return nil
}

// TierStats returns the current figures, which are zero without a tier.
func (c *Cache) TierStats() TierStats {
	t := c.tiering.Load()
	if t == nil {
		return TierStats{}
	}
	stats := TierStats{
		Journal: t.entries(), Restored: t.restored.Load(), Discarded: t.discarded.Load(),
		Demoted: t.demoted.Load(), Promoted: t.promoted.Load(), Spooled: t.spooled.Load(), Lost: t.lost.Load(),
	}
	for _, b := range t.evictors {
		headless := b.headless.length.Load()
		stats.Cold, stats.Headless = stats.Cold+b.queues[cold].length.Load()+headless, stats.Headless+headless
		stats.ColdBytes += b.queues[cold].bytes.Load() + b.headless.bytes.Load()
		stats.Unwritten += b.queues[unwritten].length.Load()
	}
	return stats
}
