package daemon

import (
	"context"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"cached/cache"
	"cached/internal/base/wake"
	"cached/internal/cluster"
	"cached/internal/disk"
	"cached/internal/invalidate"
	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/proxy"
	"cached/internal/server"
	"cached/internal/txn"
)

// minCloseTimeout is the least time that a stop allows for sending the cluster's
// outbox, and for writing objects to disk.
const minCloseTimeout = 3 * time.Second

// A child is the cache and its proxy, from one start to the next stop.
type child struct {
	daemon      *Daemon
	started     time.Time
	cache       *cache.Cache
	invalidator invalidate.Invalidator
	stores      []countedStore
	proxy       *proxy.Proxy
	server      *server.Server
	env         *txn.Env

	tier         *disk.Store // nil without a disk tier
	tierCounters *stats.Group
	restored     chan struct{} // closed when no more objects will come back from the tier

	node         *cluster.Node // nil without a cluster
	nodeCounters *stats.Group
	outboxStore  *disk.Store // only for a node without a disk tier

	// Once the run is on record: the tier or outboxStore, if any, and the state of its outbox.
	ledger *disk.Store
	outbox outboxState

	// inUse is read-locked by each admin invalidation, and locked for good before
	// the cache closes: one that came later would not reach the tier.
	inUse sync.RWMutex
	// counting ends at a stop's deadline, and with it the wait of commands such as ban.now.
	counting  context.Context
	cutCounts context.CancelFunc

	configuring   sync.Mutex    // keeps an older snapshot of the parameters from overtaking a newer
	paramsChanged chan struct{} // wakes the refresher
	emptied       chan struct{} // wakes releaseMemory
	cancel        context.CancelFunc
	tasks         sync.WaitGroup
}

// newChild returns a child that takes invalidations, and serves nothing yet.
func (d *Daemon) newChild() (*child, error) {
	tier, err := d.disk.take()
	if err != nil {
		return nil, err
	}
	c := &child{
		daemon: d, started: time.Now(), tier: tier, restored: make(chan struct{}),
		paramsChanged: make(chan struct{}, 1), emptied: make(chan struct{}, 1),
	}
	c.counting, c.cutCounts = context.WithCancel(context.Background())
	c.cache = cache.New(c.cacheConfig())
	c.invalidator.Cache = c.cache
	stores := c.addStores()
	last := len(stores) - 1
	c.env = &txn.Env{
		Cache: c.cache, Invalidator: &c.invalidator, Stores: stores[:last], Transient: stores[last], Params: d.params, Stats: d.stats,
		Log: d.log, Logger: d.logger, Server: &d.server, Alive: c.counting, OnPanic: d.recordPanic,
	}
	config := proxy.Config{VCLs: d.vcls, AccessLog: d.accessLog, ServesTLS: d.servesTLS()}
	if tier != nil {
		c.cache.Attach(watchedStore{tier, d.state})
		c.tierCounters = d.stats.AddGroup(stats.DISK, d.disk.Name)
		// Objects reach the disk through memory, whichever store VCL names.
		c.env.StoreAliases = map[string]*cache.Store{d.disk.Name: stores[0]}
	}
	if err := c.resume(); err != nil {
		c.release(0)
		return nil, err
	}
	if c.node != nil {
		config.Bypass = c.passing
	}
	c.proxy = proxy.New(c.env, config)
	c.server = server.New(c.env, c.proxy)
	return c, nil
}

func (d *Daemon) servesTLS() bool {
	return slices.ContainsFunc(d.config.Listen, func(spec listen.Spec) bool { return spec.TLS })
}

// addStores returns the memory stores, with Transient last.
func (c *child) addStores() (stores []*cache.Store) {
	for _, s := range c.daemon.config.Stores {
		var added *cache.Store
		switch {
		case s.OnDisk():
			continue
		case s.Name == transientName && s.Size == 0:
			// Varnish leaves it unbounded, and its users get killed for memory.
			added = stores[0].Share(s.Name)
		default:
			added = c.cache.AddStore(s.Name, s.Size)
		}
		stores = append(stores, added)
		c.stores = append(c.stores, countedStore{added, s.Size > 0, c.daemon.stats.AddGroup(stats.SMA, s.Name)})
	}
	return stores
}

func (c *child) start() error {
	d := c.daemon
	c.started = time.Now()
	c.applyParams() // They may have changed while it stood by.
	if err := d.workDir.Start(d.params.Values().VSLSpace); err != nil {
		return err
	}
	for _, l := range d.listeners {
		if err := l.Resume(); err != nil {
			return err
		}
	}
	if err := d.vcls.Start(c); err != nil {
		return err
	}
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(context.Background())
	if c.tier == nil {
		close(c.restored)
	} else {
		c.spawn("loading the catalogue", func() { c.restore(ctx) })
		c.awaitWarmth()
	}
	for _, l := range d.listeners {
		d.logger.Info("serving", "listener", l.Name, "address", l.Addr().String())
		c.spawn("a listener", func() {
			if err := c.server.Serve(l); err != nil {
				d.logger.Error("a listener failed", "listener", l.Name, "error", err)
			}
		})
	}
	c.spawn("the refresher", func() { c.refresh(ctx) })
	c.spawn("releasing memory", func() { c.releaseMemory(ctx) })
	c.spawn("the heartbeat", func() { d.heartbeat(ctx) })
	return nil
}

// release undoes newChild, and shows the cache as stopped. The timeout is for
// sending the outbox, and again for writing objects to disk.
func (c *child) release(timeout time.Duration) {
	d := c.daemon
	c.inUse.Lock()
	timeout = max(timeout, minCloseTimeout)
	c.leave(timeout)
	c.suspend()
	c.closeCache(timeout)
	d.pools.CloseIdle()
	c.collect()
	d.workDir.Stop(d.params.Values().Debug.VTCMode)
	for _, s := range c.stores {
		s.counters.Remove()
	}
	if c.tier != nil {
		c.tierCounters.Remove()
	}
	if c.node != nil {
		c.nodeCounters.Remove()
	}
	d.setCacheCounters(cache.Stats{})
	d.stats.Set(stats.BansRejected, 0)
	d.stats.Set(stats.Uptime, 0)
}

func (c *child) applyParams() {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	c.cache.Configure(c.cacheConfig())
	wake.Nudge(c.paramsChanged)
}

func (c *child) cacheConfig() cache.Config {
	v := c.daemon.params.Values()
	config := cache.Config{
		LurkerAge: v.BanLurkerAge, LurkerSleep: v.BanLurkerSleep, LurkerBatch: v.BanLurkerBatch, LurkerHoldoff: v.BanLurkerHoldoff,
		BanCutoff: v.BanCutoff, BanDups: v.BanDups, BanCompat: v.BanCompat, TagHeaders: v.TagHeaders,
		IgnoreAcceptEncoding: v.HTTPGzipSupport, Refresh: v.SoftRefreshRate > 0, Events: c.report,
	}
	if c.node != nil {
		config.Distrust = c.revalidating
	}
	if c.daemon.servesTLS() {
		config.SchemeOf = proxy.SchemeOf
	}
	return config
}

// report logs what the cache did in the background.
func (c *child) report(event cache.Event) {
	d := c.daemon
	var tag txlog.Tag
	switch event.Kind {
	case cache.Scheduled, cache.NextExpiry, cache.Expired, cache.Evicted:
		tag = txlog.ExpKill
	case cache.BannedByLurker, cache.CutOff:
		tag = txlog.ExpBan
	case cache.PatternLimit:
		d.stats.Shard().Inc(stats.BansRegexLimit)
		tag = txlog.Error
	case cache.BansCollapsed:
		c.invalidator.NoteCollapse(event.Receipt)
		d.logger.Warn(event.String(), "hint", "look in ban.log for bans that cannot drain, or raise the size given with -s")
		tag = txlog.Error
	case cache.Emptied:
		wake.Nudge(c.emptied)
		return
	}
	if d.log.Enabled(tag) {
		d.log.Write(0, tag, event.String())
	}
}

// releaseMemory returns memory to the system after a flush. The runtime would
// not for minutes, because an emptied cache allocates too little to prompt it.
func (c *child) releaseMemory(ctx context.Context) {
	// A forced collection is costly, and flushes can come in bursts.
	const pause = 10 * time.Second
	for {
		select {
		case <-c.emptied:
			debug.FreeOSMemory()
			wake.Sleep(ctx, pause)
		case <-ctx.Done():
			return
		}
	}
}
