package listen

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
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

// socket is a *net.TCPListener or a *net.UnixListener.
type socket interface {
	net.Listener
	File() (*os.File, error)
	SetDeadline(time.Time) error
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
	socket      socket          // nil while paused or closed
	listening   context.Context // ends when Accept is to
	cancel      context.CancelFunc
	reservation *os.File    // holds the address while paused
	file        fs.FileInfo // the Unix socket that this listener created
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
// error is net.ErrClosed, once the listener is suspended, paused or closed.
func (l *Listener) Accept() (net.Conn, error) {
	l.mu.Lock()
	socket, listening := l.socket, l.listening
	l.mu.Unlock()
	if socket == nil {
		return nil, net.ErrClosed
	}
	for pause := minAcceptPause; ; pause = min(2*pause, maxAcceptPause) {
		conn, err := socket.Accept()
		if err == nil {
			return conn, nil
		}
		if listening.Err() != nil {
			return nil, net.ErrClosed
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
		kept, err := l.socket.File()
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

// Suspend ends Accept and TLS handshakes as Pause does, but new clients queue up for Resume.
func (l *Listener) Suspend() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.socket == nil {
		return nil
	}
	l.cancel()
	return l.socket.SetDeadline(time.Now())
}

// Lend resumes the listener, and returns it for a server that does its own accepting.
// Closing the result only suspends the listener.
func (l *Listener) Lend() (net.Listener, error) {
	err := l.Resume()
	l.mu.Lock()
	defer l.mu.Unlock()
	return loan{l.socket, l}, err
}

type loan struct {
	net.Listener
	owner *Listener
}

func (l loan) Close() error { return l.owner.Suspend() }

func (l loan) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, net.ErrClosed
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		// These ports take few connections, so a dead peer must not keep one for hours.
		_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true}) // It fails only if the peer has left.
	}
	return conn, err
}

// Resume accepts again on the same address, after Suspend or Pause.
func (l *Listener) Resume() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.socket == nil {
		opened, err := l.listen()
		if err != nil {
			return &socketError{l.Endpoint, err}
		}
		l.dropReservation()
		l.socket = opened.(socket)
	}
	if l.listening == nil || l.listening.Err() != nil {
		l.listening, l.cancel = context.WithCancel(context.Background())
	}
	return l.socket.SetDeadline(time.Time{})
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

// close ends Accept and gives up the address.
func (l *Listener) close() error {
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
