package backend

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"cached/internal/base/wake"
	"cached/internal/param"
	"cached/internal/wire/endpoint"
)

const (
	// maxDialAttempts bounds how many of a host's addresses one connection tries.
	maxDialAttempts = 3
	// attemptDelay is how long an address has to itself before the next is tried
	// as well (RFC 8305, section 5).
	attemptDelay = 250 * time.Millisecond
)

// open makes a new connection and sends what precedes HTTP on it: the
// preamble, the PROXY header that proxyHeaderFor returns, and the TLS handshake.
// The timeout applies to each address, and once more to what follows.
func (p *pool) open(ctx context.Context, timeout Timeout, proxyHeaderFor func(*Conn) []byte) (*Conn, error) {
	if err := p.holddown.check(); err != nil {
		return nil, err
	}
	socket, err := p.dial(ctx, timeout)
	if err != nil {
		p.holddown.note(err, p.params.Values())
		return nil, err
	}
	conn := newConn(socket)
	if err := p.setUp(ctx, conn, timeout, proxyHeaderFor(conn)); err != nil {
		conn.discard()
		return nil, err
	}
	conn.Reader.Reset(conn)
	return conn, nil
}

func (p *pool) dial(ctx context.Context, timeout Timeout) (net.Conn, error) {
	if p.addresses == nil {
		return dialSocket(ctx, "unix", p.path, timeout)
	}
	addrs, err := p.addresses.candidates(ctx, timeout, p.params.Values().PreferIPv6)
	if err != nil {
		return nil, err
	}
	delay := attemptDelay
	if timeout.Limit > 0 {
		delay = min(delay, timeout.Limit/(maxDialAttempts+1))
	}
	return dialFirst(ctx, addrs, delay, func(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
		socket, err := dialSocket(ctx, "tcp", addr.String(), timeout)
		if err != nil {
			p.addresses.refreshSoon()
		}
		return socket, err
	})
}

// dialFirst returns the first connection that it gets, or else the first error.
// It tries the next address after a failure or the delay, so one that drops
// packets does not use up a probe's or a visitor's time.
func dialFirst(ctx context.Context, addrs []netip.AddrPort, delay time.Duration, dial func(context.Context, netip.AddrPort) (net.Conn, error)) (net.Conn, error) {
	if len(addrs) == 1 {
		return dial(ctx, addrs[0])
	}
	type attempt struct {
		socket net.Conn
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	attempts, pending := make(chan attempt), 0
	defer func() {
		cancel()
		for range pending {
			if loser := <-attempts; loser.err == nil {
				_ = loser.socket.Close() // Nothing was sent.
			}
		}
	}()
	var firstErr error
	for len(addrs) > 0 || pending > 0 {
		var next <-chan time.Time
		if len(addrs) > 0 {
			addr := addrs[0]
			addrs, pending, next = addrs[1:], pending+1, time.After(delay)
			go func() {
				socket, err := dial(ctx, addr)
				attempts <- attempt{socket, err}
			}()
		}
		select {
		case <-next:
		case a := <-attempts:
			pending--
			if a.err == nil {
				return a.socket, nil
			}
			firstErr = cmp.Or(firstErr, a.err)
		}
	}
	return nil, firstErr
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

func (h *holddown) clear() { h.current.Store(nil) }

// alertTimeout bounds the wait for room to send a closure alert.
const alertTimeout = 100 * time.Millisecond

var errNoClosureAlert = errors.New("the connection ended without a TLS closure alert")

// serverName is the name that the origin's certificate must hold.
func (c Config) serverName() string {
	if named, err := endpoint.Parse(c.HostHeader, 0); err == nil && named.Host != "" {
		return named.Host
	}
	return "localhost"
}

func (t TLS) clientConfig(serverName string) *tls.Config {
	config := &tls.Config{
		MinVersion:         tls.VersionTLS12,
		NextProtos:         []string{"http/1.1"},
		ServerName:         serverName,
		RootCAs:            t.Roots,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
		// Package tls ties its checks to each other and to SNI, so any
		// exception means switching them off and doing the rest below.
		InsecureSkipVerify: t.NoSNI || t.SkipVerifyPeer || t.SkipVerifyHost,
	}
	if t.NoSNI {
		config.ServerName = ""
	}
	if t.SkipVerifyHost {
		serverName = ""
	}
	if config.InsecureSkipVerify && !t.SkipVerifyPeer {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			options := x509.VerifyOptions{DNSName: serverName, Roots: t.Roots, Intermediates: x509.NewCertPool()}
			for _, cert := range state.PeerCertificates[1:] {
				options.Intermediates.AddCert(cert)
			}
			_, err := state.PeerCertificates[0].Verify(options)
			return err
		}
	}
	return config
}

// strictSocket lies beneath TLS. Package tls takes a bare close between records for a
// proper end, so a body without framing that was cut there would be cached as whole.
type strictSocket struct {
	net.Conn
}

func (s strictSocket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if errors.Is(err, io.EOF) {
		err = errNoClosureAlert
	}
	return n, err
}

// sendClosureAlert does nothing on a plain connection.
func (c *Conn) sendClosureAlert() {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		// Package tls replaces any deadline by one of five seconds.
		giveUp := time.AfterFunc(alertTimeout, func() { _ = c.socket.Close() })
		defer giveUp.Stop()
		_ = secure.CloseWrite() // The origin may have left first.
	}
}
