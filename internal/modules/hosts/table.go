// Package hosts turns names that turn up at run time into backends, for the modules
// dynamic and reqwest. It uses only package vmod.
//
// A Table has a director for each name, and a backend for each address. One goroutine
// starts the lookups while the VCL is warm, so that only the first request for a name waits.
// Visitors may have a say in the names. So there is a limit to their number, to their memory
// and to the lookups under way, and a Foreign name can displace only another such.
//
// Table.mu guards every change, and comes before Table.index. Finding a known name takes
// only the latter, for reading, and choosing among its addresses no lock.
package hosts

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cached/vmod"
)

// The limits of one table. Foreign names may have half of the names and of the lookups.
const (
	MaxNames   = 1024
	maxLookups = 32
	// MaxMembers is how many addresses of a name, or targets of a service, are used.
	MaxMembers = 64
	// nameSize is what a name takes with its entry in backend.list, apart from its backends.
	nameSize = 2 << 10
)

// Config says how a table finds addresses, and what it makes of them.
type Config struct {
	// Origin is the pattern for the backends. Its Name begins the names of all of them.
	Origin vmod.Origin
	// Authority is for Origin.Via. If neither it nor a key's is set, it is the Host header.
	Authority vmod.Str
	// PerHost keeps names that have the same address from sharing a backend.
	PerHost   bool
	Whitelist vmod.AddressList // may be nil

	// LookUp answers for a key, and says how long the answer holds.
	LookUp func(context.Context, Key) (Answer, error)
	// After a failed lookup, the wait starts at FirstRetry and doubles up to RetryAfter.
	FirstRetry, RetryAfter time.Duration
	// UsageTimeout is how long an unused name is kept.
	UsageTimeout       time.Duration
	FirstLookupTimeout time.Duration
	// Keep is for how many lookups the backend of an address that has gone is kept.
	Keep int
}

// Key identifies a name in a table.
type Key struct {
	Host      string // in lower case
	Port      string // a number, or the name of a service; empty for an SRV name
	Authority vmod.Str
	// Foreign says that someone other than the operator has chosen the host.
	Foreign bool
	// Service says that Host has SRV records.
	Service bool
}

// Table holds the names of one director.
type Table struct {
	Config
	// Debug has each choice logged.
	Debug atomic.Bool

	backends vmod.Backends
	account  vmod.Account
	wake     chan struct{}

	index sync.RWMutex
	names map[Key]*name // changed under both locks

	mu      sync.Mutex
	servers map[string]*server // by the backend's name
	foreign int                // names
	lookups map[bool]int       // under way, by Key.Foreign
}

// New returns an empty table that lasts as long as the VCL.
func New(vcl vmod.VCL, config Config) *Table {
	t := &Table{
		Config: config, backends: vcl.Backends(), account: vcl.NewAccount(), wake: make(chan struct{}, 1),
		names: make(map[Key]*name), servers: make(map[string]*server), lookups: make(map[bool]int),
	}
	vcl.Attach(vmod.Hooks{Run: t.run})
	return t
}

// Get returns the director for a key, and waits for nothing. One from vcl_init is kept
// for good. Any other may be dropped, but stays usable: it then asks the table again.
func (t *Table) Get(ctx vmod.Context, key Key) (vmod.Director, error) {
	n, err := t.get(ctx, key)
	if err != nil {
		return nil, err
	}
	return n.handle, nil
}

func (t *Table) get(ctx vmod.Context, key Key) (*name, error) {
	t.index.RLock()
	n := t.names[key]
	t.index.RUnlock()
	pin := ctx.Loading() != nil
	switch {
	case ctx.DryRun() && n == nil:
		n, err := t.newName(key)
		if err == nil {
			n.dropped.Store(true)
		}
		return n, err
	case n == nil || pin:
		t.mu.Lock()
		defer t.mu.Unlock()
		return t.add(key, pin)
	case !ctx.DryRun():
		n.touch()
	}
	return n, nil
}

func (t *Table) newName(key Key) (*name, error) {
	if !isHost(key.Host) {
		return nil, fmt.Errorf("%.80q is neither a host's name nor an address", key.Host)
	}
	if key.Authority.Text != "" && !isHost(strings.ToLower(key.Authority.Text)) {
		return nil, fmt.Errorf("%.80q cannot be an authority", key.Authority.Text)
	}
	key.Host, key.Port, key.Authority.Text = strings.Clone(key.Host), strings.Clone(key.Port), strings.Clone(key.Authority.Text)
	n := &name{Key: key, table: t, ready: make(chan struct{}), label: key.Host}
	if !key.Service {
		var err error
		n.port, err = ParsePort(key.Port)
		if err != nil {
			return nil, err
		}
		n.label += ":" + key.Port
	}
	if key.Authority.IsSet {
		n.label += "/" + key.Authority.Text
	}
	if key.Foreign {
		n.label += ",foreign"
	}
	n.label, n.handle = t.Origin.Name+"("+n.label+")", n
	n.found.Store(&finding{changed: time.Now()})
	return n, nil
}

// ParsePort reads a number, or the name of a service.
func ParsePort(text string) (uint16, error) {
	const longest = 32
	if len(text) <= longest {
		if port, err := (&net.Resolver{PreferGo: true}).LookupPort(context.Background(), "tcp", text); err == nil && port != 0 {
			return uint16(port), nil
		}
	}
	return 0, fmt.Errorf("%.*q is no port", longest, text)
}

var errFull = errors.New("there is no room for another name")

// add returns the name for a key, which it makes if need be. The caller holds t.mu.
func (t *Table) add(key Key, pin bool) (*name, error) {
	n := t.names[key]
	if n == nil {
		var err error
		n, err = t.newName(key)
		if err != nil {
			return nil, err
		}
		for len(t.names) >= MaxNames || key.Foreign && t.foreign >= MaxNames/2 {
			displaced := t.displace(n)
			if !displaced {
				return nil, errFull
			}
		}
		charged := t.charge(n, nameSize)
		if !charged {
			return nil, errFull
		}
		t.insert(n)
	}
	n.pinned = n.pinned || pin
	n.touch()
	return n, nil
}

func (t *Table) insert(n *name) {
	// An address would be listed under the same name as its backend.
	if n.Foreign || t.PerHost || !isAddress(n.Host) {
		n.listed = t.backends.AddDirector("dynamic", n)
		n.handle = n.listed
	}
	if n.Foreign {
		t.foreign++
	}
	n.held = make(map[*server]int)
	t.index.Lock()
	t.names[n.Key] = n
	t.index.Unlock()
	t.nudge()
}

// charge takes memory for n, at the cost of other names if need be. The caller holds t.mu.
func (t *Table) charge(n *name, size int64) bool {
	for {
		charged := t.account.Charge(size)
		if charged {
			return true
		}
		displaced := t.displace(n)
		if !displaced {
			return false
		}
	}
}

// displace drops the name that is least needed, to make room for n. The caller holds t.mu.
func (t *Table) displace(n *name) bool {
	unsettled := 0
	for _, other := range t.names {
		if !other.settled {
			unsettled++
		}
	}
	flooded := unsettled > len(t.names)/4
	var victim *name
	for _, other := range t.names {
		if other != n && !other.pinned && (other.Foreign || !n.Foreign) && (victim == nil || other.isNeededLess(victim, flooded)) {
			victim = other
		}
	}
	if victim != nil {
		t.drop(victim)
	}
	return victim != nil
}

// drop takes a name out of the table. The caller holds t.mu.
func (t *Table) drop(n *name) {
	t.index.Lock()
	delete(t.names, n.Key)
	t.index.Unlock()
	n.dropped.Store(true)
	n.settle()
	if n.cancel != nil {
		n.cancel()
	}
	if n.listed != nil {
		n.listed.Remove()
	}
	if n.Foreign {
		t.foreign--
	}
	for s := range n.held {
		t.release(n, s)
	}
	t.account.Refund(nameSize)
}
