package vsthrottle

import (
	"context"
	"hash/maphash"
	"maps"
	"math"
	"sync"
	"time"

	"cached/vmod"
)

const (
	shardCount = 64
	// entrySize is what a bucket takes at worst. A map whose keys are replaced all the time grows
	// further than one that is only filled: under a flood, the heap held 180 to 270 bytes for each.
	entrySize = 288
	// sampleSize is how many buckets compete to be dropped when there is no room.
	sampleSize = 16
	// sweepInterval is how often the buckets that have filled up again are dropped.
	sweepInterval = 30 * time.Second
)

// bucketID is a rule's hash under two secret seeds, so that a long key takes no more room than a short one.
type bucketID [2]uint64

type table struct {
	account vmod.Account
	started time.Time
	seeds   [2]maphash.Seed
	shards  [shardCount]shard
}

type shard struct {
	mu      sync.Mutex
	buckets map[bucketID]bucket
	// paid is the number of buckets that are charged for. A map never shrinks, so it is the most that this has held.
	paid  int
	swept time.Duration
	// current is the bucket between load and store. On the caller's stack it would escape to the heap.
	current bucket
}

func newTable(account vmod.Account) *table {
	t := &table{account: account, started: time.Now(), seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}}
	for i := range t.shards {
		t.shards[i].buckets = make(map[bucketID]bucket)
	}
	return t
}

func (t *table) now() time.Duration { return time.Since(t.started) }

func (t *table) locate(r rule) (*shard, bucketID) {
	id := bucketID{maphash.Comparable(t.seeds[0], r), maphash.Comparable(t.seeds[1], r)}
	return &t.shards[id[0]%shardCount], id
}

// load returns a copy of a bucket as of now, which store puts back. The caller holds s.mu throughout.
func (s *shard) load(id bucketID, r rule, now time.Duration) *bucket {
	s.current = s.buckets[id]
	s.current.limit, s.current.period = max(r.limit, 0), r.period
	s.current.refill(now)
	return &s.current
}

func (s *shard) store(id bucketID, account vmod.Account) {
	if s.current.worth() == 0 {
		delete(s.buckets, id)
		return
	}
	if _, known := s.buckets[id]; !known && len(s.buckets) >= s.paid {
		charged := account.Charge(entrySize)
		if charged {
			s.paid++
		} else {
			s.dropOne(s.current.updated)
		}
	}
	s.buckets[id] = s.current
}

// dropOne makes room by forgetting the bucket that matters least of a few, taken at random. A
// flood of new keys thus displaces its own kind, and neither frees those who are being held back nor
// shuts out those who are not.
func (s *shard) dropOne(now time.Duration) {
	var victim bucketID
	least, seen := math.Inf(1), 0
	for id, b := range s.buckets {
		b.refill(now)
		if worth := b.worth(); worth < least {
			victim, least = id, worth
		}
		seen++
		if seen == sampleSize || least == 0 {
			break
		}
	}
	delete(s.buckets, victim)
}

// sweepRegularly runs for each warm VCL, and whichever comes first does the work.
func (t *table) sweepRegularly(warm context.Context) {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-warm.Done():
			return
		case <-ticker.C:
		}
		for i := 0; i < shardCount && warm.Err() == nil; i++ {
			t.sweep(&t.shards[i])
		}
	}
}

func (t *table) sweep(s *shard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := t.now()
	if now-s.swept < sweepInterval/2 {
		return
	}
	s.swept = now
	maps.DeleteFunc(s.buckets, func(_ bucketID, b bucket) bool {
		b.refill(now)
		return b.worth() == 0
	})
	if left := len(s.buckets); left < s.paid/2 || left == 0 && s.paid > 0 {
		smaller := make(map[bucketID]bucket, left)
		maps.Copy(smaller, s.buckets)
		t.account.Refund(int64(s.paid-left) * entrySize)
		s.buckets, s.paid = smaller, left
	}
}
