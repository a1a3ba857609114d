package endpoint

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"syscall"
)

// AddrPort returns the IP address and port of one end of a socket. A Unix
// socket has neither, and shows as 0.0.0.0:0.
func AddrPort(addr net.Addr) netip.AddrPort {
	tcp, ok := addr.(*net.TCPAddr)
	if !ok {
		return netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
	}
	ap := tcp.AddrPort()
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}

// Control calls f with the descriptor of conn, and reports whether conn has
// one and is still open.
func Control(conn net.Conn, f func(fd int)) bool {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := socket.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
	return err == nil
}

// FD returns the number of conn's descriptor, for log records, or -1.
func FD(conn net.Conn) int {
	number := -1
	Control(conn, func(fd int) { number = fd })
	return number
}

// Errno returns the system's error number behind err: ETIMEDOUT for any
// timeout, and zero when there is none.
func Errno(err error) syscall.Errno {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		return syscall.ETIMEDOUT
	}
	return 0
}

// Reason formats err as the C library would, which is what log filters written
// for Varnish match on: "Connection refused".
func Reason(err error) string {
	errno := Errno(err)
	if errno == 0 {
		return err.Error()
	}
	text := errno.Error()
	return strings.ToUpper(text[:1]) + text[1:]
}
