package engine

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/base/escape"
	"cached/internal/base/panics"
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
	"cached/internal/vcl"
	"cached/internal/vcl/registry"
	"cached/memory"
)

// An Engine is the cache and its proxy, from one start to the next stop.
type Engine struct {
	*Shared
	Env         *txn.Env
	Cache       *cache.Cache
	Invalidator invalidate.Invalidator
	Proxy       *proxy.Proxy

	supervisor *Supervisor
	diskDirs   diskDirs
	state      *state
	started    time.Time
	stores     []countedStore
	server     *server.Server
	auditProxy *proxy.Proxy
	chores     chores

	// A failed upgrade replaces these.
	disk        atomic.Pointer[disk.Array]
	node        atomic.Pointer[cluster.Node]
	outboxStore atomic.Pointer[disk.Array] // only for a node without a disk store
	restoring   atomic.Pointer[restoration]

	diskCounters []*stats.Group
	nodeCounters *stats.Group

	imported *cache.Import // nil unless the objects come from a predecessor
	wasReady atomic.Bool   // before an upgrade, which must not turn traffic away
	outdated atomic.Bool   // the successor's invalidations no longer reach this cache
	yielded  bool          // the successor has taken over

	// Once the run is on record: Disk or outboxStore, if any, and the state of its outbox.
	ledger *disk.Array
	outbox outboxState

	// inUse is read-locked by each admin invalidation, and locked for good before
	// the cache closes: one that came later would not reach the disk store.
	inUse sync.RWMutex
	// explaining is read-locked by each dry run, and locked for good before the VCLs finish.
	explaining sync.RWMutex
	// alive ends at a stop's deadline, and with it every request, and the count of commands such as ban.now.
	alive          context.Context
	cutOffRequests context.CancelFunc

	// abandoned ends once nobody is to wait for the engine any more. damaged is set after a panic.
	abandoned context.Context
	abandon   context.CancelFunc
	damaged   atomic.Bool

	configuring      sync.Mutex      // keeps an older snapshot of the parameters from overtaking a newer
	paramsChanged    chan struct{}   // wakes the refresher
	serving          context.Context // ends when the stop begins
	cancel           context.CancelFunc
	tasks, accepting sync.WaitGroup
}

// Disk returns the disk stores, or nil.
func (e *Engine) Disk() *disk.Array { return e.disk.Load() }

// Node returns the engine's node in the cluster, or nil.
func (e *Engine) Node() *cluster.Node { return e.node.Load() }

// newEngine returns an engine that takes invalidations, and serves nothing yet. from is nil
// unless it takes over from another process.
func (s *Supervisor) newEngine(from *inheritance) (*Engine, error) {
	store, err := s.diskDirs.take(false)
	if err != nil {
		return nil, err
	}
	e := &Engine{
		Shared: s.Shared, supervisor: s, diskDirs: s.diskDirs, state: s.state, started: time.Now(),
		paramsChanged: make(chan struct{}, 1),
	}
	e.alive, e.cutOffRequests = context.WithCancel(context.Background())
	e.abandoned, e.abandon = context.WithCancel(context.Background())
	e.restoring.Store(new(restoration)) // which has not begun
	e.Cache = cache.New(e.cacheConfig())
	e.Invalidator.Cache, e.Invalidator.Logger = e.Cache, s.Logger
	stores := e.addStores()
	last := len(stores) - 1
	e.Env = &txn.Env{
		Cache: e.Cache, Invalidator: &e.Invalidator, Stores: stores[:last], Transient: stores[last], Params: s.Params, Stats: s.Stats,
		Memory: s.Memory.Load(), Log: s.Log, Logger: s.Logger, Server: &s.Server, Alive: e.alive, OnPanic: s.ReportPanic, OnDamage: e.reportDamage,
	}
	config := proxy.Config{VCLs: s.VCLs, AccessLog: s.AccessLog, ServesTLS: s.servesTLS(), Challenges: s.Challenges}
	if store != nil {
		e.disk.Store(store)
		e.Env.StoreAliases = map[string]*cache.Store{}
		for _, d := range s.diskDirs {
			e.diskCounters = append(e.diskCounters, s.Stats.AddGroup(stats.DISK, d.Name))
			e.Env.StoreAliases[d.Name] = stores[0] // VCL does not choose what goes to disk.
		}
	}
	e.newChores()
	if err := e.resume(from); err != nil {
		if from == nil { // Otherwise all that it holds is the predecessor's.
			e.release(minCloseTimeout)
		}
		return nil, err
	}
	config.Bypass = e.bypassing
	e.Proxy, e.auditProxy = proxy.New(e.Env, config), proxy.New(e.Env, config)
	e.server = server.New(e.Env, e.Proxy)
	return e, nil
}

// bypassing reports whether the cache may have missed too much to be used at all.
func (e *Engine) bypassing() bool {
	return e.outdated.Load() || e.Cache.Deserted() || e.Node() != nil && e.passing()
}

func (s *Shared) servesTLS() bool {
	return slices.ContainsFunc(s.Listeners, func(l *listen.Listener) bool { return l.TLS })
}

// addStores returns the memory stores, with Transient last.
func (e *Engine) addStores() (stores []*cache.Store) {
	for _, s := range e.Stores {
		if s.OnDisk() {
			continue
		}
		// Varnish leaves Transient unbounded, and its users get killed for memory.
		budget := e.Memory.Load()
		if len(stores) > 0 && (s.Name != transientName || s.Size != 0) {
			budget = memory.New(s.Size)
		}
		added := e.Cache.AddStore(s.Name, budget)
		stores = append(stores, added)
		e.stores = append(e.stores, countedStore{added, s.Size > 0, e.Stats.AddGroup(stats.SMA, s.Name)})
	}
	return stores
}

// start begins to serve, with what a predecessor knew of the backends.
func (e *Engine) start(health []registry.Health) error {
	e.started = time.Now()
	e.applyParams() // They may have changed while it stood by.
	if err := e.WorkDir.Start(e.Params.Values().VSLSpace); err != nil {
		return err
	}
	for _, l := range e.Listeners {
		if err := l.Resume(); err != nil {
			return err
		}
	}
	if err := e.VCLs.Start(e); err != nil {
		return err
	}
	e.VCLs.InheritHealth(health)
	e.serving, e.cancel = context.WithCancel(context.Background())
	e.Invalidator.EndHolds() // Those that ran out since the last run must end before its objects come back.
	e.spawn("ending holds", func() { e.Invalidator.RunHolds(e.serving) })
	e.beginRestore()
	e.beginChores()
	e.awaitRestore()
	for _, l := range e.Listeners {
		e.Logger.Info("serving", "listener", l.Name, "address", l.Addr().String())
	}
	e.accept()
	e.spawn("the refresher", func() { e.refresh(e.serving) })
	e.spawn("keeping the records", func() { e.keepRecords(e.serving) })
	e.spawn("the heartbeat", func() { e.heartbeat(e.serving) })
	return nil
}

func (e *Engine) accept() {
	for _, l := range e.Listeners {
		e.accepting.Add(1)
		e.spawn("a listener", func() {
			defer e.accepting.Done()
			if err := e.server.Serve(l); err != nil {
				e.Logger.Error("a listener failed", "listener", l.Name, "error", err)
			}
		})
	}
}

func (e *Engine) applyParams() {
	const what = "applying the parameters"
	_ = e.guard(what, func() { // The next engine gets them in any case.
		defer panics.Reporter(e.reportDamage).Contain(what)
		e.configuring.Lock()
		defer e.configuring.Unlock()
		e.Cache.Configure(e.cacheConfig())
	})
	wake.Nudge(e.paramsChanged)
	e.chores.refills.Nudge()
}

func (e *Engine) cacheConfig() cache.Config {
	v := e.Params.Values()
	config := cache.Config{
		LurkerAge: v.BanLurkerAge, LurkerSleep: v.BanLurkerSleep, LurkerBatch: v.BanLurkerBatch, LurkerHoldoff: v.BanLurkerHoldoff,
		BanCutoff: v.BanCutoff, BanAnyVariant: v.BanAnyVariant, BanDups: v.BanDups, BanCompat: v.BanCompat, TagHeaders: v.TagHeaders,
		IgnoreAcceptEncoding: v.HTTPGzipSupport, Refresh: v.SoftRefreshRate > 0, Events: e.report, OnPanic: e.reportDamage,
	}
	if e.Node() != nil {
		config.Distrust = e.revalidating
	}
	if e.servesTLS() {
		config.SchemeOf = proxy.SchemeOf
	}
	return config
}

// report logs what the cache did in the background.
func (e *Engine) report(event cache.Event) {
	var tag txlog.Tag
	switch event.Kind {
	case cache.Scheduled, cache.NextExpiry, cache.Removed, cache.Reclaimed, cache.Superseded, cache.MadeRoom:
		e.logExpKill(event)
		return
	case cache.BannedByLurker, cache.CutOff:
		tag = txlog.ExpBan
	case cache.PatternLimit:
		e.Stats.Shard().Inc(stats.BansRegexLimit)
		tag = txlog.Error
	case cache.BansCollapsed:
		e.Invalidator.NoteCollapse(event.Receipt)
		e.Logger.Warn(event.String(), "hint", "look in ban.log for bans that cannot drain, or raise the size given with -s")
		tag = txlog.Error
	case cache.Emptied:
		wake.Nudge(e.Flushed)
		return
	}
	if e.Log.Enabled(tag) {
		e.Log.Write(0, tag, event.String())
	}
}

// heartbeat pings the admin server, as Varnish's manager pings its child. People
// and scripts take that exchange as the sign that an idle log is alive.
func (e *Engine) heartbeat(ctx context.Context) {
	for tick := time.Tick(e.Params.Values().PingInterval); ; { // nil for an interval of zero
		select {
		case <-tick:
			e.Ping(ctx)
		case <-ctx.Done():
			return
		}
	}
}

// Init implements registry.Runtime.
func (e *Engine) Init(name string, program *vcl.Program) error {
	var initErr error
	if err := e.guard("vcl_init", func() { initErr = e.runInit(name, program) }); err != nil {
		return err
	}
	return initErr
}

func (e *Engine) runInit(name string, program *vcl.Program) (err error) {
	// Readers of Varnish's log know whose vcl_init they see by a vcl.load just
	// before it. Where no admin sent one, the record says what led to the load.
	file := program.Sources()[0].Name
	switch {
	case e.supervisor.Running() == nil:
		e.Log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by start)", name, escape.Line(file))
	case file == InlineSource:
		e.Log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by vcl.inline)", name, escape.Line(file))
	}
	task := e.newTask()
	err = program.Init(&task.Context, backend.Env{VCL: name, Params: e.Params, Stats: e.Stats, Log: e.Log, Logger: e.Logger, Pools: &e.supervisor.pools, OnPanic: e.ReportPanic})
	task.Log.Flush()
	e.commit(task, "vcl_init")
	if err == nil {
		e.Log.Printf(0, txlog.CLI, "Loaded %q as %q", file, name)
	}
	return err
}

// Fini implements registry.Runtime.
func (e *Engine) Fini(program *vcl.Program) {
	_ = e.guard("vcl_fini", func() { // It has been reported.
		task := e.newTask()
		defer task.Log.Flush()
		program.Fini(&task.Context)
		e.commit(task, "vcl_fini")
	})
}

// commit makes the invalidations of vcl_init or vcl_fini durable. Failing the
// subroutine for that would let a broken disk keep the cache from starting.
func (e *Engine) commit(task *txn.Task, sub string) {
	if err := task.Commit(); err != nil {
		e.Logger.Error("invalidations so far apply, but may not outlast a restart", "after", sub, "error", err)
	}
}

// newTask returns a task for vcl_init or vcl_fini. Its arena is
// never reset, so what vcl_init makes may point into it.
func (e *Engine) newTask() *txn.Task {
	task := new(txn.Task)
	task.Begin(e.Env, task, nil, time.Now())
	task.Log.Start(e.Env.Log, 0)
	return task
}

// InlineSource stands in for the file name of VCL that came with vcl.inline.
const InlineSource = "<vcl.inline>"
