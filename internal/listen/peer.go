package listen

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/pires/go-proxyproto"
	"golang.org/x/crypto/acme"

	"cached/internal/wire/endpoint"
)

const plainHTTPRefusal = "HTTP/1.0 400 Bad Request\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n" +
	"This port speaks HTTPS.\n"

// Peer is a client's connection, ready for HTTP.
type Peer struct {
	// Conn is the bare *net.TCPConn or *net.UnixConn unless TLS is in use,
	// so that vectored writes reach the socket.
	Conn     net.Conn
	Early    []byte // read past the PROXY header; comes before Conn's bytes
	FD       int
	Listener *Listener

	// Remote and Local are the ends of the socket, 0.0.0.0:0 for a Unix
	// socket. Client and Server are the same without a PROXY header. After one
	// that has no addresses, Client is unknownClient.
	Remote, Local, Client, Server netip.AddrPort

	ProxyVersion int              // 0 without a PROXY header
	ProxyRecord  string           // text for the Proxy log record, if any
	ProxyIgnored string           // text for a ProxyGarbage record about addresses that were ignored
	TLVs         []proxyproto.TLV // each SSL TLV is followed by those nested in it

	TLS  *tls.ConnectionState // nil on a plain connection
	ALPN string               // "h2", "http/1.1", "http/1.0" or empty

	Hello Hello

	socket  net.Conn
	records *recordConn // nil unless Conn is TLS
}

// Handshake reads the PROXY header and completes the TLS handshake, as far as
// the listener has them, before the deadline. The Peer is valid even with an
// error, so that the failed session can be logged. A bad PROXY header gives a
// *ProxyError; io.EOF means that the client had nothing to ask.
func (l *Listener) Handshake(raw net.Conn, deadline time.Time) (*Peer, error) {
	p := l.newPeer(raw)
	if !l.Proxy && !l.TLS {
		return p, nil
	}
	if err := raw.SetDeadline(deadline); err != nil {
		return p, err
	}
	if l.Proxy {
		if err := p.readProxyHeader(); err != nil {
			return p, err
		}
	}
	if l.TLS {
		l.mu.Lock()
		listening := l.listening
		l.mu.Unlock()
		if err := p.startTLS(withSpec(listening, &l.spec), l.tlsConfig()); err != nil {
			return p, err
		}
	}
	return p, raw.SetDeadline(time.Time{})
}

func (l *Listener) newPeer(raw net.Conn) *Peer {
	p := &Peer{
		Conn:     raw,
		FD:       endpoint.FD(raw),
		Listener: l,
		Remote:   endpoint.AddrPort(raw.RemoteAddr()),
		Local:    endpoint.AddrPort(raw.LocalAddr()),
		socket:   raw,
	}
	p.Client, p.Server = p.Remote, p.Local
	return p
}

func (l *Listener) tlsConfig() *tls.Config {
	if refuse := l.options.RefuseHTTP2; refuse != nil && refuse() {
		return l.options.Certificates.withoutHTTP2
	}
	return l.options.Certificates.withHTTP2
}

func (p *Peer) startTLS(ctx context.Context, config *tls.Config) error {
	transport := p.Conn
	if len(p.Early) > 0 {
		transport, p.Early = &replayConn{p.Conn, p.Early}, nil
	}
	records := &recordConn{Conn: transport}
	conn := tls.Server(records, config)
	if err := conn.HandshakeContext(p.Hello.noting(ctx)); err != nil {
		if record, ok := errors.AsType[tls.RecordHeaderError](err); ok && record.Conn != nil && looksLikeHTTP(record.RecordHeader) {
			_, _ = io.WriteString(record.Conn, plainHTTPRefusal) // A courtesy; the connection fails anyway.
			return errors.New("TLS handshake: plain HTTP was sent to an https listener")
		}
		return fmt.Errorf("TLS handshake: %w", err)
	}
	state := conn.ConnectionState()
	p.Conn, p.TLS, p.ALPN, p.records = conn, &state, state.NegotiatedProtocol, records
	if p.ALPN == acme.ALPNProto {
		return io.EOF // The certificate authority only wanted the handshake.
	}
	return nil
}

// looksLikeHTTP tells a method from a TLS record, which starts with a control
// character.
func looksLikeHTTP(start [5]byte) bool {
	for _, c := range start[:3] {
		if c < 'A' || c > 'Z' {
			return false
		}
	}
	return true
}

// TLV returns the value of the PROXY header's first TLV of a type, which may
// be one nested in the SSL TLV.
func (p *Peer) TLV(kind byte) ([]byte, bool) {
	for _, tlv := range p.TLVs {
		if tlv.Type == proxyproto.PP2Type(kind) {
			return tlv.Value, true
		}
	}
	return nil, false
}

// Credentials returns the user and group of the process at the other end of a
// Unix socket.
func (p *Peer) Credentials() (uid, gid int, ok bool) {
	if _, unix := p.socket.(*net.UnixConn); unix {
		endpoint.Control(p.socket, func(fd int) { uid, gid, ok = peerCredentials(fd) })
	}
	return uid, gid, ok
}

// replayConn gives back bytes that were read too early.
type replayConn struct {
	net.Conn
	early []byte
}

func (c *replayConn) Read(p []byte) (int, error) {
	if len(c.early) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.early)
	c.early = c.early[n:]
	return n, nil
}

// CloseWrite tells the peer that no more is coming, and reports whether it could.
func CloseWrite(conn net.Conn) bool {
	half, ok := conn.(interface{ CloseWrite() error })
	return ok && half.CloseWrite() == nil
}
