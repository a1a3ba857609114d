package daemon

import (
	"time"

	"cached/cache"
	"cached/internal/stats"
)

// A countedStore is a store and the group that publishes its figures.
type countedStore struct {
	*cache.Store
	ownLimit bool // otherwise its free space is another store's, or endless
	counters *stats.Group
}

func secondsSince(t time.Time) uint64 { return uint64(time.Since(t) / time.Second) }

// collect copies figures that are kept elsewhere into the counter table.
func (d *Daemon) collect() {
	d.management.Set(stats.MGTUptime, secondsSince(d.opened))
	d.stats.Set(stats.AccessLogDropped, d.accessLog.Dropped())
	if c := d.child.Load(); c != nil {
		c.collect()
	}
}

func (c *child) collect() {
	c.daemon.stats.Set(stats.Uptime, secondsSince(c.started))
	c.daemon.setCacheCounters(c.cache.Stats())
	for _, store := range c.stores {
		s := store.Stats()
		set := func(counter stats.GroupCounter, value int64) { store.counters.Set(counter, uint64(max(value, 0))) }
		set(stats.SMACReq, s.Requests)
		set(stats.SMACFail, s.Failures)
		set(stats.SMACBytes, s.Allocated)
		set(stats.SMACFreed, s.Freed)
		set(stats.SMAGAlloc, s.Allocations)
		set(stats.SMAGBytes, s.Used)
		if store.ownLimit {
			set(stats.SMAGSpace, s.Free)
		}
	}
}

func (d *Daemon) setCacheCounters(s cache.Stats) {
	set := func(counter stats.Counter, value int64) { d.stats.Set(counter, uint64(max(value, 0))) }
	set(stats.NObject, s.Objects)
	set(stats.NObjectcore, s.Objects+s.Fetches)
	set(stats.NObjecthead, s.Keys)
	set(stats.NExpired, s.Expired)
	set(stats.NLRUNuked, s.Evicted)
	set(stats.NLRULimited, s.EvictionFails)
	set(stats.NPurges, s.Purges)
	set(stats.NObjPurged, s.Purged)
	set(stats.NTagPurges, s.TagPurges)
	set(stats.NObjSoftened, s.Softened)
	set(stats.BusySleep, s.BusySleeps)
	set(stats.BusyWakeup, s.BusyWakeups)

	set(stats.Bans, s.Bans.Listed)
	set(stats.BansCompleted, s.Bans.Completed)
	set(stats.BansPending, s.Bans.Listed-s.Bans.Completed)
	set(stats.BansUnindexed, s.Bans.Unindexed)
	set(stats.BansObj, s.Bans.Object)
	set(stats.BansReq, s.Bans.Request)
	set(stats.BansAdded, s.Bans.Added)
	set(stats.BansDeleted, s.Bans.Deleted)
	set(stats.BansDups, s.Bans.Duplicates)
	set(stats.BansPersistedBytes, s.Bans.Bytes)
	set(stats.BansMemory, s.Bans.Memory)
	set(stats.BansCollapsed, s.Bans.Collapses)
	set(stats.BansRejected, s.BansRejected)
	set(stats.BansTested, s.LookupTested)
	set(stats.BansTestsTested, s.LookupTests)
	set(stats.BansObjKilled, s.LookupKilled)
	set(stats.BansLurkerTested, s.LurkerTested)
	set(stats.BansLurkerTestsTested, s.LurkerTests)
	set(stats.BansLurkerObjKilled, s.LurkerKilled)
	set(stats.BansLurkerObjKilledCutoff, s.LurkerKilledCutoff)
	set(stats.BansLurkerLag, s.LurkerLag.Milliseconds())
}
