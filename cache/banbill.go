package cache

import (
	"sync"
	"sync/atomic"

	"cached/ban"
)

// Past these fractions of the first store, bans no longer wait to come of age,
// and then are replaced by a ban of everything.
const (
	hurryDivisor    = 8
	collapseDivisor = 2
)

// banBill charges the ban list to the first store.
type banBill struct {
	payer atomic.Pointer[budget]
	mu    sync.Mutex // keeps an older figure from overtaking a newer
}

// chargeBans brings the charge up to date with the list, and keeps it bounded.
func (c *Cache) chargeBans() {
	payer := c.banBill.payer.Load()
	if payer == nil {
		return
	}
	c.banBill.mu.Lock()
	defer c.banBill.mu.Unlock()
	stats := c.bans.Stats()
	switch {
	// The head stays listed, but can be completed: a collapse would gain nothing.
	case stats.Memory > payer.limit/collapseDivisor && stats.Listed > 1:
		c.collapseBans()
		stats = c.bans.Stats()
	case stats.Memory > payer.limit/hurryDivisor && stats.Listed > stats.Completed:
		// Better to lose the response of a slow fetch than every object to a collapse.
		c.bans.RevokePins(uint64(stats.Listed-stats.Completed) / 2)
		if head := c.bans.Head(); c.lurker.urgent.Load() < head.Seq() {
			c.lurker.hurry(head)
			c.bans.Nudge()
		}
	}
	payer.setBans(stats.Memory)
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
