// Package listen owns every listening socket of a daemon, in a [Table], and takes each
// client's connection through what precedes HTTP: a PROXY header, then TLS.
//
// A Listener keeps its address for life. It can stop accepting and start
// again, and holds on to its port in between. Accept only accepts: whatever
// waits for the client is in Handshake, which runs on the connection's own
// goroutine under a deadline.
//
// The caller owns accepted connections and closes them, also after a failed
// handshake. Each ACME name has a goroutine, which Certificates.Close ends.
// Only signing in to an authority, and reading certificates, hold a lock while they wait. No lock is held
// together with another.
package listen

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"syscall"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/wire/endpoint"
)

// Role is whom a socket is for.
type Role uint8

// The roles.
const (
	Clients Role = iota
	Admin
	Metrics
	API
	roleCount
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

// A Table opens and closes the listening sockets of a daemon. Nothing else does, so it
// has all that a successor needs.
// The zero value is empty. Sockets are opened before any other goroutine uses the table.
type Table struct {
	Options
	listeners [roleCount][]*Listener
}

// Listeners returns the sockets of a role, in the order of their opening.
func (t *Table) Listeners(role Role) []*Listener { return t.listeners[role] }

// OpenClients opens the sockets of the -a arguments, and names those without a name a0,
// a1 and so on.
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func (t *Table) OpenClients(specs ...Spec) error {
	unnamed := 0
	for _, spec := range specs {
		if spec.Name == "" {
			spec.Name = "a" + strconv.Itoa(unnamed)
			unnamed++
		}
		if spec.TLS && t.Certificates == nil {
			return fmt.Errorf("-a %s,https needs a certificate: give --tls-cert or --acme", spec.Endpoint)
		}
		addrs, err := spec.resolve(t.Resolver)
		if err != nil {
			return fmt.Errorf("Got no socket(s) for %s: %w", spec.Endpoint, err)
		}
		for _, other := range t.listeners[Clients] {
			if slices.ContainsFunc(addrs, func(addr net.Addr) bool { return addr.String() == other.addr.String() }) {
				return fmt.Errorf("-a arguments %s and %s have same address", other.Endpoint, spec.Endpoint)
			}
		}
		if err := t.open(Clients, spec, addrs); err != nil {
			return err
		}
	}
	return nil
}

// Open opens the sockets of a port that is not for clients.
func (t *Table) Open(role Role, spec Spec, addresses []netip.AddrPort) error {
	return t.open(role, spec, tcpAddrs(addresses))
}

// open listens on those of the addresses that this machine has, and fails if it has none.
func (t *Table) open(role Role, spec Spec, addrs []net.Addr) error {
	before, unavailable := len(t.listeners[role]), errors.New("no address to listen on")
	for _, addr := range addrs {
		l := t.newListener(role, spec, addr)
		switch err := l.Resume(); {
		case err == nil:
			l.adoptPort()
			t.listeners[role] = append(t.listeners[role], l)
		case role.canSkip(addr, err):
			unavailable = err
		default:
			return err
		}
	}
	if len(t.listeners[role]) == before {
		return unavailable
	}
	return nil
}

func (t *Table) newListener(role Role, spec Spec, addr net.Addr) *Listener {
	return &Listener{
		Name: spec.Name, Endpoint: spec.Endpoint, Proxy: spec.Proxy, TLS: spec.TLS,
		place: len(t.listeners[role]), spec: spec, options: t.Options, addr: addr,
	}
}

// canSkip reports whether a failure only means that the machine lacks one of a name's
// addresses. For clients that is limited to a machine without IPv6, on which ":80" and
// "localhost:80" should still work: they would find no cache at any other missing address.
func (r Role) canSkip(addr net.Addr, err error) bool {
	return errors.Is(err, syscall.EAFNOSUPPORT) ||
		errors.Is(err, syscall.EADDRNOTAVAIL) && (r != Clients || endpoint.AddrPort(addr).Addr() == netip.IPv6Loopback())
}

// Close gives up every address.
func (t *Table) Close() (err error) {
	for _, l := range slices.Concat(t.listeners[:]...) {
		err = errors.Join(err, l.close())
	}
	return err
}

func (s Spec) resolve(resolver endpoint.Resolver) ([]net.Addr, error) {
	if s.Unix() {
		return []net.Addr{&net.UnixAddr{Net: "unix", Name: s.Endpoint}}, nil
	}
	address, lastPort, err := s.address()
	if err != nil {
		return nil, err
	}
	resolved, err := address.Resolve(context.Background(), resolver)
	var all []netip.AddrPort
	for port := int(address.Port); port <= int(lastPort); port++ {
		for _, addr := range resolved {
			all = append(all, netip.AddrPortFrom(addr.Addr(), uint16(port)))
		}
	}
	return tcpAddrs(all), err
}

func tcpAddrs(resolved []netip.AddrPort) []net.Addr {
	addrs := make([]net.Addr, len(resolved))
	for i, addr := range resolved {
		addrs[i] = net.TCPAddrFromAddrPort(addr)
	}
	return addrs
}
