// Package backend connects to origin servers and keeps track of their health.
//
// A Backend is one declaration in one VCL. Idle connections and looked-up
// addresses belong to a pool, which all backends with the same destination
// share, so that loading a VCL costs no connections. A connection is either
// idle in its pool or held by exactly one caller, who ends its use with
// Recycle or Close.
//
// Each address has a health of two parts. What fetches have shown of it is the pool's
// (balance.go), and only changes the order in which addresses are tried. What a probe has
// found is the backend's (prober.go), and keeps fetches away.
//
// A backend's life is New, then Warm and Cool in turn, then Close. The probe's
// goroutine runs and the VBE counters exist only while it is warm. It starts
// from what the warm backends of its pool know of the origin's health
// (health.go), so that loading a VCL costs no requests either.
//
// Locks are taken in this order: Backend.lifecycle, Pools.mu, that of a pool's
// endpoint.Watcher, prober.mu, pool.mu. places.mu is taken alone. None is held while waiting for the network.
package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"cached/internal/base/panics"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/wire/endpoint"
)

// Reasons for which Connect does not try at all.
var (
	ErrUnhealthy = errors.New("unhealthy")
	ErrBusy      = errors.New("busy")
)

// Env is what backends need from their daemon.
type Env struct {
	VCL    string // name of the VCL that declares the backend
	Params *param.Table
	Stats  *stats.Registry
	Log    *txlog.Log   // nil discards
	Logger *slog.Logger // nil discards
	Pools  *Pools       // one for all the VCLs of a daemon
	// Mock, if not nil, takes the place of the network. No backend is then probed, and
	// every connection is plain HTTP.
	Mock func(backend string) (net.Conn, error)
	// OnPanic, if not nil, is told of a panic in a probe or a name lookup.
	OnPanic panics.Reporter
}

// Backend is an origin server. It is safe for concurrent use.
type Backend struct {
	Admin

	config   Config
	env      Env
	shard    *stats.Shard
	pool     *pool
	prober   *prober // nil without a probe
	places   places
	counters atomic.Pointer[stats.Group] // never nil; not published while cold

	lifecycle    sync.Mutex
	warm, closed bool
}

// New returns a cold backend. The config should have passed Check.
func New(config Config, env Env) *Backend {
	env.Logger = cmp.Or(env.Logger, slog.New(slog.DiscardHandler))
	b := &Backend{config: config.withDefaults(), env: env, shard: env.Stats.Shard()}
	b.Touch()
	b.counters.Store(stats.NewGroup(stats.VBE))
	b.pool = env.Pools.acquire(&b.config, env)
	b.shard.Inc(stats.NBackend)
	if b.config.Probe != nil && env.Mock == nil {
		b.prober = newProber(b)
	}
	return b
}

// Config returns the declaration with its defaults filled in. The caller must
// not change it.
func (b *Backend) Config() *Config { return &b.config }

// Warm publishes the backend's counters and starts its probe.
func (b *Backend) Warm() {
	b.lifecycle.Lock()
	defer b.lifecycle.Unlock()
	if b.warm || b.closed {
		return
	}
	b.warm = true
	b.counters.Store(b.env.Stats.AddGroup(stats.VBE, b.fullName()))
	// Joining first, no change of addresses can fall between the two.
	b.pool.join(b)
	if b.prober != nil {
		b.prober.start()
	} else if b.env.Params.Values().Profile.UnprobedIsHappy {
		b.counters.Load().Set(stats.VBEHappy, math.MaxUint64)
	}
}

// IsWarm reports whether the backend may get traffic. If not, nothing probes it,
// and its health means nothing.
func (b *Backend) IsWarm() bool {
	b.lifecycle.Lock()
	defer b.lifecycle.Unlock()
	return b.warm
}

// Cool undoes Warm, and returns once the probe has stopped.
func (b *Backend) Cool() {
	b.lifecycle.Lock()
	defer b.lifecycle.Unlock()
	b.cool()
}

func (b *Backend) cool() {
	if !b.warm {
		return
	}
	b.warm = false
	b.pool.leave(b)
	if b.prober != nil {
		b.prober.stop()
	}
	b.counters.Load().Remove()
}

// Close cools the backend for good. Its idle connections are closed unless
// another backend shares them.
func (b *Backend) Close() {
	b.lifecycle.Lock()
	defer b.lifecycle.Unlock()
	if b.closed {
		return
	}
	b.closed = true
	b.cool()
	b.env.Pools.release(b.pool)
	b.shard.Add(stats.NBackend, -1)
}

// Healthy reports what backend.set_health has set, or else what the probe has found.
// A backend without a probe is healthy, unless its name has never resolved.
func (b *Backend) Healthy() bool {
	if healthy, forced := b.Forced(); forced {
		return healthy
	}
	return b.seemsHealthy()
}

// seemsHealthy is Healthy without regard to backend.set_health.
func (b *Backend) seemsHealthy() bool {
	return !b.isUnresolved() && (b.prober == nil || !b.prober.sick.Load())
}

// Changed returns when the result of Healthy last changed. It is the zero time
// for a probed backend that has been healthy from the start.
func (b *Backend) Changed() time.Time {
	if _, forced := b.Forced(); forced || b.prober == nil {
		return b.Touched()
	}
	return b.prober.lastChange()
}

// Dial is what varies between calls of Connect.
type Dial struct {
	Timeout        time.Duration  // when not positive, the backend's or else the parameter
	Fresh          bool           // do not take an idle connection
	Repeatable     bool           // the request can be sent again, so it may try an address that was set aside
	Avoid          netip.AddrPort // an address that has just failed this request
	Client, Server netip.AddrPort // for a PROXY header
}

// Connect returns an idle connection or opens a new one. The text of an error
// is that of the FetchError record.
func (b *Backend) Connect(ctx context.Context, d Dial) (*Conn, error) {
	counters := b.counters.Load()
	if !b.Healthy() {
		counters.Inc(stats.VBEUnhealthy)
		b.shard.Inc(stats.BackendUnhealthy)
		if set := b.pool.current.Load(); set != nil && set.err != nil {
			return nil, fmt.Errorf("backend %s: %w (%w)", b.config.Name, ErrUnhealthy, set.err)
		}
		return nil, fmt.Errorf("backend %s: %w", b.config.Name, ErrUnhealthy)
	}
	// A connection counts before it is opened, so that a burst of fetches cannot overshoot the limit.
	allowed := b.takePlace(ctx)
	if !allowed {
		counters.Inc(stats.VBEBusy)
		b.shard.Inc(stats.BackendBusy)
		return nil, fmt.Errorf("backend %s: %w (max_connections of %d reached)", b.config.Name, ErrBusy, b.config.MaxConnections)
	}
	conn, err := b.connect(ctx, d)
	if err != nil {
		b.givePlace()
		b.shard.Inc(stats.BackendFail)
		b.countFailure(err)
		return nil, &connectError{b.config.Name, err}
	}
	counters.Inc(stats.VBEConn)
	counters.Inc(stats.VBEReq)
	conn.counters = counters
	conn.holder.Store(b)
	return conn, nil
}

func (b *Backend) connect(ctx context.Context, d Dial) (*Conn, error) {
	if b.env.Mock != nil {
		return b.connectToMock()
	}
	timeout := Timeout{"connect_timeout", cmp.Or(max(d.Timeout, 0), max(b.config.ConnectTimeout, 0), b.env.Params.Values().ConnectTimeout)}
	if err := b.pool.awaitAddresses(ctx, timeout); err != nil {
		return nil, err
	}
	addrs := b.candidates(d.Avoid)
	first, onTrial := b.pool.choose(addrs, d.Repeatable)
	defer first.waiting.Add(-1)

	var conn *Conn
	// A PROXY header names one client and must open the connection, so an idle one will not do.
	// Nor will it for a trial: if the machine is gone, only a new connection shows that quickly.
	if !d.Fresh && b.config.ProxyHeader == 0 && !onTrial {
		conn = b.pool.take(first)
	}
	if conn != nil {
		b.shard.Inc(stats.BackendReuse)
	} else {
		var misses []miss
		conn, misses = b.pool.open(ctx, b.pool.dialOrder(first, addrs), timeout, func(*Conn) []byte {
			return proxyHeader(b.config.ProxyHeader, d.Client, d.Server)
		})
		if ctx.Err() == nil {
			b.noteDial(conn, misses)
		}
		if conn == nil {
			return nil, misses[0].err
		}
		b.shard.Inc(stats.BackendConn)
	}
	conn.address.waiting.Add(1)
	conn.awaited.Store(true)
	return conn, nil
}

func (b *Backend) connectToMock() (*Conn, error) {
	socket, err := b.env.Mock(b.config.Name)
	if err != nil {
		return nil, err
	}
	conn := newConn(socket)
	conn.Reader.Reset(conn)
	return conn, nil
}

func (b *Backend) countFailure(err error) {
	counters := b.counters.Load()
	if _, held := errors.AsType[heldDownError](err); held {
		counters.Inc(stats.VBEHelddown)
		return
	}
	cause := stats.VBEFailOther
	switch endpoint.Errno(err) {
	case syscall.EACCES, syscall.EPERM:
		cause = stats.VBEFailEacces
	case syscall.EADDRNOTAVAIL:
		cause = stats.VBEFailEaddrnotavail
	case syscall.ECONNREFUSED:
		cause = stats.VBEFailEconnrefused
	case syscall.ENETUNREACH:
		cause = stats.VBEFailEnetunreach
	case syscall.ETIMEDOUT:
		cause = stats.VBEFailEtimedout
	}
	counters.Inc(stats.VBEFail)
	counters.Inc(cause)
}

// connectError is a failure to open a connection.
type connectError struct {
	backend string
	cause   error
}

func (e *connectError) Error() string {
	return fmt.Sprintf("backend %s: fail errno %s", e.backend, describe(e.cause))
}

func (e *connectError) Unwrap() error { return e.cause }

// describe formats a failure as "111 (Connection refused)", followed by the
// setting that had a part in it, if any.
func describe(err error) string {
	if timeout, ok := errors.AsType[TimeoutError](err); ok {
		return describe(syscall.ETIMEDOUT) + ": " + timeout.Error()
	}
	if held, ok := errors.AsType[heldDownError](err); ok {
		return describe(held.cause) + ": " + held.Error()
	}
	return fmt.Sprintf("%d (%s)", int(endpoint.Errno(err)), endpoint.Reason(err))
}

// Traffic is the bytes that one fetch or pipe exchanged with a backend.
type Traffic struct {
	ReqHeader, ReqBody, RespHeader, RespBody int64
	PipeHeader, PipeOut, PipeIn              int64
}

// Account adds to the backend's byte counters.
func (b *Backend) Account(t Traffic) {
	counters := b.counters.Load()
	counters.Add(stats.VBEBereqHdrbytes, t.ReqHeader)
	counters.Add(stats.VBEBereqBodybytes, t.ReqBody)
	counters.Add(stats.VBEBerespHdrbytes, t.RespHeader)
	counters.Add(stats.VBEBerespBodybytes, t.RespBody)
	counters.Add(stats.VBEPipeHdrbytes, t.PipeHeader)
	counters.Add(stats.VBEPipeOut, t.PipeOut)
	counters.Add(stats.VBEPipeIn, t.PipeIn)
}
