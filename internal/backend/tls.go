package backend

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"time"

	"cached/internal/wire/endpoint"
)

// alertTimeout bounds the wait for room to send a closure alert.
const alertTimeout = 100 * time.Millisecond

var errNoClosureAlert = errors.New("the connection ended without a TLS closure alert")

// serverName is the name that the origin's certificate must hold.
func (c *Config) serverName() string {
	if named, err := endpoint.Parse(c.HostHeader, 0); err == nil && named.Host != "" {
		return named.Host
	}
	return "localhost"
}

func (t TLS) clientConfig(serverName string) *tls.Config {
	config := &tls.Config{
		MinVersion:         tls.VersionTLS12,
		NextProtos:         []string{"http/1.1"},
		ServerName:         serverName,
		RootCAs:            t.Roots,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
		// Package tls ties its checks to each other and to SNI, so any
		// exception means switching them off and doing the rest below.
		InsecureSkipVerify: t.NoSNI || t.SkipVerifyPeer || t.SkipVerifyHost,
	}
	if t.NoSNI {
		config.ServerName = ""
	}
	if t.SkipVerifyHost {
		serverName = ""
	}
	if config.InsecureSkipVerify && !t.SkipVerifyPeer {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			options := x509.VerifyOptions{DNSName: serverName, Roots: t.Roots, Intermediates: x509.NewCertPool()}
			for _, cert := range state.PeerCertificates[1:] {
				options.Intermediates.AddCert(cert)
			}
			_, err := state.PeerCertificates[0].Verify(options)
			return err
		}
	}
	return config
}

// strictSocket lies beneath TLS. Package tls takes a bare close between records for a
// proper end, so a body without framing that was cut there would be cached as whole.
type strictSocket struct {
	net.Conn
}

func (s strictSocket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if errors.Is(err, io.EOF) {
		err = errNoClosureAlert
	}
	return n, err
}

// sendClosureAlert does nothing on a plain connection.
func (c *Conn) sendClosureAlert() {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		// Package tls replaces any deadline by one of five seconds.
		giveUp := time.AfterFunc(alertTimeout, func() { _ = c.socket.Close() })
		defer giveUp.Stop()
		_ = secure.CloseWrite() // The origin may have left first.
	}
}
