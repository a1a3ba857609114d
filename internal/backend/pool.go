package backend

import (
	"crypto/tls"
	"maps"
	"net/netip"
	"slices"
	"sync"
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
	tlsConfig *tls.Config
	addresses *addressCache // nil for a Unix socket
	holddown  holddown

	mu       sync.Mutex
	warm     []*Backend // the warm backends that use the pool, oldest first
	idle     []*Conn    // oldest first
	sweeper  *time.Timer
	sweeping bool // the sweeper is due to run
	closed   bool
}

func (ps *Pools) acquire(c Config, env Env) *pool {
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
		p = &pool{destination: d, params: env.Params}
		if d.secure {
			p.tlsConfig = d.tls.clientConfig(d.serverName)
		}
		if c.Path == "" {
			p.addresses = newAddressCache(d.address, addressErr, nameLookup{resolver: c.Resolver, onPanic: env.OnPanic}, func(now []netip.AddrPort, err error) {
				p.addressesChanged(env.Log, now, err)
			})
		}
		if ps.pools == nil {
			ps.pools = make(map[destination]*pool)
		}
		ps.pools[d] = p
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

// take returns the most recently used connection that is still good, or nil.
// Favouring the newest lets the surplus from a burst time out.
func (p *pool) take() *Conn {
	for {
		p.mu.Lock()
		last := len(p.idle) - 1
		if last < 0 {
			p.mu.Unlock()
			return nil
		}
		conn := p.idle[last]
		p.idle = slices.Delete(p.idle, last, last+1)
		p.mu.Unlock()

		if conn.isReusable() {
			conn.reused = true
			return conn
		}
		conn.discard()
	}
}

func (p *pool) put(conn *Conn) {
	conn.idleSince = time.Now()
	p.mu.Lock()
	// The address is checked under the lock so that a change either shows
	// here, or finds the connection in the pool.
	keep := !p.closed && (p.addresses == nil || p.addresses.has(conn.remote))
	if keep {
		p.idle = append(p.idle, conn)
		p.scheduleSweep()
	}
	p.mu.Unlock()
	if !keep {
		conn.discard()
	}
}

// scheduleSweep sets the timer that closes expired connections. The caller holds p.mu.
func (p *pool) scheduleSweep() {
	if p.sweeping || len(p.idle) == 0 {
		return
	}
	p.sweeping = true
	expiry := p.idle[0].idleSince.Add(p.params.Values().BackendIdleTimeout)
	p.sweeper = time.AfterFunc(min(time.Until(expiry), maxSweepInterval), p.sweep)
}

func (p *pool) sweep() {
	limit := time.Now().Add(-p.params.Values().BackendIdleTimeout)
	p.drop(func(conn *Conn) bool { return !conn.idleSince.After(limit) })
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sweeping = false
	p.scheduleSweep()
}

// drop closes the idle connections that are unwanted.
func (p *pool) drop(unwanted func(*Conn) bool) {
	var dropped []*Conn
	p.mu.Lock()
	p.idle = slices.DeleteFunc(p.idle, func(conn *Conn) bool {
		if !unwanted(conn) {
			return false
		}
		dropped = append(dropped, conn)
		return true
	})
	p.mu.Unlock()
	for _, conn := range dropped {
		conn.discard()
	}
}

func (p *pool) addressesChanged(log *txlog.Log, now []netip.AddrPort, err error) {
	if err != nil {
		log.Printf(0, txlog.Error, "backend host %s: keeping addresses %v: %v", p.address.Host, now, err)
		return
	}
	log.Printf(0, txlog.Notice, "backend host %s: addresses changed to %v", p.address.Host, now)
	p.holddown.clear()
	p.drop(func(conn *Conn) bool { return !slices.Contains(now, conn.remote) })
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	if p.sweeper != nil {
		p.sweeper.Stop()
	}
	p.mu.Unlock()
	if p.addresses != nil {
		p.addresses.close()
	}
	p.drop(func(*Conn) bool { return true })
}
