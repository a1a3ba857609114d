// Package daemon opens and closes the resources of one instance of cached: its work
// directory, files, sockets and secret. It hands them to package engine, which runs the
// cache, and to package admin, which takes commands. Several daemons can run in one process.
//
// Open does everything that may need root, Start gives root up and begins to
// serve, and Close ends every goroutine that they started. One goroutine calls those three.
// In an upgrade, it calls Upgrade and Linger in the old process, and Succeed in the new.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/cli"
	"cached/internal/base/panics"
	"cached/internal/base/wake"
	"cached/internal/base/watchdog"
	"cached/internal/cluster"
	"cached/internal/disk"
	"cached/internal/engine"
	"cached/internal/handover"
	"cached/internal/jail"
	"cached/internal/listen"
	"cached/internal/observe/accesslog"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/varnish/shm"
	"cached/internal/vcl/registry"
	"cached/internal/wire/endpoint"
	"cached/vmod"
)

// Config describes a daemon. Params, Stores and Logger are required.
type Config struct {
	Params *param.Table
	Stores []engine.Store // as engine.ParseStores returns them
	Logger *slog.Logger
	DiskFS disk.FS // what the disk store lives on; nil is the real file system
	// DiskPatience is how long a disk may take over anything. Zero is [disk.DefaultPatience].
	DiskPatience time.Duration
	// Flushed, unless nil, is nudged when a ban has removed most objects.
	Flushed chan struct{}

	Listen []listen.Spec
	TLS    listen.TLSConfig
	// TLSFile names a file that declares more listeners and certificates.
	TLSFile string

	// Backend is shorthand for a VCL with that one backend. Of VCLFiles, the
	// last becomes active.
	Backend  string
	VCLFiles []string
	// WatchVCL reloads the active VCL when its files change.
	WatchVCL bool
	// Modules is what VCL can import, as modules.With returns it.
	Modules map[string]func() *vmod.Module
	// Resolver looks up the names in VCL. Nil is the system's.
	Resolver endpoint.Resolver

	Admin   []string // addresses to listen on, each perhaps with ",tls"
	Masters []string // addresses to connect to
	Secret  string   // a file, "none", or empty for a generated one
	// Credentials admit to the admin port too, and to the API.
	Credentials []Credential
	// API has the addresses of the HTTP API, each perhaps with ",https" or ",plaintext".
	API []string
	// Script names a file of commands to run first. They and their replies are
	// written to Transcript.
	Script     string
	Transcript io.Writer
	// Console, if set, takes commands too, and the cache waits for start.
	Console *Console

	WorkDir  string
	Identity string
	PIDFiles []string
	Jail     *jail.Jail // applies to the whole process
	Process  Process

	// Cluster is the cluster to join, if it has URLs. The daemon names the node,
	// and connects it to the cache, the store and the log.
	Cluster cluster.Config

	Metrics          string // an address
	AccessLog        string // a path
	AccessLogFormat  accesslog.Format
	AccessLogProxies accesslog.Proxies
}

// closeTimeout is how long Close waits for the commands under way, and for each file.
const closeTimeout = 6 * time.Second

// noSecret is the Config.Secret that turns authentication off.
const noSecret = "none"

// A Console is a stream of admin commands that need no login.
type Console struct {
	In  io.Reader
	Out io.Writer
}

// Daemon is one instance of cached.
type Daemon struct {
	shared  engine.Shared
	engines *engine.Supervisor
	config  Config

	sockets     listen.Table
	masters     []string
	secret      *secretFile // nil without authentication
	credentials []cli.Credential
	pidFiles    []*shm.PIDFile
	script      io.Reader
	admin       *cli.Server

	created   time.Time
	watched   atomic.Pointer[registry.Snapshot]         // what the watch has last acted on
	vclFiles  map[string]func(string) (*os.File, error) // the jail, for each file that it opens for a reload
	reloads   chan struct{}                             // nudged by Reload
	reloading sync.Mutex                                // keeps a signal and the watch from both loading one change

	upgradeRequests chan UpgradeRequest
	// These are nil unless the daemon has taken over from another process, or been taken over.
	predecessor *handover.Predecessor
	successor   *handover.Successor

	resources []io.Closer     // closed last to first
	life      context.Context // of the services
	cancel    context.CancelFunc
	services  sync.WaitGroup
	// Of the services, inflow counts those that bring connections and commands. After an upgrade,
	// endInflow has them end by themselves.
	inflow        sync.WaitGroup
	inflowing     context.Context
	endInflow     context.CancelFunc
	consoleClosed chan struct{}
}

// Open compiles the VCL, and opens every file and socket that the daemon needs.
// Nothing is served until Start.
func Open(ctx context.Context, config Config) (*Daemon, error) {
	d := newDaemon(config)
	for _, step := range []func(context.Context) error{
		d.readTLSFile, d.openVCL, d.openJail, d.keepVCLReadable, d.openCluster, d.openWorkDir, d.openFiles, d.openAccessLog, d.openStores, d.openSockets,
		func(context.Context) error { return d.openAdmin((*secretFile).generate) },
		func(context.Context) error { return d.checkCredentials() },
	} {
		if err := step(ctx); err != nil {
			d.Close()
			return nil, err
		}
	}
	return d, nil
}

func newDaemon(config Config) *Daemon {
	d := &Daemon{config: config, upgradeRequests: make(chan UpgradeRequest), consoleClosed: make(chan struct{}), shared: engine.Shared{
		Params: config.Params, Stores: config.Stores, DiskFS: cmp.Or[disk.FS](config.DiskFS, disk.OS{}), Cluster: config.Cluster, Jail: config.Jail,
		Flushed: config.Flushed, Logger: config.Logger, Stats: stats.NewRegistry(), DiskPatience: cmp.Or(config.DiskPatience, disk.DefaultPatience),
	}}
	d.created, d.reloads = time.Now(), make(chan struct{}, 1)
	d.life, d.cancel = context.WithCancel(context.Background())
	d.inflowing, d.endInflow = context.WithCancel(d.life)
	s := &d.shared
	s.Server.Hostname, _ = os.Hostname() // An empty name will do.
	s.Server.Identity = cmp.Or(config.Identity, s.Server.Hostname)
	s.Memory.Store(engine.NewBudget(config.Stores))
	s.Management = s.Stats.AddGroup(stats.MGT, "")
	s.VCLs = registry.New(registry.Config{
		Params: s.Params, Stats: s.Stats, Stores: storeNames(config.Stores), Modules: config.Modules, Memory: s.Memory.Load, OnPanic: s.ReportPanic,
		Resolver: config.Resolver, Open: d.openVCLFile,
	})
	d.engines = engine.NewSupervisor(s)
	return d
}

// keepRunning runs a service that Close waits for. If that returns or panics before ctx
// has ended, it is run again after a pause.
func (d *Daemon) keepRunning(ctx context.Context, what string, service func()) {
	d.services.Go(func() { d.persist(ctx, what, service) })
}

// keepInflow is keepRunning for a service that brings connections.
func (d *Daemon) keepInflow(what string, service func()) {
	d.inflow.Go(func() { d.persist(d.inflowing, what, service) })
}

func (d *Daemon) persist(ctx context.Context, what string, service func()) {
	for ctx.Err() == nil {
		_ = panics.Reporter(d.shared.ReportPanic).Run(what, service) // It has been reported.
		wake.Sleep(ctx, time.Second)
	}
}

// openCluster checks the settings, and reads the files that may need root.
func (d *Daemon) openCluster(context.Context) error {
	if !d.shared.Clustered() {
		return nil
	}
	config := &d.shared.Cluster
	config.Node, config.Logger = d.shared.Server.Identity, d.config.Logger
	if err := config.Load(); err != nil {
		return fmt.Errorf("--cluster: %w", err)
	}
	return nil
}

func (d *Daemon) openStores(context.Context) error { return d.engines.Open() }

func (d *Daemon) own(resource io.Closer) { d.resources = append(d.resources, resource) }

func (d *Daemon) openJail(context.Context) error {
	d.own(d.config.Jail)
	return d.config.Jail.Prepare()
}

func (d *Daemon) enterJail() error {
	j := d.config.Jail
	if !j.ChangesUser() {
		return nil
	}
	if err := j.Enter(); err != nil {
		return err
	}
	d.config.Logger.Info("gave up root", "user", j.Name)
	return nil
}

func (d *Daemon) openWorkDir(context.Context) error {
	dir, err := shm.Open(d.workDirConfig())
	if err == nil {
		d.useWorkDir(dir)
	}
	return err
}

func (d *Daemon) workDirConfig() shm.Config {
	config := shm.Config{
		Name: d.config.WorkDir, LogFormat: d.config.Params.Values().Profile.Log,
		Stats: d.shared.Stats, Logger: d.config.Logger, OnPanic: d.shared.ReportPanic,
	}
	if j := d.config.Jail; j.ChangesUser() {
		config.Owner = &shm.Owner{UID: j.UID, GID: j.GID}
	}
	return config
}

func (d *Daemon) useWorkDir(dir *shm.Dir) {
	d.own(dir)
	d.shared.WorkDir, d.shared.Log = dir, txlog.New(dir)
}

func (d *Daemon) ownPIDFile(file *shm.PIDFile) {
	d.own(file)
	d.pidFiles = append(d.pidFiles, file)
}

func (d *Daemon) openFiles(context.Context) error {
	for _, path := range d.config.PIDFiles {
		file, err := shm.LockPIDFile(path)
		if err != nil {
			return err
		}
		d.ownPIDFile(file)
	}
	if path := d.config.Script; path != "" {
		file, err := os.Open(path)
		if err != nil {
			return fmt.Errorf("Can't open %s: %w", path, errors.Unwrap(err)) //nolint:staticcheck // Varnish's wording
		}
		d.own(file)
		d.script = file
	}
	return nil
}

func (d *Daemon) openAccessLog(context.Context) error {
	if path := d.config.AccessLog; path != "" {
		log, err := accesslog.Open(path, d.config.AccessLogFormat, d.config.Jail.OpenFunc(jail.Append), d.shared.ReportPanic)
		if err != nil {
			return err
		}
		log.Proxies = d.config.AccessLogProxies
		d.own(log)
		d.shared.AccessLog = log
	}
	return nil
}

// Start gives up root, runs the script, starts the cache if it has a VCL and no
// console, and begins to answer on the admin port. Ending ctx abandons a script;
// only Close ends the daemon.
func (d *Daemon) Start(ctx context.Context) error {
	if err := d.enterJail(); err != nil {
		return err
	}
	if os.Geteuid() == 0 && d.config.Console == nil {
		d.config.Logger.Warn("running as root, as -j asks")
	}
	if d.shared.Certificates != nil {
		if err := d.shared.Certificates.CheckCache(); err != nil { // as the user that we are now
			return err
		}
	}
	if err := d.engines.Prepare(); err != nil {
		return err
	}
	for _, info := range d.config.Params.All() {
		d.shared.NoteIfInert(info)
	}
	if err := d.shared.WorkDir.Announce(d.publicArgs()); err != nil {
		return err
	}
	if d.script != nil {
		if err := d.admin.RunScript(ctx, d.script, d.config.Transcript); err != nil {
			return err
		}
	}
	if c := d.shared.Certificates; c != nil && c.IsEmpty() {
		d.config.Logger.Warn("the https listeners have no certificate: give --tls-cert or --acme, or run tls.cert.load and tls.cert.commit")
	}
	if err := d.engines.Boot(d.config.Console == nil); err != nil {
		return err
	}
	d.serveMetrics()
	d.serveAPI()
	d.serveAdmin()
	d.serveReloads(d.life)
	return nil
}

// Ready says why the daemon should get no traffic, or returns nil.
func (d *Daemon) Ready() (err error) {
	defer func() {
		err = cmp.Or(panics.Reporter(d.shared.ReportPanic).Recovered("the readiness check", recover()), err)
	}()
	return d.engines.Ready()
}

// WorkDir returns the absolute path of the work directory.
func (d *Daemon) WorkDir() string { return d.shared.WorkDir.Path() }

// ConsoleClosed is closed when the console has ended, after which the daemon
// should too.
func (d *Daemon) ConsoleClosed() <-chan struct{} { return d.consoleClosed }

// Retire makes Ready fail from now on, and returns how long to serve on before Close, so
// that load balancers can turn away first.
func (d *Daemon) Retire() time.Duration {
	d.engines.Retire()
	delay := d.config.Params.Values().ShutdownDelay
	if delay <= 0 || d.engines.Running() == nil {
		return 0
	}
	d.config.Logger.Info("no longer ready, and serving on until the stop", "shutdown_delay", delay)
	return delay
}

// Close lets requests under way finish, for up to shutdown_timeout, allows as long
// again for writing objects to disk, and then releases everything.
func (d *Daemon) Close() {
	timeout := d.config.Params.Values().ShutdownTimeout
	// After a crash the ports are closed, and the service manager waits for this process.
	if wake.Closed(d.consoleClosed) || d.successor != nil && d.successor.Crashed() {
		timeout = min(timeout, engine.StopTimeout)
	}
	if d.predecessor != nil {
		d.predecessor.Hurry()
	}
	err := d.engines.Close(timeout)
	d.cancel()
	if d.predecessor != nil {
		d.predecessor.Close()
	}
	bounded := func(work func() error) {
		timed := watchdog.Watchdog{Limit: closeTimeout, OnPanic: d.shared.ReportPanic}
		err = errors.Join(err, timed.Run("closing the daemon", work))
	}
	bounded(func() error {
		d.inflow.Wait()
		d.services.Wait()
		return nil
	})
	if d.successor != nil {
		d.successor.Close()
	}
	for _, resource := range slices.Backward(d.resources) {
		bounded(resource.Close)
	}
	if err != nil {
		d.config.Logger.Warn("cleaning up", "error", err)
	}
	d.resources = nil
}
