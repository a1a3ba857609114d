package listen

import (
	"crypto/tls"
	"net"
)

// Secure returns what [Listener.Lend] has returned, with TLS on top if the listener has that.
// The borrower makes the handshakes, and so limits their time. The protocols are for ALPN.
func (l *Listener) Secure(lent net.Listener, protocols ...string) net.Listener {
	if !l.TLS {
		return lent
	}
	c := l.options.Certificates
	config := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: protocols}
	config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) { return c.choose(hello, &l.spec) }
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) { return c.narrow(config, hello, &l.spec) }
	return tls.NewListener(lent, config)
}
