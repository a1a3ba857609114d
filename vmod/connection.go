package vmod

import (
	"crypto/tls"
	"crypto/x509"
)

// Connection is the one that a request or a backend's response came over. Like a [Context], it
// must not be kept after the call.
type Connection interface {
	// TLS describes the encryption that the daemon itself handles. Its State is nil if there is none.
	TLS() TLS
	// Control calls f with the descriptor of a client's TCP socket, for reading and setting
	// options. It reports false, without the call, for any other connection.
	Control(f func(fd int)) bool
}

// TLS is what is known of a handshake. None of it may be changed.
type TLS struct {
	State *tls.ConnectionState
	// Certificate is that of the server: the daemon's for a client, and else the backend's.
	// It is nil if a client resumed a session.
	Certificate *x509.Certificate
	// JA3 is a client's fingerprint, not hashed. It is empty unless the parameter tls_ja3 is on.
	JA3 string
}
