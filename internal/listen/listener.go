// Package listen opens the sockets that clients connect to, and takes each
// connection through what precedes HTTP: a PROXY header, then TLS.
//
// A Listener keeps its address for life. It can stop accepting and start
// again, and holds on to its port in between. Accept only accepts: whatever
// waits for the client is in Handshake, which runs on the connection's own
// goroutine under a deadline.
//
// The caller owns accepted connections and closes them, also after a failed
// handshake. Each ACME name has a goroutine, which Certificates.Close ends.
// Only signing in to an authority holds a lock while it waits. No lock is held
// together with another.
package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	"cached/internal/base/wake"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/wire/endpoint"
)

// A failed accept is tried again after a pause that doubles within these
// bounds, so that running out of descriptors does not spin a core.
const (
	minAcceptPause = 5 * time.Millisecond
	maxAcceptPause = time.Second
)

// Options are what listeners need from their daemon. All may be left out.
type Options struct {
	Certificates *Certificates     // required by https listeners
	RefuseHTTP2  func() bool       // asked at each TLS handshake
	Resolver     endpoint.Resolver // nil is the system's
	Stats        *stats.Registry   // counts failed accepts
	Log          *txlog.Log        // records failed accepts

	// KeepSocket is for a daemon that drops its privileges, and so could not bind
	// a low port or a path again. Clients of a paused Unix socket then wait.
	KeepSocket bool
}

// Listener is one listening socket. Its exported fields do not change.
type Listener struct {
	Name     string // VCL's local.socket
	Endpoint string // VCL's local.endpoint: as written, with port 0 filled in
	Proxy    bool
	TLS      bool

	spec    Spec
	options Options
	addr    net.Addr
	anyPort bool // The system chose the port: binding it again takes no privilege, and stopListening would lose it.

	mu          sync.Mutex
	socket      net.Listener    // nil while paused or closed
	listening   context.Context // ends together with socket
	cancel      context.CancelFunc
	reservation *os.File    // holds the address while paused
	file        fs.FileInfo // the Unix socket that this listener created
}

// OpenAll opens every spec, naming those without a name a0, a1 and so on.
// When one fails, none stays open.
func OpenAll(specs []Spec, o Options) ([]*Listener, error) {
	var all []*Listener
	unnamed := 0
	for _, spec := range specs {
		if spec.Name == "" {
			spec.Name = "a" + strconv.Itoa(unnamed)
			unnamed++
		}
		var err error
		if all, err = appendOpen(all, spec, o); err != nil {
			for _, l := range all {
				_ = l.Close() // The first error is the one to report.
			}
			return nil, err
		}
	}
	return all, nil
}

//nolint:staticcheck // The error texts are Varnish's, capitals included.
func appendOpen(all []*Listener, spec Spec, o Options) ([]*Listener, error) {
	if spec.TLS && o.Certificates == nil {
		return all, fmt.Errorf("-a %s,https needs a certificate: give --tls-cert or --acme", spec.Endpoint)
	}
	addrs, err := spec.resolve(o.Resolver)
	if err != nil {
		return all, fmt.Errorf("Got no socket(s) for %s: %w", spec.Endpoint, err)
	}
	before := len(all)
	for _, addr := range addrs {
		for _, other := range all {
			if other.addr.String() == addr.String() {
				return all, fmt.Errorf("-a arguments %s and %s have same address", other.Endpoint, spec.Endpoint)
			}
		}
		l := &Listener{Name: spec.Name, Endpoint: spec.Endpoint, Proxy: spec.Proxy, TLS: spec.TLS, spec: spec, options: o, addr: addr}
		switch err := l.Resume(); {
		case err == nil:
			l.adoptPort()
			all = append(all, l)
		case len(addrs) == 1 || !familyUnavailable(addr, err):
			return all, err
		}
	}
	if len(all) == before {
		return all, fmt.Errorf("Got no socket(s) for %s", spec.Endpoint)
	}
	return all, nil
}

func (s Spec) resolve(resolver endpoint.Resolver) ([]net.Addr, error) {
	if s.Unix() {
		return []net.Addr{&net.UnixAddr{Net: "unix", Name: s.Endpoint}}, nil
	}
	address, err := s.address()
	if err != nil {
		return nil, err
	}
	resolved, err := address.Resolve(context.Background(), resolver)
	if err != nil {
		return nil, err
	}
	addrs := make([]net.Addr, len(resolved))
	for i, addr := range resolved {
		addrs[i] = net.TCPAddrFromAddrPort(addr)
	}
	return addrs, nil
}

// familyUnavailable recognises a host without IPv6, on which ":80" and
// "localhost:80" should still work.
func familyUnavailable(addr net.Addr, err error) bool {
	return errors.Is(err, syscall.EAFNOSUPPORT) ||
		errors.Is(err, syscall.EADDRNOTAVAIL) && endpoint.AddrPort(addr).Addr() == netip.IPv6Loopback()
}

// adoptPort makes the port that the system chose the listener's own, as if
// the operator had asked for it.
func (l *Listener) adoptPort() {
	if tcp, ok := l.addr.(*net.TCPAddr); ok && tcp.Port == 0 {
		l.addr, l.anyPort = l.socket.Addr(), true
		l.Endpoint = l.addr.String()
	}
}

// Addr returns a *net.TCPAddr or a *net.UnixAddr.
func (l *Listener) Addr() net.Addr { return l.addr }

// Accept waits for a connection. It rides out every failure, so its only
// error is net.ErrClosed, once the listener is paused or closed.
func (l *Listener) Accept() (net.Conn, error) {
	l.mu.Lock()
	socket, listening := l.socket, l.listening
	l.mu.Unlock()
	if socket == nil {
		return nil, net.ErrClosed
	}
	for pause := minAcceptPause; ; pause = min(2*pause, maxAcceptPause) {
		conn, err := socket.Accept()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return conn, err
		}
		l.reportAcceptFailure(err)
		if !wake.Sleep(listening, pause) {
			return nil, net.ErrClosed
		}
	}
}

func (l *Listener) reportAcceptFailure(err error) {
	errno := endpoint.Errno(err)
	if registry := l.options.Stats; registry != nil {
		shard := registry.Shard()
		shard.Inc(stats.SessFail)
		shard.Inc(acceptFailureCounter(errno))
	}
	if log := l.options.Log; log != nil {
		local := endpoint.AddrPort(l.addr)
		log.Printf(0, txlog.SessError, "%s %s %d -1 %d %q", l.Name, local.Addr(), local.Port(), int(errno), endpoint.Reason(err))
	}
}

func acceptFailureCounter(errno syscall.Errno) stats.Counter {
	switch errno {
	case syscall.EMFILE, syscall.ENFILE:
		return stats.SessFailEmfile
	case syscall.ENOBUFS, syscall.ENOMEM:
		return stats.SessFailEnomem
	default:
		return stats.SessFailOther
	}
}

// Pause ends Accept and has the system refuse new connections, while the
// address stays reserved for Resume. Established connections carry on, but
// TLS handshakes are cut: one may be waiting minutes for a certificate authority.
func (l *Listener) Pause() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.socket == nil {
		return nil
	}
	if l.keepsSocket() {
		kept, err := l.socket.(interface{ File() (*os.File, error) }).File()
		if err != nil {
			return err
		}
		l.reservation, err = kept, l.stop()
		if !l.spec.Unix() {
			stopListening(kept)
		}
		return err
	}
	err := l.stop()
	if tcp, ok := l.addr.(*net.TCPAddr); ok && err == nil {
		l.reservation, err = reserve(tcp)
	}
	return err
}

// Resume listens again on the same address, after Pause or Close.
func (l *Listener) Resume() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.socket != nil {
		return nil
	}
	socket, err := l.listen()
	if err != nil {
		return &socketError{l.Endpoint, err}
	}
	l.dropReservation()
	l.socket = socket
	l.listening, l.cancel = context.WithCancel(context.Background())
	return nil
}

func (l *Listener) keepsSocket() bool { return l.options.KeepSocket && !l.anyPort }

func (l *Listener) listen() (socket net.Listener, err error) {
	if l.keepsSocket() && l.reservation != nil {
		return listenAgain(l.reservation)
	}
	l.dropReservation()
	if tcp, ok := l.addr.(*net.TCPAddr); ok {
		return listenTCP(tcp)
	}
	socket, l.file, err = listenUnix(l.spec)
	return socket, err
}

// Close ends Accept and gives up the address.
func (l *Listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dropReservation()
	if l.file != nil {
		removeIfSame(l.spec.Endpoint, l.file)
		l.file = nil
	}
	if l.socket == nil {
		return nil
	}
	return l.stop()
}

func (l *Listener) stop() error {
	socket := l.socket
	l.socket = nil
	l.cancel()
	return socket.Close()
}

func (l *Listener) dropReservation() {
	if l.reservation != nil {
		_ = l.reservation.Close() // It never carried data.
		l.reservation = nil
	}
}

// socketError is a failure to listen.
type socketError struct {
	endpoint string
	err      error
}

func (e *socketError) Error() string {
	return "Could not get socket " + e.endpoint + ": " + endpoint.Reason(e.err)
}

func (e *socketError) Unwrap() error { return e.err }
