// Package engine runs one cache from start to stop. An [Engine] is the cache, the proxy in
// front of it, its disk store and its node in the cluster: what Varnish calls the child.
// A [Supervisor] makes a new one for each start.
//
// With a disk store, an engine can exist before it is started, to take
// invalidations. Objects come back from disk only into a started engine, after the
// -I script has ended and the cluster has caught up.
//
// An upgrade hands a running engine over to another process. See handover.go.
//
// An engine in which background work has panicked is replaced. No stop waits without a
// limit: what does not end in time is abandoned. See stop.go.
//
// Lock order: Supervisor.mu, then Engine.inUse, then the VCL registry's or the
// parameter table's lock, then Engine.configuring, then those of the cache and the counters.
package engine

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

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
	"cached/memory"
)

// Shared is the part of a daemon that outlives its engines. The daemon opens and closes
// all of it, and sets the fields before the supervisor needs them.
type Shared struct {
	Params *param.Table
	Stores []Store // as ParseStores returns them
	// Memory is the budget of the first memory store, which also pays for all that is not an
	// object. It changes only after an engine was abandoned, which may never refund its part.
	Memory atomic.Pointer[memory.Budget]
	DiskFS disk.FS
	// DiskPatience is how long a disk may take over anything.
	DiskPatience time.Duration
	// Cluster is the cluster to join, if it has URLs.
	Cluster cluster.Config
	Jail    *jail.Jail
	Server  txn.Server

	Settings  Settings
	VCLs      *registry.Registry
	Listeners []*listen.Listener
	// Certificates is nil unless some listener has TLS.
	Certificates *listen.Certificates
	// Challenges, unless nil, has the answers to an ACME authority's requests over HTTP.
	Challenges *listen.Challenges
	// Ping sends the admin command ping.
	Ping func(context.Context)
	// Flushed, unless nil, is nudged when a ban has removed most objects.
	Flushed chan<- struct{}

	Logger     *slog.Logger
	Log        *txlog.Log
	AccessLog  *accesslog.Log
	WorkDir    *shm.Dir
	Stats      *stats.Registry
	Management *stats.Group // the MGT counters
	LastPanic  atomic.Pointer[string]
}

// ReportPanic keeps the report of a recovered panic for panic.show.
func (s *Shared) ReportPanic(report string) {
	s.Logger.Error("panic", "report", report)
	s.Management.Inc(stats.MGTChildPanic)
	s.LastPanic.Store(new(fmt.Sprintf("Panic at: %s\n%s", time.Now().UTC().Format(http.TimeFormat), report)))
}

// NoteIfInert logs that a parameter was changed which has no effect.
func (s *Shared) NoteIfInert(info param.Info) {
	if info.Changed() && info.Inert() {
		s.Logger.Info("a parameter was set that has no effect", "name", info.Name)
	}
}
