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

	"cached/internal/endpoint"
	"cached/internal/param"
)

// maxDialAttempts bounds how many of a host's addresses one connection tries,
// since each may use up the whole timeout.
const maxDialAttempts = 3

// open makes a new connection and sends what precedes HTTP on it: the
// preamble, the PROXY header that announce returns, and the TLS handshake.
// The timeout applies to each address, and once more to what follows.
func (p *pool) open(ctx context.Context, timeout time.Duration, announce func(*Conn) []byte) (*Conn, error) {
	if err := p.holddown.check(); err != nil {
		return nil, err
	}
	socket, err := p.dial(ctx, timeout)
	if err != nil {
		p.holddown.note(err, p.params.Values())
		return nil, err
	}
	conn := newConn(socket)
	if err := p.greet(ctx, conn, timeout, announce(conn)); err != nil {
		conn.discard()
		return nil, err
	}
	conn.Reader.Reset(conn.Conn)
	return conn, nil
}

func (p *pool) dial(ctx context.Context, timeout time.Duration) (net.Conn, error) {
	// Every wait on an origin has its own timeout, so keep-alive probes would
	// only cost system calls.
	dialer := net.Dialer{Timeout: timeout, KeepAlive: -1}
	if p.addresses == nil {
		return dialUnix(ctx, dialer, p.path)
	}
	addrs, err := p.addresses.candidates(ctx, timeout, p.params.Values().PreferIPv6)
	if err != nil {
		return nil, err
	}
	var firstErr error
	for _, addr := range addrs {
		socket, err := dialer.DialContext(ctx, "tcp", addr.String())
		if err == nil {
			return socket, nil
		}
		p.addresses.suspect()
		if firstErr == nil {
			firstErr = err
		}
	}
	return nil, firstErr
}

// dialUnix waits out a full backlog, which a Unix socket reports at once
// where TCP would try again by itself.
func dialUnix(ctx context.Context, dialer net.Dialer, path string) (net.Conn, error) {
	const retryInterval = 10 * time.Millisecond
	for start := time.Now(); ; time.Sleep(retryInterval) {
		socket, err := dialer.DialContext(ctx, "unix", path)
		if !errors.Is(err, syscall.EAGAIN) || dialer.Timeout > 0 && time.Since(start) >= dialer.Timeout {
			return socket, err
		}
	}
}

func (p *pool) greet(ctx context.Context, conn *Conn, timeout time.Duration, proxyHeader []byte) error {
	conn.proxyBytes = len(proxyHeader)
	greeting := append([]byte(p.preamble), proxyHeader...)
	if len(greeting) == 0 && !p.secure {
		return nil
	}
	if timeout > 0 {
		if err := conn.SetDeadline(time.Now().Add(timeout)); err != nil {
			return err
		}
	}
	if len(greeting) > 0 {
		if _, err := conn.Write(greeting); err != nil {
			return err
		}
	}
	if p.secure {
		secure := tls.Client(strictSocket{conn.socket}, p.tlsConfig)
		if err := secure.HandshakeContext(ctx); err != nil {
			return fmt.Errorf("TLS handshake: %w", err)
		}
		conn.Conn = secure
	}
	return conn.SetDeadline(time.Time{})
}

// holddown repeats a recent failure in place of trying again, to spare both
// machines a storm of attempts that are bound to fail.
type holddown struct {
	current atomic.Pointer[heldDownError]
}

// heldDownError is a failure that was not tried anew.
type heldDownError struct {
	cause syscall.Errno
	until time.Time
}

func (e heldDownError) Error() string { return "held down after: " + e.cause.Error() }
func (e heldDownError) Unwrap() error { return e.cause }

func (h *holddown) check() error {
	if held := h.current.Load(); held != nil && time.Now().Before(held.until) {
		return *held
	}
	return nil
}

func (h *holddown) note(err error, params *param.Values) {
	var period time.Duration
	cause := endpoint.Errno(err)
	switch cause {
	case syscall.EACCES, syscall.EPERM, syscall.EADDRNOTAVAIL:
		period = params.BackendLocalErrorHolddown
	case syscall.ECONNREFUSED, syscall.ENETUNREACH:
		period = params.BackendRemoteErrorHolddown
	}
	if period > 0 {
		h.current.Store(&heldDownError{cause, time.Now().Add(period)})
	}
}

func (h *holddown) clear() { h.current.Store(nil) }
