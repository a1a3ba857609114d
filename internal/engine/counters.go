package engine

import (
	"time"

	"cached/cache"
	"cached/internal/audit"
	"cached/internal/base/wake"
	"cached/internal/disk"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/refill"
)

// A countedStore is a store and the group that publishes its figures.
type countedStore struct {
	*cache.Store
	ownLimit bool // otherwise its free space is another store's, or endless
	counters *stats.Group
}

func secondsSince(t time.Time) uint64 { return uint64(time.Since(t) / time.Second) }

// collect copies figures that are kept elsewhere into the counter table.
func (s *Supervisor) collect() {
	s.Management.Set(stats.MGTUptime, secondsSince(s.created))
	s.Stats.Set(stats.AccessLogDropped, s.AccessLog.Dropped())
	joined, started := s.pools.Counts()
	s.poolCounters.Set(stats.VCPRefHit, joined)
	s.poolCounters.Set(stats.VCPRefMiss, started)
	var clients int64
	if e := s.running.Load(); e != nil {
		e.collect()
		clients = e.server.Clients()
	}
	setter(s.sessionCounters)(stats.MEMPOOLLive, clients)
}

// collect is called under locks that a stop needs, so it must not hang with the cache.
func (e *Engine) collect() {
	if e.abandoned.Err() == nil {
		_ = e.guard("collecting the counters", e.setCounters) // They keep their last values.
	}
}

// removeCounters shows the engine's counters as those of a stopped cache.
func (e *Engine) removeCounters() {
	for _, s := range e.stores {
		s.counters.Remove()
	}
	for _, group := range e.diskCounters {
		group.Remove()
	}
	if e.Node() != nil {
		e.nodeCounters.Remove()
	}
	e.setCacheCounters(cache.Stats{})
	e.setChoreCounters(invalidate.HoldStats{}, refill.Counts{}, audit.Stats{})
	e.Stats.Set(stats.BansRejected, 0)
	e.Stats.Set(stats.Uptime, 0)
}

func (e *Engine) setCounters() {
	e.Stats.Set(stats.Uptime, secondsSince(e.started))
	e.setCacheCounters(e.Cache.Stats())
	e.Stats.Set(stats.BansRejected, e.Invalidator.Rejected())
	e.collectChores()
	for _, store := range e.stores {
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
	// What the cache counts is of no one disk, and goes with the first, so that sums are right.
	tier := e.Cache.TierStats()
	for i, group := range e.diskCounters {
		e.collectDisk(group, e.Disk().Stores()[i].Stats(), tier)
		tier = cache.TierStats{}
	}
	if e.Node() != nil {
		e.collectNode()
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

func (e *Engine) collectDisk(group *stats.Group, s disk.Stats, t cache.TierStats) {
	set := setter(group)
	set(stats.DISKGBytes, s.Used)
	set(stats.DISKGSpace, s.Limit-s.Used)
	set(stats.DISKGCatalogue, s.CatalogueBytes)
	set(stats.DISKGFiles, s.Files)
	set(stats.DISKGObjects, s.Records)
	set(stats.DISKGCold, t.Cold)
	set(stats.DISKGHeadless, t.Headless)
	set(stats.DISKGColdBytes, t.ColdBytes)
	set(stats.DISKGUnwritten, t.Unwritten)
	set(stats.DISKGJournal, t.Journal)
	set(stats.DISKGLoading, oneIf(!wake.Closed(e.restored())))
	set(stats.DISKGDistrusted, oneIf(s.Distrusted))
	set(stats.DISKCRestored, t.Restored)
	set(stats.DISKCDiscarded, t.Discarded+s.Missing)
	set(stats.DISKCDemoted, t.Demoted)
	set(stats.DISKCPromoted, t.Promoted)
	set(stats.DISKCSpooled, t.Spooled)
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

func (e *Engine) collectNode() {
	set, s := setter(e.nodeCounters), e.Node().Stats()
	set(stats.CLUSTERConnected, oneIf(s.Connected))
	set(stats.CLUSTERCutOff, s.CutOff.Milliseconds())
	set(stats.CLUSTERCaughtUp, oneIf(wake.Closed(e.Node().CaughtUp())))
	set(stats.CLUSTERRevalidating, oneIf(e.revalidating() && !e.passing()))
	set(stats.CLUSTERPassing, oneIf(e.passing()))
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

func (s *Shared) setCacheCounters(c cache.Stats) {
	set := func(counter stats.Counter, value int64) { s.Stats.Set(counter, uint64(max(value, 0))) }
	set(stats.MemoryPinned, s.Memory.Load().Pinned())
	set(stats.NObject, c.Objects)
	set(stats.NObjectcore, c.Objects+c.Fetches)
	set(stats.NObjecthead, c.Keys)
	if !s.Params.Values().Profile.LogsRemovals {
		c.Expired += c.Reclaimed
	}
	set(stats.NExpired, c.Expired)
	set(stats.NSuperseded, c.Superseded)
	set(stats.NLRUNuked, c.Evicted)
	set(stats.NLRULimited, c.EvictionFails)
	set(stats.NPurges, c.Purges)
	set(stats.NObjPurged, c.Purged)
	set(stats.NTagPurges, c.TagPurges)
	set(stats.NObjSoftened, c.Softened)
	set(stats.BusySleep, c.BusySleeps)
	set(stats.BusyWakeup, c.BusyWakeups)

	set(stats.Bans, c.Bans.Listed)
	set(stats.BansCompleted, c.Bans.Completed)
	set(stats.BansPending, c.Bans.Listed-c.Bans.Completed)
	set(stats.BansUnindexed, c.Bans.Unindexed)
	set(stats.BansObj, c.Bans.Object)
	set(stats.BansReq, c.Bans.Request)
	set(stats.BansAdded, c.Bans.Added)
	set(stats.BansDeleted, c.Bans.Deleted)
	set(stats.BansDups, c.Bans.Duplicates)
	set(stats.BansPersistedBytes, c.Bans.Bytes)
	set(stats.BansMemory, c.Bans.Memory)
	set(stats.BansCollapsed, c.Bans.Collapses)
	set(stats.BansTested, c.LookupTested)
	set(stats.BansTestsTested, c.LookupTests)
	set(stats.BansObjKilled, c.LookupKilled)
	set(stats.BansLurkerTested, c.LurkerTested)
	set(stats.BansLurkerTestsTested, c.LurkerTests)
	set(stats.BansLurkerObjKilled, c.LurkerKilled)
	set(stats.BansLurkerObjKilledCutoff, c.LurkerKilledCutoff)
	set(stats.BansLurkerLag, c.LurkerLag.Milliseconds())
}
