// Package registry keeps a daemon's loaded VCLs: their names and labels, which
// one is active, and when each is initialised, warmed, cooled and finished.
//
// A VCL is compiled when it is loaded, and initialised only while the cache is
// started. It is warm (its backends probed and counted) or cold. The active
// VCL and any that a label points to are always warm, and one that uses a label
// does not cool by itself.
// A VCL that is to go cold or away waits for its last transaction to end.
//
// Transactions never take a lock. They read an immutable routing table, and
// count themselves in one of several counters per VCL (see hold.go). Everything
// else but compiling and waiting for probes happens under Registry.mu, vcl_init
// and vcl_fini included.
//
// Errors are worded, and carry a status, for the admin protocol.
package registry

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/cli"
	"cached/internal/base/panics"
	"cached/internal/observe/stats"
	"cached/internal/param"
	"cached/internal/vcl"
	"cached/internal/wire/endpoint"
	"cached/memory"
	"cached/proto"
	"cached/vmod"
)

// Config is what a registry needs of its daemon.
type Config struct {
	Params *param.Table
	Stats  *stats.Registry
	Stores []string // the names that VCL may use after "storage."
	// Modules makes each module that VCL can import, by name.
	Modules map[string]func() *vmod.Module
	// Memory, unless nil, returns the budget that pays for the VCLs.
	Memory  func() *memory.Budget
	OnPanic panics.Reporter
	// Resolver looks up host names. Nil means the system's.
	Resolver endpoint.Resolver
	// Open, unless nil, is how a reload opens files if the daemon may no longer read them all.
	Open func(name string) (*os.File, error)
}

// Registry is the set of loaded VCLs and labels. It is safe for concurrent use.
type Registry struct {
	config Config
	routes atomic.Pointer[routes]

	deploying sync.Mutex // held for a whole deploy, reload or rollback, and before mu

	mu      sync.Mutex
	entries []*entry // in the order of loading
	active  *entry
	// previous is the one that was active before, unless that switch was a rollback.
	previous *entry
	// stemUses counts the names that deploys have made from lastStem.
	lastStem string
	stemUses int
	charged  memory.Reservation
	runtime  Runtime     // nil while the cache is stopped
	timer    *time.Timer // calls reconcile when it next has something to do
}

// A state is what the operator asked of a VCL's temperature.
type state string

const (
	stateAuto  state = "auto" // warm until it has been unused for vcl_cooldown
	stateCold  state = "cold"
	stateWarm  state = "warm"
	stateLabel state = "label"
)

// An entry is a VCL or a label.
type entry struct {
	name  string
	state state
	// uses is the VCL that a label points to, or the labels that a VCL returns to.
	uses []*entry

	program   *vcl.Program // nil for a label
	size      int64        // the program's estimated memory
	sent      bool         // its texts came with vcl.deploy, or it is a reload of one whose did
	path      []string     // where its includes were sought
	holds     []hold
	wantWarm  bool
	isWarm    bool      // the program has been told to warm up
	idleSince time.Time // when the cooldown began; zero if it is not running
	discarded bool      // waits for its transactions to end
	replaced  bool      // a deploy has loaded or replaced it, so a later one may discard it
}

func (e *entry) isLabel() bool { return e.state == stateLabel }

// target returns the VCL that runs when e is used.
func (e *entry) target() *entry {
	if e.isLabel() {
		return e.uses[0]
	}
	return e
}

// New returns an empty registry for a stopped cache.
func New(config Config) *Registry {
	if config.Memory == nil {
		config.Memory = func() *memory.Budget { return memory.New(0) }
	}
	r := &Registry{config: config}
	r.routes.Store(new(routes))
	return r
}

func badArgument(format string, args ...any) error {
	return cli.Errorf(proto.StatusBadArgument, format, args...)
}

func cannot(format string, args ...any) error {
	return cli.Errorf(proto.StatusCannot, format, args...)
}

// maxNameLength bounds names, which end up in log records and counter names.
const maxNameLength = 1024

func checkName(name string) error {
	if len(name) > maxNameLength {
		return badArgument("VCL name longer than %d bytes", maxNameLength)
	}
	if name == "" {
		return badArgument("Illegal character in VCL name (0x00)")
	}
	for i, c := range []byte(name) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z':
		case i > 0 && ('0' <= c && c <= '9' || c == '_' || c == '-'):
		case ' ' < c && c < 0x7f:
			return badArgument("Illegal character in VCL name ('%c')", c)
		default:
			return badArgument("Illegal character in VCL name (0x%02x)", c)
		}
	}
	return nil
}

func parseState(text string) (state, error) {
	switch s := state(text); s {
	case stateAuto, stateCold, stateWarm:
		return s, nil
	default:
		return "", badArgument("State must be one of auto, cold or warm.")
	}
}

// named returns the entry with that name, or nil.
func (r *Registry) named(name string) *entry {
	i := slices.IndexFunc(r.entries, func(e *entry) bool { return e.name == name && !e.discarded })
	if i < 0 {
		return nil
	}
	return r.entries[i]
}

// find is named for a name that an operator typed.
func (r *Registry) find(name string) (*entry, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	if e := r.named(name); e != nil {
		return e, nil
	}
	return nil, badArgument("No VCL named %s known\n", name)
}

// users returns the entries that depend on e.
func (r *Registry) users(e *entry) []*entry {
	var users []*entry
	for _, other := range r.entries {
		if slices.Contains(other.uses, e) {
			users = append(users, other)
		}
	}
	return users
}

func (r *Registry) totalSize() (total int64) {
	for _, e := range r.entries {
		total += e.size
	}
	return total
}

// checkRoom refuses a VCL that does not fit beside those that are loaded.
func (r *Registry) checkRoom(e *entry) error {
	share, used := r.config.Memory().Share(memory.VCLs), r.totalSize()
	if used+e.size <= share {
		return nil
	}
	return cannot("No room for the VCL: it takes about %d KiB, the loaded ones take %d KiB, and -s allows them %d KiB.\n"+
		"Discard old VCLs, or give -s more memory.", e.size>>10, used>>10, share>>10)
}

// charge brings the VCLs' memory up to date in the budget, which may be a new one.
func (r *Registry) charge() {
	r.charged.Release()
	r.charged = r.config.Memory().Reservation(memory.VCLs)
	r.charged.Set(r.totalSize())
}
