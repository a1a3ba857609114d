package cluster

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/url"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
)

// keys is the contents of the password file, the credentials file and the TLS files.
type keys struct {
	tls      *tls.Config // nil without TLS files
	password string
	jwt      string
	user     nkeys.KeyPair // nil without a credentials file
}

// A reader returns the text in a file.
type reader func(name string) ([]byte, error)

func (c *Config) readKeys(read reader) (_ *keys, err error) {
	k := new(keys)
	if c.TLSCA != "" || c.TLSCert != "" {
		k.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	if c.TLSCA != "" {
		k.tls.RootCAs, err = read.authorities(c.TLSCA)
		if err != nil {
			return nil, fmt.Errorf("the TLS authority for NATS: %w", err)
		}
	}
	if c.TLSCert != "" {
		pair, err := read.keyPair(c.TLSCert, c.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("the TLS certificate for NATS: %w", err)
		}
		k.tls.Certificates = []tls.Certificate{pair}
	}
	if c.PasswordFile != "" {
		k.password, err = read.password(c.PasswordFile)
		if err != nil {
			return nil, fmt.Errorf("the NATS password: %w", err)
		}
	}
	if c.CredsFile != "" {
		k.jwt, k.user, err = read.creds(c.CredsFile)
		if err != nil {
			return nil, fmt.Errorf("the NATS credentials: %w", err)
		}
	}
	return k, nil
}

func (read reader) authorities(name string) (*x509.CertPool, error) {
	pem, err := read(name)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", name)
	}
	return pool, nil
}

func (read reader) keyPair(certName, keyName string) (tls.Certificate, error) {
	cert, err := read(certName)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := read(keyName)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}

// password drops the white space that editors and the clipboard add around it.
func (read reader) password(name string) (string, error) {
	text, err := read(name)
	if err != nil {
		return "", err
	}
	password := strings.TrimSpace(string(text))
	if password == "" || strings.ContainsAny(password, "\r\n") {
		return "", fmt.Errorf("%s must hold one line, with the password or token alone", name)
	}
	return password, nil
}

func (read reader) creds(name string) (jwt string, user nkeys.KeyPair, err error) {
	text, err := read(name)
	if err != nil {
		return "", nil, err
	}
	// The parser wants each line to end, and with no white space around it.
	var tidy []byte
	for line := range strings.Lines(string(text)) {
		tidy = append(append(tidy, strings.TrimSpace(line)...), '\n')
	}
	// Where it finds no JWT, it returns the seed or the whole file, which would go
	// to the server. Every JWT starts with {" in base 64.
	jwt, _ = nkeys.ParseDecoratedJWT(tidy)
	user, err = nkeys.ParseDecoratedUserNKey(tidy)
	if err != nil || !strings.HasPrefix(jwt, "eyJ") || jwt == string(tidy) {
		return "", nil, fmt.Errorf("%s does not hold a user's JWT and seed", name)
	}
	return jwt, user, nil
}

// options returns what proves the node and the server to each other. The client
// never sees the user of a URL as part of it, and so cannot quote it in an error.
func (k *keys) options(user *url.Userinfo) (options []nats.Option) {
	switch password, inURL := user.Password(); {
	case inURL:
		options = append(options, nats.UserInfo(user.Username(), password))
	case user != nil && k.password != "":
		options = append(options, nats.UserInfo(user.Username(), k.password))
	case user != nil:
		options = append(options, nats.Token(user.Username()))
	case k.password != "":
		options = append(options, nats.Token(k.password))
	}
	if k.user != nil {
		options = append(options, nats.UserJWT(func() (string, error) { return k.jwt, nil }, k.user.Sign))
	}
	if k.tls != nil {
		options = append(options, nats.Secure(k.tls))
	}
	return options
}
