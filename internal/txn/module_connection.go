package txn

import (
	"crypto/tls"
	"net"

	"cached/internal/wire/endpoint"
	"cached/vmod"
)

// Connection implements vmod.Context.
func (c *Context) Connection() vmod.Connection {
	switch {
	case c.Req != nil:
		return clientConnection{c}
	case c.In(vmod.BackendSubs &^ (vmod.SubBackendFetch | vmod.SubBackendError)):
		return originConnection{c.Fetch}
	}
	return nil
}

// clientConnection implements vmod.Connection.
type clientConnection struct{ ctx *Context }

func (c clientConnection) TLS() vmod.TLS {
	peer := c.ctx.Session.Peer
	described := vmod.TLS{State: peer.TLS, Certificate: peer.Hello.Certificate}
	if c.ctx.Params.TLSJA3 {
		described.JA3 = peer.Hello.JA3
	}
	return described
}

func (c clientConnection) HTTP2() vmod.HTTP2 {
	if resets := c.ctx.Session.Resets; resets != nil && c.ctx.Req.ESILevel == 0 {
		return resets
	}
	return nil
}

func (c clientConnection) Control(f func(fd int)) bool {
	socket, isTCP := c.ctx.Session.Socket().(*net.TCPConn)
	return isTCP && endpoint.Control(socket, f)
}

// originConnection implements vmod.Connection.
type originConnection struct{ fetch *Fetch }

func (o originConnection) TLS() vmod.TLS {
	secure, ok := o.fetch.OriginConn.(*tls.Conn)
	if !ok {
		return vmod.TLS{}
	}
	described := vmod.TLS{State: new(secure.ConnectionState())}
	if chain := described.State.PeerCertificates; len(chain) > 0 {
		described.Certificate = chain[0]
	}
	return described
}

func (originConnection) HTTP2() vmod.HTTP2 { return nil }

// Control keeps off a socket that other fetches will use, or are using already.
func (originConnection) Control(func(fd int)) bool { return false }
