package daemon

import (
	"time"

	"cached/cache"
	"cached/internal/base/wake"
	"cached/internal/observe/stats"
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
	defer d.contain("collecting the counters", new(error))
	d.management.Set(stats.MGTUptime, secondsSince(d.opened))
	d.stats.Set(stats.AccessLogDropped, d.accessLog.Dropped())
	if c := d.child.Load(); c != nil {
		c.collect()
	}
}

func (c *child) collect() {
	c.daemon.stats.Set(stats.Uptime, secondsSince(c.started))
	c.daemon.setCacheCounters(c.cache.Stats())
	c.daemon.stats.Set(stats.BansRejected, c.invalidator.Rejected())
	for _, store := range c.stores {
		s := store.Stats()
		set := setter(store.counters)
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
	if c.tier != nil {
		c.collectTier()
	}
	if c.node != nil {
		c.collectNode()
	}
}

func setter(group *stats.Group) func(stats.GroupCounter, int64) {
	return func(counter stats.GroupCounter, value int64) { group.Set(counter, uint64(max(value, 0))) }
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func (c *child) collectTier() {
	set, s, t := setter(c.tierCounters), c.tier.Stats(), c.cache.TierStats()
	set(stats.DISKGBytes, s.Used)
	set(stats.DISKGSpace, s.Limit-s.Used)
	set(stats.DISKGCatalogue, s.CatalogueBytes)
	set(stats.DISKGFiles, s.Files)
	set(stats.DISKGObjects, s.Records)
	set(stats.DISKGCold, t.Cold)
	set(stats.DISKGColdBytes, t.ColdBytes)
	set(stats.DISKGUnwritten, t.Unwritten)
	set(stats.DISKGJournal, t.Journal)
	set(stats.DISKGLoading, oneIf(!wake.Closed(c.restored)))
	set(stats.DISKGDistrusted, oneIf(s.Distrusted))
	set(stats.DISKCRestored, t.Restored)
	set(stats.DISKCDiscarded, t.Discarded+s.Missing)
	set(stats.DISKCDemoted, t.Demoted)
	set(stats.DISKCPromoted, t.Promoted)
	set(stats.DISKCLost, t.Lost)
	set(stats.DISKCWrites, s.Writes)
	set(stats.DISKCWriteBytes, s.WrittenBytes)
	set(stats.DISKCReads, s.Reads)
	set(stats.DISKCReadBytes, s.ReadBytes)
	set(stats.DISKCSyncs, s.Syncs)
	set(stats.DISKCReclaimed, s.Reclaimed)
	set(stats.DISKCReclaimedFiles, s.ReclaimedFiles)
	set(stats.DISKCTooLarge, s.TooLarge)
	set(stats.DISKCWriteErrors, s.WriteErrors)
	set(stats.DISKCReadErrors, s.ReadErrors)
	set(stats.DISKCChecksumErrors, s.ChecksumErrors)
	set(stats.DISKCCatalogueErrors, s.CatalogueErrors)
}

func (c *child) collectNode() {
	set, s := setter(c.nodeCounters), c.node.Stats()
	set(stats.CLUSTERConnected, oneIf(s.Connected))
	set(stats.CLUSTERCutOff, s.CutOff.Milliseconds())
	set(stats.CLUSTERCaughtUp, oneIf(wake.Closed(c.node.CaughtUp())))
	set(stats.CLUSTERRevalidating, oneIf(c.revalidating() && !c.passing()))
	set(stats.CLUSTERPassing, oneIf(c.passing()))
	set(stats.CLUSTERPosition, int64(s.Position))
	set(stats.CLUSTERLag, int64(s.Lag))
	set(stats.CLUSTEROutbox, s.Outbox)
	set(stats.CLUSTEROutboxBytes, s.OutboxBytes)
	set(stats.CLUSTERAccepted, s.Accepted)
	set(stats.CLUSTERPublished, s.Published)
	set(stats.CLUSTERResent, s.Resent)
	set(stats.CLUSTERApplied, s.Applied)
	set(stats.CLUSTERDuplicates, s.Duplicates)
	set(stats.CLUSTERMalformed, s.Malformed)
	set(stats.CLUSTEROverflows, s.Overflows)
	set(stats.CLUSTEROversized, s.Oversized)
	set(stats.CLUSTERGaps, s.Gaps)
	set(stats.CLUSTERConnects, s.Connects)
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
	set(stats.BansTested, s.LookupTested)
	set(stats.BansTestsTested, s.LookupTests)
	set(stats.BansObjKilled, s.LookupKilled)
	set(stats.BansLurkerTested, s.LurkerTested)
	set(stats.BansLurkerTestsTested, s.LurkerTests)
	set(stats.BansLurkerObjKilled, s.LurkerKilled)
	set(stats.BansLurkerObjKilledCutoff, s.LurkerKilledCutoff)
	set(stats.BansLurkerLag, s.LurkerLag.Milliseconds())
}
