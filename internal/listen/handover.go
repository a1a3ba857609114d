package listen

import (
	"crypto/tls"
	"crypto/x509"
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
		if s.Spec.hasFile() {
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

	Remote, Local, Client, Server netip.AddrPort
	ProxyVersion                  int
	ProxyRecord                   string
	TLVs                          []proxyproto.TLV
	// TLS is nil unless the socket leads to a process that holds the keys, and relays.
	TLS *Handshake
}

// Handshake is what VCL can learn of a TLS handshake.
type Handshake struct {
	Version, CipherSuite uint16
	ServerName, ALPN     string
	JA3                  string
	Certificate          []byte // in DER
}

// Share returns p's description, and its socket unless that has TLS, whose keys cannot be passed on.
func (p *Peer) Share(unread []byte) (syscall.Conn, Connection) {
	c := Connection{
		Listener: p.Listener.place, Unread: slices.Concat(unread, p.Early), Remote: p.Remote, Local: p.Local,
		Client: p.Client, Server: p.Server, ProxyVersion: p.ProxyVersion, ProxyRecord: p.ProxyRecord, TLVs: p.TLVs,
	}
	if p.TLS != nil {
		c.TLS = &Handshake{p.TLS.Version, p.TLS.CipherSuite, p.TLS.ServerName, p.ALPN, p.Hello.JA3, nil}
		if served := p.Hello.Certificate; served != nil {
			c.TLS.Certificate = served.Raw
		}
	}
	socket, _ := p.Conn.(syscall.Conn)
	return socket, c
}

// Adopt is Handshake for a connection that another process has shared.
func (l *Listener) Adopt(raw net.Conn, c *Connection) *Peer {
	p := l.newPeer(raw)
	p.Early, p.Remote, p.Local, p.Client, p.Server = c.Unread, c.Remote, c.Local, c.Client, c.Server
	p.ProxyVersion, p.ProxyRecord, p.TLVs = c.ProxyVersion, c.ProxyRecord, c.TLVs
	if h := c.TLS; h != nil {
		p.TLS = &tls.ConnectionState{Version: h.Version, HandshakeComplete: true, CipherSuite: h.CipherSuite, ServerName: h.ServerName, NegotiatedProtocol: h.ALPN}
		p.ALPN, p.Hello.JA3 = h.ALPN, h.JA3
		p.Hello.Certificate, _ = x509.ParseCertificate(h.Certificate) // A resumed session has none.
		p.socket = nil                                                // It would give the relay's credentials for the client's.
	}
	return p
}
