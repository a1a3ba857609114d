// Package memory is the one account of the memory that -s allows. Whatever has a
// size that a client, an origin or an administrator controls is charged to a
// [Budget], under a [Class].
//
// Stored objects take what the other classes leave, and are evicted when those
// grow. Each other class has a share. At its share a class makes its own holders
// wait, do with less, or lose their connection, so that none can take the room of
// the objects or of another class.
//
// A budget's lock is a leaf: it calls nothing while it holds it. But any growth may
// evict objects, so a caller must not hold a lock of the cache.
package memory

import (
	"container/list"
	"errors"
	"math"
	"sync"
	"sync/atomic"
)

// ErrNoRoom means that a class has used up its share.
var ErrNoRoom = errors.New("no room in the memory that -s allows")

// Class is what memory is used for.
type Class uint8

// The classes. Those before Heads are the cache's own.
const (
	Objects     Class = iota // complete objects, which can be evicted
	Fills                    // bodies on their way into the cache
	Buffered                 // bodies that nobody can read until they are whole
	Readers                  // bodies that are held only for clients who have yet to read them
	Bans                     // the ban list and its index
	Tags                     // the tag index
	Heads                    // large heads that are still arriving
	Requests                 // requests with large heads
	Fetches                  // the state of fetches, beyond what every connection takes
	Streams                  // HTTP/2 streams that wait, their uploads, and frames that a client has yet to take
	Buffers                  // copy buffers and compressors, which a transfer can do without
	Decoders                 // decompressors, which it cannot
	Outbox                   // invalidations that the cluster has yet to take
	DiskQueue                // changes that the disk store has yet to commit
	Replies                  // long admin requests, and long replies that have yet to be read
	VCLs                     // loaded VCLs
	Modules                  // what VCL modules keep between requests
	Chores                   // holds, and the pages that wait for a refill or an audit
	Diagnostics              // what is kept to explain the cache: ban.log, cache.top, failed transactions, readers of the log
	classCount
)

// sixteenths holds the share of each class. They add up to more than the whole,
// since few are used up at once.
var sixteenths = [classCount]int64{
	Objects: 16, Fills: 4, Buffered: 12, Readers: 3, Bans: 8, Tags: 16,
	Heads: 1, Requests: 3, Fetches: 5, Streams: 4, Buffers: 1, Decoders: 2, Outbox: 1, DiskQueue: 1, Replies: 1, VCLs: 16, Modules: 2, Chores: 1, Diagnostics: 1,
}

const (
	// minShare lets the classes from Heads on do ordinary work beside a tiny store.
	minShare = 2 << 20
	// allowance is how much of those classes counts as the process's own size, and evicts nothing.
	allowance = 4 << 20
)

// Budget is a size, and what is charged to it. It is safe for concurrent use.
type Budget struct {
	size  int64
	evict atomic.Pointer[func()]

	mu       sync.Mutex
	accounts [classCount]account
}

type account struct {
	used    int64
	stalled list.List     // of *Reservation, longest stalled first
	turn    chan struct{} // full while somebody waits for room; the others queue for it
	freed   chan struct{}
}

// New returns a budget. A size of zero or less is no limit.
func New(size int64) *Budget {
	if size <= 0 {
		size = math.MaxInt64
	}
	b := &Budget{size: size}
	for i := range b.accounts {
		b.accounts[i].turn, b.accounts[i].freed = make(chan struct{}, 1), make(chan struct{}, 1)
	}
	return b
}

// Size returns the limit, which is [math.MaxInt64] if there is none.
func (b *Budget) Size() int64 { return b.size }

// Share returns how much a class may hold.
func (b *Budget) Share(class Class) int64 {
	share := b.size / 16 * sixteenths[class]
	if class >= Heads {
		return max(share, minShare)
	}
	return share
}

// Used returns how much a class holds.
func (b *Budget) Used(class Class) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.accounts[class].used
}

// Free returns what is left, which is negative while objects have yet to be evicted.
func (b *Budget) Free() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size - b.pinned() - b.accounts[Objects].used
}

// Pinned returns what no eviction could free.
func (b *Budget) Pinned() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.pinned()
}

func (b *Budget) pinned() int64 {
	var cache, working int64
	for class := Fills; class < Heads; class++ {
		cache += b.accounts[class].used
	}
	for class := Heads; class < classCount; class++ {
		working += b.accounts[class].used
	}
	return cache + max(working-allowance, 0)
}

// SetEvictor names the function that evicts objects until Free is not negative.
func (b *Budget) SetEvictor(evict func()) { b.evict.Store(&evict) }

// Add changes what a class holds, and neither checks nor evicts. It is for the
// cache, which does both under its own lock.
func (b *Budget) Add(class Class, n int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts[class].used += n
}

func (b *Budget) makeRoom() {
	if evict := b.evict.Load(); evict != nil && b.Free() < 0 {
		(*evict)()
	}
}
