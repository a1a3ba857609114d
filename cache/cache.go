package cache

import (
	"context"
	"errors"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/ban"
	"cached/internal/base/panics"
)

// Errors of the cache itself.
var (
	// ErrClosed ends whatever was waiting when the cache was closed.
	ErrClosed = errors.New("the cache is closed")
	// ErrNoSpace means that a store has no room for a buffered body or a large head.
	ErrNoSpace = errors.New("no room for the response in the memory that -s allows")
	// ErrNoReaders means that a body is neither stored nor read, so its fetch can stop.
	ErrNoReaders = errors.New("nobody is reading the body")
	// ErrTooSlow ends a reader that fell too far behind the others on a body that is not stored.
	ErrTooSlow = errors.New("the reader fell too far behind")
	// ErrAbandoned ends the readers of a fill that was closed before it finished.
	ErrAbandoned = errors.New("the fetch was abandoned")
)

// Key identifies a resource. Its variants share it.
type Key [32]byte

// Cache is a set of objects and the means to invalidate them. It is safe for
// concurrent use.
type Cache struct {
	config atomic.Pointer[Config]
	seed   maphash.Seed
	bans   *ban.List
	shards [shardCount]shard

	tags          tagIndex
	purges        purgeLog
	expiry        expiryQueue
	refresh       refreshQueue
	lurker        lurker
	counts        counters
	banAccounting banAccounting
	tiering       atomic.Pointer[tiering] // nil without a tier
	importing     atomic.Pointer[Import]  // nil unless objects are yet to arrive
	exporting     atomic.Pointer[Export]  // nil unless another cache has taken over

	lastID      atomic.Uint64
	scratch     sync.Pool // of *[]byte
	configuring sync.Mutex
	stores      []*Store // under configuring

	life    context.Context // ends at Close
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New starts a cache. It needs at least one store, and must be closed.
func New(config Config) *Cache {
	c := &Cache{seed: maphash.MakeSeed(), bans: ban.NewList(time.Now())}
	c.life, c.stop = context.WithCancel(context.Background())
	c.scratch.New = func() any { return new([]byte) }
	c.tags.seed = c.seed
	c.purges.first, c.purges.forgotten.number = new(tagPurge), 1
	c.purges.last.Store(c.purges.first)
	c.expiry.wake = make(chan struct{}, 1)
	c.lurker.cache, c.lurker.examined, c.lurker.credit = c, c.bans.Head(), maxCredit
	c.lurker.resetStuck()
	for i := range c.shards {
		c.shards[i].init(c.seed)
	}
	c.apply(config)
	c.spawn("expiry", c.reap)
	c.spawn("the lurker", c.lurker.run)
	return c
}

// spawn starts a worker that Close waits for.
func (c *Cache) spawn(name string, work func()) {
	c.workers.Go(func() {
		if onPanic := c.config.Load().OnPanic; onPanic != nil {
			defer panics.Reporter(onPanic).Contain(name)
		}
		work()
	})
}

// Configure replaces the settings at once. A change of TagHeaders indexes every
// object again; hits go on meanwhile, and new objects wait. After that change, or
// the end of BanCompat, the fetches under way are delivered but not stored.
func (c *Cache) Configure(config Config) {
	c.apply(config)
	c.bans.Nudge()
}

func (c *Cache) apply(config Config) {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	config.TagHeaders = slices.Clone(config.TagHeaders)
	config.LurkerBatch = max(config.LurkerBatch, 1)
	old := c.config.Swap(&config)
	if old != nil && (old.BanCompat && !config.BanCompat || !slices.Equal(old.TagHeaders, config.TagHeaders)) {
		// These fetches either keep no record of invalidations, or would look for
		// the tags of earlier purges in the wrong headers.
		c.purgeAllFetches()
	}
	c.setTagHeaders(config.TagHeaders)
	if !config.Refresh {
		c.refresh.clear()
	}
}

// Close stops the background work, and ends every wait with [ErrClosed].
func (c *Cache) Close() {
	c.stop()
	c.workers.Wait()
	c.refund()
}

func (c *Cache) report(e Event) {
	if events := c.config.Load().Events; events != nil {
		events(e)
	}
}

// activate completes the entry of an object that has a mark and a place in the
// tag index. Another goroutine may kill it before then; whichever of the two
// comes second reclaims it.
func (c *Cache) activate(e *core, events func(Event)) {
	if !e.is(dead) {
		c.schedule(e, events)
	}
	if e.set(active)&dead != 0 {
		c.reclaim(e)
	}
}

// kill removes an object and reports whether this call was the one that did.
func (c *Cache) kill(e *core) bool {
	killed, mustReclaim := e.hide()
	if mustReclaim {
		c.reclaim(e)
	}
	return killed
}

// killFor is kill for a cause that is worth remembering.
func (c *Cache) killFor(e *core, why fate) bool {
	e.seal(why)
	return c.kill(e)
}

func (c *Cache) reclaim(e *core) {
	s := c.shardAt(e.hash)
	s.mu.Lock()
	s.unlink(e)
	c.noteRemoval(s, e)
	s.mu.Unlock()
	e.evictor().disown(e)
	c.expiry.remove(e)
	if c.tags.remove(e) {
		c.expiry.nudge()
	}
	c.bans.Release(e.mark.Swap(nil))
}

// variants is [shard.variants] for a caller that holds no lock.
func (c *Cache) variants(hash uint64, near selector) []*core {
	s := c.shardAt(hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.variants(hash, near)
}

// cores yields the core of every live object, with no lock held. It goes by their slots,
// which is about the order in which they lie in memory, and in the tier.
func (c *Cache) cores(yield func(*core) bool) {
	for e := range c.tags.all {
		if state(e.state.Load())&(linked|dead) == linked && !yield(e) {
			return
		}
	}
}

func (c *Cache) objectCount() (n int64) {
	for i := range c.shards {
		n += c.shards[i].objects.Load()
	}
	return n
}
