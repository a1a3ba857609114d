package vmod

import (
	"crypto/tls"
	"crypto/x509"
	"time"
)

// Connection is the one that a request or a backend's response came over. Like a [Context], it
// must not be kept after the call.
type Connection interface {
	// TLS describes the encryption that the daemon itself handles. Its State is nil if there is none.
	TLS() TLS
	// HTTP2 is nil unless a client sent the request in HTTP/2.
	HTTP2() HTTP2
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

// HTTP2 is the part of a client's connection that its streams share.
type HTTP2 interface {
	// ChangeResetLimits lets change see and set the limits, and returns what they were. Different
	// ones start with their full count.
	ChangeResetLimits(change func(*ResetLimits)) ResetLimits
	// ResetsLeft returns how many rapid resets the client could make now.
	ResetsLeft() float64
}

// ResetLimits close a connection whose client resets more than Count streams in a Period, each
// Within that time of its start. A Count of zero is no limit.
type ResetLimits struct {
	Within, Period time.Duration
	Count          int64
}
