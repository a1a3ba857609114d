package cache

import (
	"sync/atomic"
	"time"

	"cached/ban"
)

// Stats holds a cache's figures. The comments give Varnish's names.
type Stats struct {
	Objects int64 // n_object
	Fetches int64 // fetches not yet visible; with Objects, n_objectcore
	Keys    int64 // n_objecthead

	Expired       int64 // n_expired
	Reclaimed     int64 // purged objects that have been freed; 7.1 counts them in n_expired
	Superseded    int64 // n_superseded
	Evicted       int64 // n_lru_nuked
	EvictionFails int64 // n_lru_limited
	Purges        int64 // n_purges
	Purged        int64 // n_obj_purged
	TagPurges     int64 // n_tag_purges; these count in Purges too
	Softened      int64 // n_obj_softened
	BusySleeps    int64 // busy_sleep
	BusyWakeups   int64 // busy_wakeup

	// Bans covers bans, bans_completed, bans_obj, bans_req, bans_added,
	// bans_deleted, bans_dups, bans_persisted_bytes, bans_memory and bans_collapsed.
	Bans ban.Stats

	LookupTested int64 // bans_tested
	LookupTests  int64 // bans_tests_tested
	LookupKilled int64 // bans_obj_killed

	LurkerTested       int64 // bans_lurker_tested
	LurkerTests        int64 // bans_lurker_tests_tested
	LurkerKilled       int64 // bans_lurker_obj_killed
	LurkerKilledCutoff int64 // bans_lurker_obj_killed_cutoff
	// LurkerLag is how long the oldest ban that the lurker has yet to apply has been due.
	LurkerLag time.Duration

	// RemovalBytes is the memory that the record of removals takes. The caller charges it.
	RemovalBytes int64
}

// counters are the totals that no hit touches. The others are in the shards.
type counters struct {
	expired, evicted, evictionFails atomic.Int64
	reclaimed, superseded           atomic.Int64
	purges, purged                  atomic.Int64
	tagPurges, softened             atomic.Int64
	busySleeps, busyWakeups         atomic.Int64
	lurker                          checkCounters
	cutOff, removalBytes            atomic.Int64
}

type checkCounters struct {
	tested, tests, killed atomic.Int64
}

// Stats returns the current figures. Its cost does not depend on the number of
// objects or bans.
func (c *Cache) Stats() Stats {
	n := &c.counts
	stats := Stats{
		Expired: n.expired.Load(), Evicted: n.evicted.Load(), EvictionFails: n.evictionFails.Load(),
		Reclaimed: n.reclaimed.Load(), Superseded: n.superseded.Load(),
		Purges: n.purges.Load(), Purged: n.purged.Load(), TagPurges: n.tagPurges.Load(), Softened: n.softened.Load(),
		BusySleeps: n.busySleeps.Load(), BusyWakeups: n.busyWakeups.Load(),
		Bans:         c.bans.Stats(),
		LurkerTested: n.lurker.tested.Load(), LurkerTests: n.lurker.tests.Load(),
		LurkerKilled: n.lurker.killed.Load(), LurkerKilledCutoff: n.cutOff.Load(),
		LurkerLag: c.lurker.lag(), RemovalBytes: n.removalBytes.Load(),
	}
	for i := range c.shards {
		s := &c.shards[i]
		stats.Objects += s.objects.Load()
		stats.Fetches += s.fetches.Load()
		stats.Keys += s.keys.Load()
		stats.LookupTested += s.checks.tested.Load()
		stats.LookupTests += s.checks.tests.Load()
		stats.LookupKilled += s.checks.killed.Load()
	}
	return stats
}
