package cluster

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/url"
	"os"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
)

// keys is the contents of the credentials file and the TLS files.
type keys struct {
	tls  *tls.Config // nil without TLS files
	jwt  string
	user nkeys.KeyPair // nil without a credentials file
}

func (c *Config) readKeys() (*keys, error) {
	k := new(keys)
	if c.TLSCA != "" || c.TLSCert != "" {
		k.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	if c.TLSCA != "" {
		pem, err := os.ReadFile(c.TLSCA)
		if err != nil {
			return nil, fmt.Errorf("the TLS authority for NATS: %w", err)
		}
		if k.tls.RootCAs = x509.NewCertPool(); !k.tls.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("the TLS authority for NATS: %s holds no PEM certificate", c.TLSCA)
		}
	}
	if c.TLSCert != "" {
		pair, err := tls.LoadX509KeyPair(c.TLSCert, c.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("the TLS certificate for NATS: %w", err)
		}
		k.tls.Certificates = []tls.Certificate{pair}
	}
	if c.CredsFile != "" {
		contents, err := os.ReadFile(c.CredsFile)
		if err != nil {
			return nil, fmt.Errorf("the NATS credentials: %w", err)
		}
		// Where it finds no JWT, the parser returns the seed or the whole file, which
		// would go to the server. Every JWT starts with {" in base 64.
		k.jwt, _ = nkeys.ParseDecoratedJWT(contents)
		if k.user, err = nkeys.ParseDecoratedUserNKey(contents); err != nil || !strings.HasPrefix(k.jwt, "eyJ") || k.jwt == string(contents) {
			return nil, fmt.Errorf("the NATS credentials: %s does not hold a user's JWT and seed", c.CredsFile)
		}
	}
	return k, nil
}

// options returns what proves the node and the server to each other. The client
// never sees the user of a URL as part of it, and so cannot quote it in an error.
func (k *keys) options(user *url.Userinfo) (options []nats.Option) {
	if password, ok := user.Password(); ok {
		options = append(options, nats.UserInfo(user.Username(), password))
	} else if user != nil {
		options = append(options, nats.Token(user.Username()))
	}
	if k.user != nil {
		options = append(options, nats.UserJWT(func() (string, error) { return k.jwt, nil }, k.user.Sign))
	}
	if k.tls != nil {
		options = append(options, nats.Secure(k.tls))
	}
	return options
}
