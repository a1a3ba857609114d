package main

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/netip"
	"os"

	"cached/internal/base/textfile"
	"cached/internal/wire/endpoint"
)

// tlsOptions are the flags for an admin port that has TLS.
type tlsOptions struct {
	on             bool
	caFile, server string
}

func (o tlsOptions) wanted() bool { return o.on || o.caFile != "" || o.server != "" }

// config returns nil for a plain connection.
func (o tlsOptions) config() (*tls.Config, error) {
	if !o.wanted() {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: o.server}
	if o.caFile == "" {
		return config, nil
	}
	file, err := os.Open(o.caFile)
	if err != nil {
		return nil, userErrorf("Cannot open %q: %s", o.caFile, endpoint.Reason(err))
	}
	defer file.Close()
	text, err := io.ReadAll(textfile.NewReader(file))
	if err != nil {
		return nil, userErrorf("Cannot read %q: %s", o.caFile, endpoint.Reason(err))
	}
	config.RootCAs = x509.NewCertPool()
	if found := config.RootCAs.AppendCertsFromPEM(text); !found {
		return nil, userErrorf("%q holds no certificate in PEM", o.caFile)
	}
	return config, nil
}

// naming returns config for the daemons behind a value of -T, each of which must prove that name.
func naming(config *tls.Config, address string) *tls.Config {
	target, err := parseAddress(address)
	if config == nil || config.ServerName != "" || err != nil {
		return config
	}
	config = config.Clone()
	config.ServerName = target.Host
	if ip, err := netip.ParseAddr(target.Host); target.Host == "" || err == nil && ip.IsUnspecified() {
		config.ServerName = "localhost"
	}
	return config
}
