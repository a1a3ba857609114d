package daemon

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"cached/cache"
	"cached/cli"
	"cached/internal/arena"
	"cached/internal/backend"
	"cached/internal/proxy"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
	"cached/internal/vcl"
	"cached/proto"
)

// stopTimeout is how long the command stop waits for requests under way. It is
// short because clients expect an answer within seconds.
const stopTimeout = time.Second

// A child is the cache and its proxy, from one start to the next stop.
type child struct {
	daemon  *Daemon
	started time.Time
	cache   *cache.Cache
	stores  []countedStore
	proxy   *proxy.Proxy
	xids    proxy.XIDs

	configuring   sync.Mutex    // keeps an older snapshot of the parameters from overtaking a newer
	paramsChanged chan struct{} // wakes the refresher
	emptied       chan struct{} // wakes releaseMemory
	cancel        context.CancelFunc
	tasks         sync.WaitGroup
}

func (d *Daemon) running() bool { return d.child.Load() != nil }

func errStopped() error {
	return cli.Errorf(proto.StatusUnknown, "Unknown request in manager process (child not running).\nType 'help' for more info.")
}

func (d *Daemon) start() error {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	switch {
	case d.running():
		return cannot("Child in state running")
	case d.closed:
		return cannot("Child in state stopping")
	}
	if err := d.vcls.Startable(); err != nil {
		return err
	}
	d.stats.Reset()
	if err := d.workDir.Start(d.params.Values().VSLSpace); err != nil {
		return cannot("Child failed to start: %v", err)
	}
	c := d.newChild()
	if err := c.start(); err != nil {
		d.pauseListeners()
		c.release()
		return cannot("Child failed to start: %v", err)
	}
	d.child.Store(c)
	c.applyParams() // in case one was set before applyParams could find the child
	d.management.Inc(stats.MGTChildStart)
	d.workDir.Publish()
	return nil
}

// stop gives requests under way some time to finish, and then drops the cache.
func (d *Daemon) stop(timeout time.Duration) error {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	c := d.child.Swap(nil)
	if c == nil {
		return cannot("Child in state stopped")
	}
	d.logger.Info("stopping", "deadline", timeout)
	d.pauseListeners()
	c.cancel()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if c.proxy.Shutdown(ctx) != nil {
		d.logger.Warn("cut off the requests that were still running", "after", timeout)
	}
	c.tasks.Wait()
	d.vcls.Stop()
	d.management.Inc(stats.MGTChildExit)
	c.release()
	d.logger.Info("stopped")
	return nil
}

func (d *Daemon) pauseListeners() {
	for _, l := range d.listeners {
		if err := l.Pause(); err != nil {
			d.logger.Warn("cannot keep the address while stopped", "listener", l.Name, "error", err)
		}
	}
}

func (d *Daemon) newChild() *child {
	c := &child{daemon: d, started: time.Now(), paramsChanged: make(chan struct{}, 1), emptied: make(chan struct{}, 1)}
	c.cache = cache.New(c.cacheConfig())
	var stores []*cache.Store
	for _, s := range d.config.Stores {
		var store *cache.Store
		if s.Name == transientName && s.Size == 0 {
			// Varnish leaves it unbounded, and its users get killed for memory.
			store = stores[0].Share(s.Name)
		} else {
			store = c.cache.AddStore(s.Name, s.Size)
		}
		stores = append(stores, store)
		c.stores = append(c.stores, countedStore{store, s.Size > 0, d.stats.AddGroup(stats.SMA, s.Name)})
	}
	last := len(stores) - 1
	c.proxy = proxy.New(proxy.Config{
		Cache: c.cache, Stores: stores[:last], Transient: stores[last], Policies: d.vcls,
		Params: d.params, Stats: d.stats, Log: d.log, AccessLog: d.accessLog, Logger: d.logger,
		Server: &d.server, XIDs: &c.xids, OnPanic: d.recordPanic,
	})
	return c
}

func (c *child) start() error {
	d := c.daemon
	for _, l := range d.listeners {
		if err := l.Resume(); err != nil {
			return err
		}
	}
	if err := d.vcls.Start(c); err != nil {
		return err
	}
	for _, l := range d.listeners {
		d.logger.Info("serving", "listener", l.Name, "address", l.Addr().String())
		c.tasks.Go(func() {
			if err := c.proxy.Serve(l); err != nil {
				d.logger.Error("a listener failed", "listener", l.Name, "error", err)
			}
		})
	}
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(context.Background())
	c.tasks.Go(func() { c.refresh(ctx) })
	c.tasks.Go(func() { c.releaseMemory(ctx) })
	c.tasks.Go(func() { d.heartbeat(ctx) })
	return nil
}

// release undoes newChild, and shows the cache as stopped.
func (c *child) release() {
	d := c.daemon
	c.cache.Close()
	d.pools.CloseIdle()
	c.collect()
	d.workDir.Stop(d.params.Values().Debug.VTCMode)
	for _, store := range c.stores {
		store.counters.Remove()
	}
	d.setCacheCounters(cache.Stats{})
	d.stats.Set(stats.Uptime, 0)
}

func (c *child) applyParams() {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	c.cache.Configure(c.cacheConfig())
	nudge(c.paramsChanged)
}

// nudge signals on a channel with room for one, unless a signal is waiting.
func nudge(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

func (c *child) cacheConfig() cache.Config {
	v := c.daemon.params.Values()
	return cache.Config{
		LurkerAge: v.BanLurkerAge, LurkerSleep: v.BanLurkerSleep, LurkerBatch: v.BanLurkerBatch, LurkerHoldoff: v.BanLurkerHoldoff,
		BanCutoff: v.BanCutoff, BanDups: v.BanDups, BanCompat: v.BanCompat, TagHeaders: v.TagHeaders,
		IgnoreAcceptEncoding: v.HTTPGzipSupport, Refresh: v.SoftRefreshRate > 0, Events: c.report,
	}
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
		d.logger.Warn(event.String(), "hint", "look in ban.log for bans that cannot drain, or raise the size given with -s")
		tag = txlog.Error
	case cache.Emptied:
		nudge(c.emptied)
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
			sleep(ctx, pause)
		case <-ctx.Done():
			return
		}
	}
}

// sleep returns early if ctx ends.
func sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-time.After(duration):
	case <-ctx.Done():
	}
}

// Init implements registry.Runtime.
func (c *child) Init(name string, program *vcl.Program) (err error) {
	d := c.daemon
	defer d.contain("vcl_init", &err)
	// Readers of Varnish's log know whose vcl_init they see by a vcl.load just
	// before it. Where no admin sent one, the record says what led to the load.
	file := program.Sources()[0].Name
	switch {
	case !d.running():
		d.log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by start)", name, file)
	case file == inlineSource:
		d.log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by vcl.inline)", name, file)
	}
	ctx := c.housekeepingContext()
	err = program.Init(ctx, backend.Env{VCL: name, Params: d.params, Stats: d.stats, Log: d.log, Pools: &d.pools})
	ctx.Log.Flush()
	if err == nil {
		d.log.Printf(0, txlog.CLI, "Loaded %q as %q", file, name)
	}
	return err
}

// Fini implements registry.Runtime.
func (c *child) Fini(program *vcl.Program) {
	defer c.daemon.contain("vcl_fini", new(error))
	ctx := c.housekeepingContext()
	defer ctx.Log.Flush()
	program.Fini(ctx)
}

// contain turns a panic in vcl_init or vcl_fini into an error. They run midway
// through a start or stop, or on a timer, where a panic would end the process.
func (d *Daemon) contain(sub string, err *error) {
	if cause := recover(); cause != nil {
		d.recordPanic(fmt.Sprintf("panic in %s: %v\n\n%s", sub, cause, debug.Stack()))
		*err = fmt.Errorf("internal error in %s: see panic.show", sub)
	}
}

// housekeepingContext returns a context for vcl_init or vcl_fini. Its arena is
// never reset, so what vcl_init makes may point into it.
func (c *child) housekeepingContext() *txn.Context {
	d := c.daemon
	ctx := &txn.Context{
		Now: time.Now(), Arena: new(arena.Arena), Log: new(txlog.Buffer),
		Params: d.params.Values(), Server: &d.server, Host: c.proxy.Host(),
	}
	ctx.Log.Start(d.log, 0)
	return ctx
}
