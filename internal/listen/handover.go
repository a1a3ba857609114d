package listen

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"github.com/pires/go-proxyproto"

	"cached/internal/base/fdpass"
)

// Socket describes a listening socket to the process that takes it over.
type Socket struct {
	Role     Role
	Spec     Spec
	Endpoint string
	AnyPort  bool
	Keep     bool // Options.KeepSocket
}

func socketName(i int) string { return fmt.Sprint("socket ", i) }

// Share adds every socket to files, and describes them in order. None may be paused.
func (t *Table) Share(files *fdpass.Files) (sockets []Socket) {
	for role, listeners := range t.listeners {
		for _, l := range listeners {
			l.mu.Lock()
			files.Add(socketName(len(sockets)), l.socket)
			l.mu.Unlock()
			sockets = append(sockets, Socket{Role(role), l.spec, l.Endpoint, l.anyPort, l.options.KeepSocket})
		}
	}
	return sockets
}

// Inherit takes over the sockets that another process has shared, in place of opening any.
func (t *Table) Inherit(sockets []Socket, files *fdpass.Files) error {
	for i, s := range sockets {
		if s.Role >= roleCount {
			return fmt.Errorf("the socket %s has an unknown role", s.Endpoint)
		}
		file, err := files.Take(socketName(i))
		if err != nil {
			return err
		}
		inherited, err := net.FileListener(file)
		if err = errors.Join(err, file.Close()); err != nil {
			return &socketError{s.Endpoint, err}
		}
		l := t.newListener(s.Role, s.Spec, inherited.Addr())
		l.Endpoint, l.anyPort, l.options.KeepSocket, l.socket = s.Endpoint, s.AnyPort, s.Keep, inherited.(socket)
		if s.Spec.Unix() {
			l.file, _ = os.Lstat(s.Spec.Endpoint) // If it is out of reach, it could not be removed either.
		}
		t.listeners[s.Role] = append(t.listeners[s.Role], l)
		if err := l.Resume(); err != nil {
			return err
		}
	}
	return nil
}

// Disown closes this process's copies of sockets that another has taken over. TLS handshakes carry on.
func (t *Table) Disown() {
	for _, l := range slices.Concat(t.listeners[:]...) {
		l.mu.Lock()
		l.stopAccepting()
		_ = l.socket.Close() // It lives on in the other process.
		l.socket, l.file = nil, nil
		l.mu.Unlock()
	}
}

// Connection describes a client's connection, between two requests, to the process that takes it over.
type Connection struct {
	Listener int // its place among those for clients
	// Unread has been read from the socket, and comes before the rest.
	Unread []byte

	Client, Server netip.AddrPort
	ProxyVersion   int
	ProxyRecord    string
	TLVs           []proxyproto.TLV
}

// Share returns p's socket and its description, or nil if it cannot be passed on: the keys of TLS cannot.
func (p *Peer) Share(unread []byte) (syscall.Conn, Connection) {
	socket, bare := p.Conn.(syscall.Conn)
	if !bare {
		return nil, Connection{}
	}
	return socket, Connection{
		Listener: p.Listener.place, Unread: slices.Concat(unread, p.Early),
		Client: p.Client, Server: p.Server, ProxyVersion: p.ProxyVersion, ProxyRecord: p.ProxyRecord, TLVs: p.TLVs,
	}
}

// Adopt is Handshake for a connection that another process has shared.
func (l *Listener) Adopt(raw net.Conn, c *Connection) *Peer {
	p := l.newPeer(raw)
	p.Early, p.Client, p.Server = c.Unread, c.Client, c.Server
	p.ProxyVersion, p.ProxyRecord, p.TLVs = c.ProxyVersion, c.ProxyRecord, c.TLVs
	return p
}
