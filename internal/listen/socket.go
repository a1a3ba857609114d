package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"syscall"
)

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
