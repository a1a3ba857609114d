// Package endpoint reads socket addresses as operators write them, for
// listeners and backends alike, and describes sockets as the transaction log
// shows them. A Watcher follows the addresses of a host name; nothing else
// holds state.
package endpoint

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// MaxPathLength is the longest path of a Unix socket that every supported
// system accepts.
const MaxPathLength = 103

// The ports that an address stands for when it names none.
const (
	HTTPPort  = 80
	HTTPSPort = 443
)

// Resolver looks up host names. *net.Resolver is one.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Endpoint is a host and a TCP port.
type Endpoint struct {
	Host string // a name, an address without brackets, or empty
	Port uint16
}

// Parse reads "host", "host:port", "host port" or ":port". An IPv6 address
// needs brackets only before ":port". The port may be the name of a service.
func Parse(text string, defaultPort uint16) (Endpoint, error) {
	host, service, err := split(text)
	if err != nil {
		return Endpoint{}, err
	}
	if service == "" {
		return Endpoint{host, defaultPort}, nil
	}
	port, err := parsePort(service)
	return Endpoint{host, port}, err
}

func split(text string) (host, service string, err error) {
	if inner, bracketed := strings.CutPrefix(text, "["); bracketed {
		host, rest, closed := strings.Cut(inner, "]")
		switch {
		case !closed:
			return "", "", errors.New("IPv6 address lacks ']'")
		case rest == "":
			return host, "", nil
		case rest[0] != ':' && rest[0] != ' ':
			return "", "", errors.New("IPv6 address has wrong port separator")
		}
		return host, rest[1:], nil
	}
	if host, service, found := strings.Cut(text, " "); found {
		return host, service, nil
	}
	if strings.Count(text, ":") > 1 {
		return text, "", nil
	}
	host, service, _ = strings.Cut(text, ":")
	return host, service, nil
}

func parsePort(service string) (uint16, error) {
	port, err := strconv.ParseUint(service, 10, 16)
	if err == nil {
		return uint16(port), nil
	}
	if named, err := net.LookupPort("tcp", service); err == nil {
		return uint16(named), nil
	}
	return 0, fmt.Errorf("port %q is neither a number up to 65535 nor a known service", service)
}

// IsName reports whether the host has to be looked up.
func (e Endpoint) IsName() bool {
	_, err := netip.ParseAddr(e.Host)
	return e.Host != "" && err != nil
}

// CanMove reports whether the host is a well-formed name whose addresses come from
// a resolver. If such a name has none, it may have some later.
func (e Endpoint) CanMove() bool {
	return e.IsName() && !e.isLocalhost() && hostName.MatchString(e.Host)
}

// isLocalhost reports whether the host is the name of the loopback addresses.
// It is never looked up: a hosts file may lack it, and DNS could answer anything.
func (e Endpoint) isLocalhost() bool {
	return strings.EqualFold(strings.TrimSuffix(e.Host, "."), "localhost")
}

// Resolve returns the endpoint's addresses, sorted with IPv4 first and without
// duplicates. An empty host stands for the unspecified address of each family.
// A nil resolver is the system's.
func (e Endpoint) Resolve(ctx context.Context, resolver Resolver) ([]netip.AddrPort, error) {
	ips, err := e.lookup(ctx, resolver)
	if err != nil {
		return nil, err
	}
	if len(ips) == 0 {
		return nil, fmt.Errorf("%s has neither IPv4 nor IPv6 addresses", e.Host)
	}
	addrs := make([]netip.AddrPort, len(ips))
	for i, ip := range ips {
		addrs[i] = netip.AddrPortFrom(ip.Unmap(), e.Port)
	}
	slices.SortFunc(addrs, netip.AddrPort.Compare)
	return slices.Compact(addrs), nil
}

func (e Endpoint) lookup(ctx context.Context, resolver Resolver) ([]netip.Addr, error) {
	if e.Host == "" {
		return []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}, nil
	}
	if ip, err := netip.ParseAddr(e.Host); err == nil {
		return []netip.Addr{ip}, nil
	}
	if e.isLocalhost() {
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}, nil
	}
	if resolver == nil {
		resolver = net.DefaultResolver
	}
	return resolver.LookupNetIP(ctx, "ip", e.Host)
}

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
