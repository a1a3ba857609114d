// Package handover is the talk between a daemon and the process that takes over from it in an
// upgrade. It starts that process, and carries the messages; package daemon acts on them.
//
//	old                                   new
//	the files, Offer        ──────────→   compiles the VCLs, opens what it needs
//	                        ←──────────   Prepared
//	closes the disk store, leaves the cluster, holds invalidations
//	Legacy, the bans        ──────────→   opens the store, joins, runs vcl_init
//	                        ←──────────   Serving
//	connections, objects    ──────────→   has the old apply each invalidation too
//	                        ←──────────   Done
//	late connections and invalidations →
//
// The old process serves until Serving, and can take everything back until Done. The new
// one may send Failed in place of any step.
//
// The two may be of any releases. So messages are in package gob's encoding, and fields
// are only ever added to them. The objects and bans go over a socket of their own,
// in a format that has a version.
package handover

import (
	"time"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/fdpass"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/jail"
	"cached/internal/listen"
	"cached/internal/param"
	"cached/internal/vcl/registry"
)

const (
	// Variable is set for a process that is to take over.
	Variable = "CACHED_UPGRADE"
	// Descriptor is where that finds its Channel.
	Descriptor = 3

	// patience is how long a message may wait to be taken.
	patience = 10 * time.Second
)

// Channel joins the two processes.
type Channel = fdpass.Channel[Message]

// Message has one of its fields set.
type Message struct {
	// From the old process.
	File    string // the name of the file that comes with it
	Offer   *Offer
	Legacy  *engine.Legacy     // comes with the socket for the objects
	Client  *listen.Connection // comes with its socket
	Admin   *cli.Session       // comes with its socket
	Request *Request

	// From the new.
	Prepared *Prepared
	Serving  bool
	Done     *Done
	Failed   string
	Reply    *Reply
	// Hurry says that the daemon is stopping.
	Hurry bool
}

// Offer is what the new process needs to get ready, beside its command line and the files.
type Offer struct {
	// Format is the old process's [cache.TransferFormat].
	Format int
	// Program is where the next upgrade finds the program.
	Program string
	// StandIn is the process that the service manager watches, or zero if that follows the daemon.
	StandIn int

	Params []param.Change
	VCLs   registry.State
	// Watched is the files as --watch-vcl has last acted on them, or nil.
	Watched *registry.Snapshot

	Jail    *jail.State
	Sockets []listen.Socket
	// Certificates is nil without TLS.
	Certificates *listen.Keyring
	// These were worked out by a process that may have had more rights.
	WorkDir, ACMEDir string
	PIDFiles         []string
	ClusterFiles     map[string][]byte
}

// Prepared says that the new process needs only what the old has to let go of first.
type Prepared struct {
	Version string
	// Cold says that it cannot read the Format, and takes no objects.
	Cold bool
}

// Done says that the old process may not take anything back.
type Done struct {
	Objects int64
	// Problem is why objects were left behind, or empty.
	Problem string
}

// Request is an invalidation that has reached the old process.
type Request struct {
	ID  uint64
	Who string
	Op  invalidate.Op
}

// Reply follows the commit of a Request.
type Reply struct {
	ID    uint64
	Count cache.Count
	Error string
	// Uncounted says that the error concerns only the count.
	Uncounted bool
}
