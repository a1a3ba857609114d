package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"cached/internal/base/wake"
	"cached/internal/param"
	"cached/internal/wire/endpoint"
)

const (
	// attemptDelay is how long an address has to itself before the next is tried
	// as well (RFC 8305, section 5).
	attemptDelay = 250 * time.Millisecond
	// minAttempts is how many silent addresses fit in a timeout, however short.
	minAttempts = 4
)

// errOutrun is the failure of an address that was tried before the one that answered.
var errOutrun = errors.New("another address answered sooner")

// miss is an address that gave no connection.
type miss struct {
	address *address
	err     error
}

// open makes a new connection to the first of addrs that gives one. Without a
// connection there is at least one miss. The timeout applies to each address,
// and once more to what follows on its socket. If that fails, the later addresses get their turn.
func (p *pool) open(ctx context.Context, addrs []*address, timeout Timeout, proxyHeaderFor func(*Conn) []byte) (*Conn, []miss) {
	r := race{delay: attemptDelay, dial: func(ctx context.Context, a *address) (net.Conn, error) { return p.dial(ctx, a, timeout) }}
	if timeout.Limit > 0 {
		r.delay, r.patience = min(attemptDelay, timeout.Limit/minAttempts), timeout.Limit
	}
	for range minAttempts {
		socket, winner := r.run(ctx, addrs)
		if socket == nil {
			break
		}
		conn, err := p.establish(ctx, socket, addrs[winner], timeout, proxyHeaderFor)
		if err == nil {
			return conn, r.misses
		}
		r.misses, addrs = append(r.misses, miss{addrs[winner], err}), addrs[winner+1:]
	}
	return nil, r.misses
}

// openTo makes a new connection to one address.
func (p *pool) openTo(ctx context.Context, a *address, timeout Timeout, proxyHeaderFor func(*Conn) []byte) (*Conn, error) {
	socket, err := p.dial(ctx, a, timeout)
	if err != nil {
		return nil, err
	}
	return p.establish(ctx, socket, a, timeout, proxyHeaderFor)
}

func (p *pool) dial(ctx context.Context, a *address, timeout Timeout) (net.Conn, error) {
	if err := a.holddown.check(); err != nil {
		return nil, err
	}
	network, where := "tcp", a.String()
	if p.path != "" {
		network, where = "unix", p.path
	}
	socket, err := dialSocket(ctx, network, where, timeout)
	if err != nil {
		a.holddown.note(err, p.params.Values())
		return nil, err
	}
	a.listens.Store(true)
	return socket, nil
}

// establish sends what precedes HTTP on a new socket: the preamble, the PROXY header
// that proxyHeaderFor returns, and the TLS handshake.
func (p *pool) establish(ctx context.Context, socket net.Conn, a *address, timeout Timeout, proxyHeaderFor func(*Conn) []byte) (*Conn, error) {
	conn := newConn(socket)
	conn.address = a
	if err := p.setUp(ctx, conn, timeout, proxyHeaderFor(conn)); err != nil {
		conn.discard()
		return nil, err
	}
	conn.Reader.Reset(conn)
	return conn, nil
}

// race tries addresses in order. It starts on the next after a failure or the delay,
// so one that drops packets does not use up a visitor's time.
type race struct {
	dial     func(context.Context, *address) (net.Conn, error)
	delay    time.Duration
	patience time.Duration // for starting attempts; zero is no limit
	misses   []miss        // in the order of the attempts
}

// run returns the first socket that it gets and the index of its address, or nil.
func (r *race) run(ctx context.Context, addrs []*address) (net.Conn, int) {
	if len(addrs) == 1 {
		socket, err := r.dial(ctx, addrs[0])
		if err != nil {
			r.misses = append(r.misses, miss{addrs[0], err})
		}
		return socket, 0
	}
	type attempt struct {
		index  int
		socket net.Conn
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	attempts, pending, began := make(chan attempt), 0, time.Now()
	var errs []error // of each attempt that was started
	defer func() {
		cancel()
		for range pending {
			if loser := <-attempts; loser.err == nil {
				_ = loser.socket.Close() // Nothing was sent.
			}
		}
		for i, err := range errs {
			if err != nil {
				r.misses = append(r.misses, miss{addrs[i], err})
			}
		}
	}()
	for {
		var next <-chan time.Time
		if i := len(errs); i < len(addrs) && (i < minAttempts || r.patience == 0 || time.Since(began) < r.patience) {
			errs, pending, next = append(errs, nil), pending+1, time.After(r.delay)
			go func() {
				socket, err := r.dial(ctx, addrs[i])
				attempts <- attempt{i, socket, err}
			}()
		}
		if pending == 0 {
			return nil, 0
		}
		select {
		case <-next:
		case a := <-attempts:
			pending--
			if a.err != nil {
				errs[a.index] = a.err
				continue
			}
			for i, err := range errs[:a.index] {
				if err == nil {
					errs[i] = errOutrun
				}
			}
			return a.socket, a.index
		}
	}
}

// lacksDescriptor reports whether err is this process's own, and says nothing about the origin.
func lacksDescriptor(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// dialSocket retries while the backlog of a Unix socket is full. With TCP, the
// kernel does that.
func dialSocket(ctx context.Context, network, address string, timeout Timeout) (net.Conn, error) {
	const retryInterval = 10 * time.Millisecond
	ctx, cancel := withTimeout(ctx, timeout)
	defer cancel()
	// Every wait on an origin has its own timeout, so keep-alive probes would
	// only cost system calls.
	dialer := net.Dialer{KeepAlive: -1}
	for {
		socket, err := dialer.DialContext(ctx, network, address)
		if network != "unix" || !errors.Is(err, syscall.EAGAIN) {
			return socket, causeOrErr(ctx, err)
		}
		wake.Sleep(ctx, retryInterval) // Once ctx has ended, the next attempt fails with its error.
	}
}

// setUp sends the preamble and the PROXY header, and then starts TLS.
func (p *pool) setUp(ctx context.Context, conn *Conn, timeout Timeout, proxyHeader []byte) error {
	conn.proxyBytes = len(proxyHeader)
	prefix := append([]byte(p.preamble), proxyHeader...)
	if len(prefix) == 0 && !p.secure {
		return nil
	}
	ctx, cancel := withTimeout(ctx, timeout)
	defer cancel()
	stop := conn.interruptAfter(ctx)
	var err error
	if len(prefix) > 0 {
		_, err = conn.Write(prefix)
	}
	if err == nil && p.secure {
		err = p.handshake(ctx, conn)
	}
	interrupted := !stop()
	if interrupted {
		return context.Cause(ctx)
	}
	return causeOrErr(ctx, err)
}

func (p *pool) handshake(ctx context.Context, conn *Conn) error {
	secure := tls.Client(strictSocket{conn.socket}, p.tlsConfig)
	if err := secure.HandshakeContext(ctx); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	conn.Conn, conn.stream = secure, secure
	return nil
}

// holddown repeats a recent failure in place of trying again, to spare both
// machines a storm of attempts that are bound to fail.
type holddown struct {
	current atomic.Pointer[heldDownError]
}

// heldDownError repeats an earlier failure, until a time.
type heldDownError struct {
	cause     syscall.Errno
	parameter string
	until     time.Time
}

func (e heldDownError) Error() string { return "not tried again within " + e.parameter }
func (e heldDownError) Unwrap() error { return e.cause }

func (h *holddown) check() error {
	if held := h.current.Load(); held != nil && time.Now().Before(held.until) {
		return *held
	}
	return nil
}

func (h *holddown) note(err error, params *param.Values) {
	var period time.Duration
	var parameter string
	cause := endpoint.Errno(err)
	switch cause {
	case syscall.EACCES, syscall.EPERM, syscall.EADDRNOTAVAIL:
		period, parameter = params.BackendLocalErrorHolddown, "backend_local_error_holddown"
	case syscall.ECONNREFUSED, syscall.ENETUNREACH:
		period, parameter = params.BackendRemoteErrorHolddown, "backend_remote_error_holddown"
	}
	if period > 0 {
		h.current.Store(&heldDownError{cause, parameter, time.Now().Add(period)})
	}
}
