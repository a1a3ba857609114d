package xkey

import (
	"context"
	"time"

	"cached/cache"
	"cached/internal/observe/stats"
	"cached/internal/txn"
	"cached/vmod"
)

// countInterval is how often the counters are brought up to date. They are not counted
// when they are read, since a reader must not wait for the cache.
const countInterval = 500 * time.Millisecond

// counters are the group XKEY, which exists while a loaded VCL imports the module.
type counters struct {
	group *stats.Group
	cache *cache.Cache
}

func publishCounters(ctx vmod.Context) {
	env := txn.Of(ctx).Environment()
	if env.Stats == nil || env.Cache == nil {
		return
	}
	c := vmod.Share(ctx.Loading(), func(vmod.Account) *counters { return &counters{env.Stats.AddGroup(stats.XKEY, ""), env.Cache} })
	ctx.Loading().Attach(vmod.Hooks{Run: c.follow})
}

// Close is called when the last such VCL is finished.
func (c *counters) Close() { c.group.Remove() }

func (c *counters) follow(warm context.Context) {
	ticker := time.NewTicker(countInterval)
	defer ticker.Stop()
	for {
		u := c.cache.TagUsage()
		c.group.Set(stats.XKEYGKeys, uint64(u.Tags))
		c.group.Set(stats.XKEYGHashheadBytes, uint64(u.TagBytes))
		c.group.Set(stats.XKEYGOcheadBytes, uint64(u.ObjectBytes))
		c.group.Set(stats.XKEYGOcBytes, uint64(u.PairBytes))
		c.group.Set(stats.XKEYGBytes, uint64(u.TagBytes+u.ObjectBytes+u.PairBytes))
		select {
		case <-warm.Done():
			return
		case <-ticker.C:
		}
	}
}
