// Package shm writes the files through which Varnish's tools watch a daemon:
// varnishstat, varnishlog, varnishncsa, varnishtest and "varnishadm -n" map them
// from the work directory and never talk to the daemon itself.
//
//	_.pid          locked while a daemon uses the directory
//	_.vsm_mgt/     while the daemon runs: its arguments and the MGT counters
//	_.vsm_child/   while the cache is started: the other counters and the log
//
// Each of the two areas holds one file per segment, and an index that lists
// them. The layout is that of Varnish on a 64-bit machine. Varnish calls it private,
// and has changed that of the log twice since 7.1, so no other package knows any of it.
//
// Readers only read, so a slow or dead one cannot hold up the daemon. They also
// abort on anything unexpected, so a segment is complete before the index names
// it, and whatever changes afterwards is stored atomically.
//
// Mappings belong to their area, and are touched only under a lock.
// Lock order: Dir.mu, then the registry's reading lock or a lane's, then ring.mu.
package shm

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"cached/internal/base/panics"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

const (
	pidName   = "_.pid"
	mgtName   = "_.vsm_mgt"
	childName = "_.vsm_child"

	// publishInterval is how stale a counter in shared memory can be.
	publishInterval = 50 * time.Millisecond
)

// Config describes a daemon's work directory.
type Config struct {
	// Name is the value of -n: an absolute path, an instance name, or empty for
	// the default instance.
	Name string
	// LogFormat is what the tools that read the log expect. Nil is that of Varnish 7.1.
	LogFormat *txlog.Format
	// Owner is who the daemon will become when it gives up root, if it does.
	Owner  *Owner
	Stats  *stats.Registry
	Logger *slog.Logger // for failures in the background; may be nil
	// OnPanic hears of a panic in the background, which costs one round of the counters.
	OnPanic panics.Reporter
}

// A Dir is a work directory in use. It is the sink of the daemon's transaction
// log, and safe for concurrent use.
//
// Announce, Start, Stop, Publish and Close wait for the registry's collectors,
// and so must not be called under a lock that a collector takes.
type Dir struct {
	path     string
	root     *os.Root            // nil if it was inherited, and is out of reach
	areaDirs map[string]*os.Root // by name, as they were at Open
	pid      *PIDFile
	owner    *Owner
	stats    *stats.Registry
	logger   *slog.Logger
	onPanic  panics.Reporter
	ring     ring
	backlog  backlog

	stopCollecting func()
	quit           chan struct{}
	announced      sync.Once
	publisher      sync.WaitGroup

	mu      sync.Mutex
	mgt     *counterArea // nil until Announce
	child   *counterArea // nil while stopped
	failing bool         // the latest background failure has been logged
	closed  bool
}

// Open finds or creates the work directory, locks it against other daemons, and
// removes what a dead one left behind. Call it before giving up root: nothing
// that follows needs to write to the work directory itself.
func Open(c Config) (*Dir, error) {
	path, err := systemPlaces().create(c.Name)
	if err != nil {
		return nil, fmt.Errorf("Cannot create working directory (%s): %w", path, err) //nolint:staticcheck // Varnish's wording
	}
	d := newDir(path, c)
	d.pid, err = LockPIDFile(filepath.Join(path, pidName))
	if err != nil {
		return nil, err
	}
	if err := d.prepare(); err != nil {
		return nil, errors.Join(d.describe(err), d.pid.Close())
	}
	d.collect()
	return d, nil
}

func newDir(path string, c Config) *Dir {
	d := &Dir{
		path:     path,
		areaDirs: make(map[string]*os.Root),
		owner:    effectiveOwner(c.Owner),
		stats:    c.Stats,
		logger:   cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
		onPanic:  c.OnPanic,
		quit:     make(chan struct{}),
	}
	d.ring.format = cmp.Or(c.LogFormat, txlog.Format71())
	d.backlog.ring = &d.ring
	return d
}

func (d *Dir) collect() { d.stopCollecting = d.stats.OnCollect(func() { d.ring.report(d.stats) }) }

// prepare replaces both areas by empty directories, which readers ignore until
// they have an index.
func (d *Dir) prepare() (err error) {
	d.root, err = os.OpenRoot(d.path)
	if err != nil {
		return err
	}
	for _, name := range []string{mgtName, childName} {
		if err = d.root.RemoveAll(name); err == nil {
			err = makeAreaDir(d.root, name, d.owner)
		}
		if err == nil {
			d.areaDirs[name], err = d.root.OpenRoot(name)
		}
		if err != nil {
			return errors.Join(err, d.closeRoots())
		}
	}
	return nil
}

func (d *Dir) closeRoots() error {
	for _, dir := range d.areaDirs {
		if dir != nil {
			_ = dir.Close() // Nothing is written through a directory.
		}
	}
	if d.root == nil {
		return nil
	}
	return d.root.Close()
}

func (d *Dir) describe(err error) error {
	return fmt.Errorf("shared memory in %s: %w", d.path, err)
}

// Path returns the absolute path of the work directory.
func (d *Dir) Path() string { return d.path }

// Announce makes the daemon visible to tools, with all its arguments at once,
// and from then on keeps its counters up to date. Call it once, and again after Yield.
func (d *Dir) Announce(args Args) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed || d.mgt != nil {
		return d.describe(errors.New("already announced or closed"))
	}
	mgt, err := d.build(mgtName, args.write, stats.MGT)
	if err != nil {
		return err
	}
	d.mgt = mgt
	d.announced.Do(func() { d.publisher.Go(d.keepPublishing) })
	return nil
}

// Start shows the cache as running, with an empty log of logSize bytes.
func (d *Dir) Start(logSize int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed || d.child != nil {
		return d.describe(errors.New("already started or closed"))
	}
	if logSize < minLogSize {
		return fmt.Errorf("a log of %d bytes is too small: the minimum is %d", logSize, minLogSize)
	}
	addLog := func(a *area) error {
		log, err := a.add("Log", "Log", logSize, d.ring.layOut)
		if err == nil {
			d.ring.attach(log.data)
		}
		return err
	}
	var err error
	d.child, err = d.build(childName, addLog, slices.DeleteFunc(stats.Kinds(), func(k stats.Kind) bool { return k == stats.MGT })...)
	return err
}

// build makes an area with the segments that fill adds and the counters of the
// given kinds, and shows it to readers only when all are there.
func (d *Dir) build(name string, fill func(*area) error, kinds ...stats.Kind) (*counterArea, error) {
	a, err := d.newArea(name)
	if err != nil {
		return nil, d.describe(err)
	}
	counters, err := newCounterArea(a, kinds)
	if err == nil {
		err = fill(a)
	}
	if err == nil {
		err = publish(d.stats, counters)
	}
	if err != nil {
		if name == childName {
			d.ring.detach()
		}
		a.release()
		d.removeArea(name)
		return nil, d.describe(err)
	}
	return counters, nil
}

// Stop shows the cache as stopped, and discards the log from now on. With
// keepFiles, its last counters and records stay readable until the next Start,
// which varnishtest relies on.
func (d *Dir) Stop(keepFiles bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stop(keepFiles)
}

func (d *Dir) stop(keepFiles bool) {
	if d.child == nil {
		return
	}
	d.backlog.flush()
	d.ring.detach()
	d.publish()
	d.child.release()
	d.child = nil
	if !keepFiles {
		d.removeArea(childName)
	}
}

// Append implements [txlog.Sink].
func (d *Dir) Append(b txlog.Batch) { d.backlog.append(b) }

// Publish brings the counters up to date now, without waiting for the next round.
func (d *Dir) Publish() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.publish()
}

func (d *Dir) publish() {
	d.backlog.flush()
	err := publish(d.stats, d.mgt, d.child)
	if err != nil && !d.failing {
		d.logger.Error("cannot publish counters; will keep trying", "error", d.describe(err))
	}
	d.failing = err != nil
}

func (d *Dir) keepPublishing() {
	ticker := time.NewTicker(publishInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			_ = d.onPanic.Run("publishing the counters", d.Publish) // It has been reported.
		case <-d.quit:
			return
		}
	}
}

// Close removes the daemon's files and unlocks the directory. Later calls do nothing.
func (d *Dir) Close() error {
	if first := d.end(); !first {
		return nil
	}
	d.removeArea(childName)
	d.removeArea(mgtName)
	return errors.Join(d.closeRoots(), d.pid.Close())
}

// end stops the writing for good, and reports whether this call was the one that did.
func (d *Dir) end() bool {
	defer d.publisher.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return false
	}
	d.closed = true
	close(d.quit)
	d.stop(true)
	d.stopCollecting()
	d.releaseMgt()
	return true
}

func (d *Dir) releaseMgt() {
	if d.mgt != nil {
		d.mgt.release()
		d.mgt = nil
	}
}
