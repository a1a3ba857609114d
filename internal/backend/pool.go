package backend

import (
	"crypto/tls"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/wire/endpoint"
)

// maxSweepInterval bounds how long a lowered backend_idle_timeout goes unnoticed.
const maxSweepInterval = time.Second

// Pools holds the idle connections of a daemon, by destination. The zero value
// is ready to use.
type Pools struct {
	mu    sync.Mutex
	pools map[destination]*pool

	joined, started atomic.Uint64
}

// Counts returns how many backends have joined a pool, and how many have started one.
func (ps *Pools) Counts() (joined, started uint64) {
	return ps.joined.Load(), ps.started.Load()
}

// destination is all that must be equal for two backends to share connections.
type destination struct {
	address    endpoint.Endpoint
	path       string
	preamble   string
	secure     bool
	tls        TLS
	serverName string
}

// pool opens connections to one destination and keeps the idle ones.
type pool struct {
	destination
	users     int // guarded by Pools.mu
	params    *param.Table
	log       *txlog.Log
	logger    *slog.Logger
	tlsConfig *tls.Config

	watcher *endpoint.Watcher          // nil unless the host is a name that can move
	current atomic.Pointer[addressSet] // nil until the first lookup has ended
	ready   chan struct{}              // closed once current is set

	mu       sync.Mutex
	warm     []*Backend // the warm backends that use the pool, oldest first
	turns    uint64     // how often an address has been chosen
	sweeper  *time.Timer
	sweeping bool // the sweeper is due to run
	closed   bool
}

func (ps *Pools) acquire(c *Config, env Env) *pool {
	d := destination{path: c.Path, preamble: string(c.Preamble)}
	var addressErr error
	if c.Path == "" {
		d.address, addressErr = c.address()
	}
	if c.TLS != nil {
		d.secure, d.tls, d.serverName = true, *c.TLS, c.serverName()
	}

	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.pools[d]
	if p == nil {
		p = &pool{destination: d, params: env.Params, log: env.Log, logger: env.Logger, ready: make(chan struct{})}
		if d.secure {
			p.tlsConfig = d.tls.clientConfig(d.serverName)
		}
		p.findAddresses(c, addressErr, env.OnPanic)
		if ps.pools == nil {
			ps.pools = make(map[destination]*pool)
		}
		ps.pools[d] = p
		ps.started.Add(1)
	} else {
		ps.joined.Add(1)
	}
	p.users++
	return p
}

func (ps *Pools) release(p *pool) {
	ps.mu.Lock()
	p.users--
	last := p.users == 0
	if last {
		delete(ps.pools, p.destination)
	}
	ps.mu.Unlock()
	if last {
		p.close()
	}
}

// CloseIdle closes every idle connection.
func (ps *Pools) CloseIdle() {
	ps.mu.Lock()
	pools := slices.Collect(maps.Values(ps.pools))
	ps.mu.Unlock()
	for _, p := range pools {
		p.drop(func(*Conn) bool { return true })
	}
}

// take returns the most recently used connection to a that is still good, or nil.
// Favouring the newest lets the surplus from a burst time out.
func (p *pool) take(a *address) *Conn {
	for {
		p.mu.Lock()
		last := len(a.idle) - 1
		if last < 0 {
			p.mu.Unlock()
			return nil
		}
		conn := a.idle[last]
		a.idle = slices.Delete(a.idle, last, last+1)
		p.mu.Unlock()

		if conn.isReusable() {
			conn.reuses++
			return conn
		}
		conn.discard()
	}
}

func (p *pool) put(conn *Conn) {
	conn.idleSince = time.Now()
	p.mu.Lock()
	a := conn.address
	keep := !p.closed && !a.gone
	if keep {
		a.idle = append(a.idle, conn)
		p.scheduleSweep(conn)
	}
	p.mu.Unlock()
	if !keep {
		conn.discard()
	}
}

// scheduleSweep sees to it that an idle connection is closed when it expires. The caller holds p.mu.
func (p *pool) scheduleSweep(oldest *Conn) {
	if p.sweeping {
		return
	}
	p.sweeping = true
	expiry := oldest.idleSince.Add(p.params.Values().BackendIdleTimeout)
	p.sweeper = time.AfterFunc(min(time.Until(expiry), maxSweepInterval), p.sweep)
}

func (p *pool) sweep() {
	limit := time.Now().Add(-p.params.Values().BackendIdleTimeout)
	p.drop(func(conn *Conn) bool { return !conn.idleSince.After(limit) })
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sweeping = false
	var oldest *Conn
	for _, a := range p.addresses() {
		if len(a.idle) > 0 && (oldest == nil || a.idle[0].idleSince.Before(oldest.idleSince)) {
			oldest = a.idle[0]
		}
	}
	if oldest != nil && !p.closed {
		p.scheduleSweep(oldest)
	}
}

// drop closes the idle connections that are unwanted.
func (p *pool) drop(unwanted func(*Conn) bool) {
	var dropped []*Conn
	p.mu.Lock()
	for _, a := range p.addresses() {
		a.idle = slices.DeleteFunc(a.idle, func(conn *Conn) bool {
			if !unwanted(conn) {
				return false
			}
			dropped = append(dropped, conn)
			return true
		})
	}
	p.mu.Unlock()
	for _, conn := range dropped {
		conn.discard()
	}
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	if p.sweeper != nil {
		p.sweeper.Stop()
	}
	p.mu.Unlock()
	if p.watcher != nil {
		p.watcher.Stop()
	}
	p.drop(func(*Conn) bool { return true })
}
