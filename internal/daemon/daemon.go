// Package daemon wires the parts of cached together, owns their life cycle,
// and defines the admin commands. Several daemons can run in one process.
//
// A Daemon is what Varnish calls the manager: parameters, loaded VCLs, sockets,
// counters and the admin server. Its child, which the commands start and stop
// create and destroy, is the cache and the proxy in front of it.
//
// With a disk tier, a child can exist before it is started, to take
// invalidations. Objects come back from disk only into a started child, after the
// -I script has ended and the cluster has caught up.
//
// Open does everything that may need root, Start gives root up and begins to
// serve, and Close ends every goroutine that they started.
//
// Lock order: Daemon.lifecycle, then child.inUse, then the VCL registry's or the
// parameter table's lock, then child.configuring, then those of the cache and the counters.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/cli"
	"cached/internal/backend"
	"cached/internal/base/wake"
	"cached/internal/cluster"
	"cached/internal/disk"
	"cached/internal/jail"
	"cached/internal/listen"
	"cached/internal/observe/accesslog"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/varnish/shm"
	"cached/internal/vcl/registry"
)

// Config describes a daemon. Params, Stores and Logger are required.
type Config struct {
	Params *param.Table
	Stores []Store // as ParseStores returns them
	Logger *slog.Logger
	DiskFS disk.FS // what the disk store lives on; nil is the real file system

	Listen []listen.Spec
	TLS    listen.TLSConfig

	// Backend is shorthand for a VCL with that one backend. Of VCLFiles, the
	// last becomes active.
	Backend  string
	VCLFiles []string

	Admin   []string // addresses to listen on
	Masters []string // addresses to connect to
	Secret  string   // a file, NoSecret, or empty for a generated one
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

	// Cluster is the cluster to join, if it has URLs. The daemon names the node,
	// and connects it to the cache, the store and the log.
	Cluster cluster.Config

	Metrics         string // an address
	AccessLog       string // a path
	AccessLogFormat accesslog.Format
}

// NoSecret is the Config.Secret that turns authentication off.
const NoSecret = "none"

// A Console is a stream of admin commands that need no login.
type Console struct {
	In  io.Reader
	Out io.Writer
}

// Daemon is one instance of cached.
type Daemon struct {
	config Config
	logger *slog.Logger
	params *param.Table
	opened time.Time

	stats      *stats.Registry
	management *stats.Group
	workDir    *shm.Dir
	log        *txlog.Log
	accessLog  *accesslog.Log
	lastPanic  atomic.Pointer[string]

	vcls   *registry.Registry
	pools  backend.Pools
	server txn.Server

	certificates    *listen.Certificates
	listeners       []*listen.Listener
	adminListeners  []net.Listener
	metricsListener net.Listener
	masters         []string
	secret          *secretFile // nil without authentication
	script          io.Reader
	scriptDone      chan struct{} // closed once the script has run, or if there is none
	admin           *cli.Server
	disk            *diskTier // nil without a disk tier
	state           *state

	resources     []io.Closer // closed last to first
	cancel        context.CancelFunc
	services      sync.WaitGroup
	consoleClosed chan struct{}

	lifecycle sync.Mutex // held while the child starts or stops
	child     atomic.Pointer[child]
	draining  atomic.Pointer[child] // the one that is being stopped
	standby   *child                // the next one to start, if it has been needed already
	closed    atomic.Bool
}

// Open compiles the VCL, and opens every file and socket that the daemon needs.
// Nothing is served until Start.
func Open(ctx context.Context, config Config) (*Daemon, error) {
	d := newDaemon(config)
	for _, step := range []func(context.Context) error{
		d.openVCL, d.openJail, d.openCluster, d.openWorkDir, d.openFiles, d.openDisk, d.openState, d.openListeners, d.openAdmin, d.openMetrics,
	} {
		if err := step(ctx); err != nil {
			d.Close()
			return nil, err
		}
	}
	return d, nil
}

func newDaemon(config Config) *Daemon {
	d := &Daemon{
		config: config, logger: config.Logger, params: config.Params, opened: time.Now(),
		stats: stats.NewRegistry(), cancel: func() {}, consoleClosed: make(chan struct{}), scriptDone: make(chan struct{}),
	}
	d.server.Hostname, _ = os.Hostname() // An empty name will do.
	d.server.Identity = cmp.Or(config.Identity, d.server.Hostname)
	d.management = d.stats.AddGroup(stats.MGT, "")
	d.vcls = registry.New(registry.Config{Params: d.params, Stats: d.stats, Stores: storeNames(config.Stores)})
	return d
}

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
	d.logger.Info("gave up root", "user", j.Name)
	return nil
}

func (d *Daemon) openWorkDir(context.Context) (err error) {
	config := shm.Config{Name: d.config.WorkDir, Stats: d.stats, Logger: d.logger}
	if j := d.config.Jail; j.ChangesUser() {
		config.Owner = &shm.Owner{UID: j.UID, GID: j.GID}
	}
	if d.workDir, err = shm.Open(config); err != nil {
		return err
	}
	d.own(d.workDir)
	d.log = txlog.New(d.workDir)
	return nil
}

func (d *Daemon) openFiles(context.Context) error {
	for _, path := range d.config.PIDFiles {
		file, err := shm.LockPIDFile(path)
		if err != nil {
			return err
		}
		d.own(file)
	}
	if path := d.config.Script; path != "" {
		file, err := os.Open(path)
		if err != nil {
			return fmt.Errorf("Can't open %s: %w", path, errors.Unwrap(err)) //nolint:staticcheck // Varnish's wording
		}
		d.own(file)
		d.script = file
	}
	if path := d.config.AccessLog; path != "" {
		log, err := accesslog.Open(path, d.config.AccessLogFormat, d.config.Jail.OpenFunc(jail.Append))
		if err != nil {
			return err
		}
		d.own(log)
		d.accessLog = log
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
		d.logger.Warn("running as root, as -j asks")
	}
	if d.certificates != nil {
		if err := d.certificates.CheckCache(); err != nil { // as the user that we are now
			return err
		}
	}
	if err := d.disk.open(); err != nil {
		return err
	}
	for _, info := range d.params.All() {
		d.noteIfInert(info)
	}
	d.params.OnChange(d.applyParams)
	d.stats.OnCollect(d.collect)
	if err := d.workDir.Announce(d.publicArgs()); err != nil {
		return err
	}
	if d.script != nil {
		if err := d.admin.RunScript(ctx, d.script, d.config.Transcript); err != nil {
			return err
		}
	}
	close(d.scriptDone)
	var err error
	switch {
	case d.running():
		d.child.Load().awaitWarmth()
	case d.config.Console == nil && d.vcls.Startable() == nil:
		err = d.start()
	default:
		d.logger.Info("waiting for the command start")
		d.pauseListeners()
	}
	if err != nil {
		return err
	}
	ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	d.serveAdmin(ctx)
	d.serveMetrics(ctx)
	return nil
}

func (d *Daemon) applyParams(values *param.Values) {
	d.log.Configure(values.VSLMask, values.VSLReclen, values.Debug.SyncVSL)
	if c := d.child.Load(); c != nil {
		c.applyParams()
	}
}

// WorkDir returns the absolute path of the work directory.
func (d *Daemon) WorkDir() string { return d.workDir.Path() }

// ConsoleClosed is closed when the console has ended, after which the daemon
// should too.
func (d *Daemon) ConsoleClosed() <-chan struct{} { return d.consoleClosed }

// Reload reopens the access log and reads the certificates again. Whatever
// fails is logged, and stays as it was.
func (d *Daemon) Reload() {
	err := d.accessLog.Reopen()
	if d.certificates != nil {
		err = errors.Join(err, d.certificates.Reload())
	}
	if err != nil {
		d.logger.Error("reload failed", "error", err)
	} else {
		d.logger.Info("reloaded")
	}
}

// Close lets requests under way finish, for up to shutdown_timeout, allows as long
// again for writing objects to disk, and then releases everything.
func (d *Daemon) Close() {
	timeout := d.params.Values().ShutdownTimeout
	if wake.Closed(d.consoleClosed) {
		timeout = min(timeout, stopTimeout)
	}
	d.closed.Store(true)
	_ = d.stop(timeout) // It fails only if there is nothing to stop.
	d.dropStandby()

	d.cancel()
	d.services.Wait()
	for _, resource := range slices.Backward(d.resources) {
		if err := resource.Close(); err != nil && !errors.Is(err, net.ErrClosed) {
			d.logger.Warn("cleaning up", "error", err)
		}
	}
	d.resources = nil
}
