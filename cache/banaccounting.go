package cache

import (
	"sync"
	"sync/atomic"

	"cached/ban"
	"cached/memory"
)

// Past this fraction of their share of the budget, bans no longer wait until they are LurkerAge old.
// Past the whole share they are replaced by a ban of everything.
const hurryDivisor = 4

// banAccounting charges the ban list to the first store.
type banAccounting struct {
	evictor atomic.Pointer[evictor]
	mu      sync.Mutex // keeps an older figure from overtaking a newer
	charged atomic.Int64
}

// charge changes the charge to n. A ban is never refused, so this can exceed the
// budget while bodies in transit hold the rest of it.
func (a *banAccounting) charge(n int64) {
	if evictor := a.evictor.Load(); evictor != nil {
		evictor.budget.Add(memory.Bans, n-a.charged.Swap(n))
		evictor.balance()
	}
}

// chargeBans brings the charge up to date with the list, and keeps it bounded.
func (c *Cache) chargeBans() {
	evictor := c.banAccounting.evictor.Load()
	if evictor == nil {
		return
	}
	c.banAccounting.mu.Lock()
	defer c.banAccounting.mu.Unlock()
	stats, share := c.bans.Stats(), evictor.budget.Share(memory.Bans)
	switch {
	// The head stays listed, but can be completed: a collapse would gain nothing.
	case stats.Memory > share && stats.Listed > 1:
		c.collapseBans()
		stats = c.bans.Stats()
	case stats.Memory > share/hurryDivisor && stats.Listed > stats.Completed:
		// Better to lose the response of a slow fetch than every object to a collapse.
		c.bans.RevokePins(uint64(stats.Listed-stats.Completed) / 2)
		if head := c.bans.Head(); c.lurker.urgent.Load() < head.Seq() {
			c.lurker.hurry(head)
			c.bans.Nudge()
		}
	}
	c.banAccounting.charge(stats.Memory)
}

func (c *Cache) collapseBans() {
	n := BanEverything(Source{Who: "cached"})
	b := c.tiering.Load().recordBan(n, func() *ban.Ban {
		b := c.bans.Collapse(n.Time)
		b.Hold() // No older mark keeps it listed, or in the journal, until its matches are gone.
		return b
	})
	c.report(Event{Kind: BansCollapsed, Receipt: Receipt{ban: b}})
	c.lurker.collapsed.Store(b)
	c.lurker.hurry(b)
	c.bans.Nudge()
}
