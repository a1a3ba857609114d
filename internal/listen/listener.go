package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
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
	syscall.Conn
	File() (*os.File, error)
	SetDeadline(time.Time) error
}

// Listener is one listening socket. Its exported fields do not change.
type Listener struct {
	Name     string // VCL's local.socket
	Endpoint string // VCL's local.endpoint: as written, with port 0 filled in
	Proxy    bool
	TLS      bool

	place   int // among those of its role
	spec    Spec
	options Options
	addr    net.Addr
	anyPort bool // The system chose the port: binding it again takes no privilege, and stopListening would lose it.

	mu            sync.Mutex
	socket        socket          // nil while paused or closed
	listening     context.Context // ends when handshakes are to
	cancel        context.CancelFunc
	accepting     context.Context // ends when Accept is to, which may be earlier
	stopAccepting context.CancelFunc
	reservation   *os.File    // holds the address while paused
	file          fs.FileInfo // the Unix socket that this listener created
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
// error is net.ErrClosed, once the listener has yielded, or is suspended, paused or closed.
func (l *Listener) Accept() (net.Conn, error) {
	l.mu.Lock()
	socket, accepting := l.socket, l.accepting
	l.mu.Unlock()
	if socket == nil {
		return nil, net.ErrClosed
	}
	for pause := minAcceptPause; ; pause = min(2*pause, maxAcceptPause) {
		conn, err := socket.Accept()
		if err == nil {
			return conn, nil
		}
		if accepting.Err() != nil {
			return nil, net.ErrClosed
		}
		l.reportAcceptFailure(err)
		if !wake.Sleep(accepting, pause) {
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

// Yield ends Accept, and leaves new clients to another process that has the socket.
func (l *Listener) Yield() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopAccepting()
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

// Resume accepts again on the same address, after Yield, Suspend or Pause.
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
	if l.accepting == nil || l.accepting.Err() != nil {
		l.accepting, l.stopAccepting = context.WithCancel(l.listening)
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

// listenTCP listens on one address family only, so that each address of a
// spec is a socket of its own and IPv4 clients never show as IPv6.
func listenTCP(addr *net.TCPAddr) (net.Listener, error) {
	config := net.ListenConfig{
		// Connections inherit keep-alive from the listening socket, which
		// saves the four system calls that package net spends on each.
		KeepAlive: -1,
		Control: func(_, _ string, raw syscall.RawConn) error {
			var err error
			controlErr := raw.Control(func(fd uintptr) {
				err = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_KEEPALIVE, 1)
			})
			return errors.Join(controlErr, err)
		},
	}
	config.SetMultipathTCP(false)
	network := "tcp6"
	if addr.IP.To4() != nil {
		network = "tcp4"
	}
	return config.Listen(context.Background(), network, addr.String())
}

// reserve binds addr without listening: connections are refused, and the
// system does not hand the port to a program that asks for any free one.
func reserve(addr *net.TCPAddr) (*os.File, error) {
	family, sockaddr := syscall.AF_INET6, syscall.Sockaddr(nil)
	if ip := addr.IP.To4(); ip != nil {
		family, sockaddr = syscall.AF_INET, &syscall.SockaddrInet4{Port: addr.Port, Addr: [4]byte(ip)}
	} else {
		inet6 := &syscall.SockaddrInet6{Port: addr.Port, Addr: [16]byte(addr.IP)}
		if zone, err := net.InterfaceByName(addr.Zone); err == nil {
			inet6.ZoneId = uint32(zone.Index)
		}
		sockaddr = inet6
	}
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, fmt.Errorf("reserving %s: %w", addr, err)
	}
	syscall.CloseOnExec(fd)
	socket := os.NewFile(uintptr(fd), addr.String())
	err = syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	if err == nil && family == syscall.AF_INET6 {
		err = syscall.SetsockoptInt(fd, syscall.IPPROTO_IPV6, syscall.IPV6_V6ONLY, 1)
	}
	if err == nil {
		err = syscall.Bind(fd, sockaddr)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("reserving %s: %w", addr, err), socket.Close())
	}
	return socket, nil
}

// stopListening has a TCP socket refuse clients, so that a load balancer sees a
// stopped cache, and keeps its address. Only Linux can; elsewhere they wait.
func stopListening(socket *os.File) { _ = syscall.Shutdown(int(socket.Fd()), syscall.SHUT_RD) }

func listenAgain(socket *os.File) (net.Listener, error) {
	if err := syscall.Listen(int(socket.Fd()), math.MaxUint16); err != nil { // The system lowers the backlog to its limit.
		return nil, os.NewSyscallError("listen", err)
	}
	return net.FileListener(socket)
}

// listenUnix replaces a socket left at the path, but no other kind of file.
func listenUnix(spec Spec) (net.Listener, fs.FileInfo, error) {
	path := spec.Endpoint
	if !spec.hasFile() {
		socket, err := net.Listen("unix", path)
		return socket, nil, err
	}
	if old, err := os.Lstat(path); err == nil {
		if old.Mode().Type() != fs.ModeSocket {
			return nil, nil, errors.New("the file exists and is not a socket")
		}
		if err := os.Remove(path); err != nil {
			return nil, nil, err
		}
	}
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, nil, err
	}
	file, err := os.Lstat(path)
	if err == nil {
		err = setPermissions(spec)
	}
	if err != nil {
		return nil, nil, errors.Join(err, socket.Close())
	}
	socket.SetUnlinkOnClose(false)
	return socket, file, nil
}

func setPermissions(spec Spec) error {
	uid, gid, err := spec.owner()
	if err != nil {
		return err
	}
	if uid >= 0 || gid >= 0 {
		if err := os.Lchown(spec.Endpoint, uid, gid); err != nil {
			return err
		}
	}
	if spec.Mode == 0 {
		return nil
	}
	return os.Chmod(spec.Endpoint, spec.Mode)
}

// removeIfSame spares the socket of a successor that has taken over the path.
func removeIfSame(path string, ours fs.FileInfo) {
	if now, err := os.Lstat(path); err == nil && os.SameFile(now, ours) {
		_ = os.Remove(path) // The next start replaces a socket left behind.
	}
}
