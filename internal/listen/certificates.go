package listen

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/acme"
)

// maxPEMSize bounds a certificate or key file.
const maxPEMSize = 1 << 20

// Pair names the PEM files of a certificate chain and its private key.
type Pair struct {
	Cert string
	Key  string // empty when Cert holds the key too
}

// TLSConfig says where certificates come from.
type TLSConfig struct {
	Pairs  []Pair // the first serves clients that ask for no known name
	ACME   ACME
	Logger *slog.Logger // nil discards
}

// Certificates picks the certificate for each TLS client. One value serves
// all the https listeners of a daemon.
type Certificates struct {
	config *tls.Config
	pairs  []Pair
	logger *slog.Logger
	issuer *issuer // nil without ACME
	loaded atomic.Pointer[certificateSet]
}

// certificateSet is one immutable reading of the files.
type certificateSet struct {
	byName   map[string][]*tls.Certificate // lower case; wildcards as "*.example.com"
	fallback *tls.Certificate              // nil without files
}

// NewCertificates reads the files and prepares ACME, without contacting the
// certificate authority.
func NewCertificates(config TLSConfig) (*Certificates, error) {
	if len(config.Pairs) == 0 && len(config.ACME.Hosts) == 0 {
		return nil, errors.New("TLS needs a certificate file or an ACME host")
	}
	c := &Certificates{pairs: config.Pairs, logger: cmp.Or(config.Logger, slog.New(slog.DiscardHandler))}
	c.config = &tls.Config{
		MinVersion:     tls.VersionTLS12,
		NextProtos:     []string{"h2", "http/1.1", "http/1.0"}, // a client that offers none of these is refused
		GetCertificate: c.choose,
	}
	if len(config.ACME.Hosts) > 0 {
		var err error
		if c.issuer, err = newIssuer(config.ACME, c.logger); err != nil {
			return nil, err
		}
		c.config.NextProtos = append(c.config.NextProtos, acme.ALPNProto)
	}
	if err := c.Reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// Reload reads the files again. If any of them is unusable, all the
// certificates in use stay.
func (c *Certificates) Reload() error {
	set := &certificateSet{byName: make(map[string][]*tls.Certificate)}
	for _, pair := range c.pairs {
		cert, err := pair.load()
		if err != nil {
			return fmt.Errorf("certificate %s: %w", pair.Cert, err)
		}
		if expiry := cert.Leaf.NotAfter; time.Now().After(expiry) {
			c.logger.Warn("certificate has expired", "file", pair.Cert, "expiry", expiry)
		}
		names := cert.Leaf.DNSNames
		if len(names) == 0 && cert.Leaf.Subject.CommonName != "" {
			names = []string{cert.Leaf.Subject.CommonName}
		}
		for _, name := range names {
			name = strings.ToLower(name)
			set.byName[name] = append(set.byName[name], cert)
		}
		set.fallback = cmp.Or(set.fallback, cert)
	}
	c.loaded.Store(set)
	return nil
}

// choose prefers a file with the exact name, then ACME, then a file with a
// wildcard, then the first file.
func (c *Certificates) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	name := strings.ToLower(hello.ServerName)
	set := c.loaded.Load()
	exact := set.byName[name]
	if c.issuer.covers(name) && (exact == nil || isChallenge(hello)) {
		return c.issuer.certificate(hello)
	}
	if exact != nil {
		return bestFor(hello, exact), nil
	}
	if _, parent, found := strings.Cut(name, "."); found {
		if wild := set.byName["*."+parent]; wild != nil {
			return bestFor(hello, wild), nil
		}
	}
	if set.fallback == nil {
		return nil, fmt.Errorf("no certificate for server name %q", name)
	}
	return set.fallback, nil
}

// bestFor chooses between certificates for one name, such as an ECDSA and an
// RSA one.
func bestFor(hello *tls.ClientHelloInfo, certs []*tls.Certificate) *tls.Certificate {
	if len(certs) > 1 {
		for _, cert := range certs {
			if hello.SupportsCertificate(cert) == nil {
				return cert
			}
		}
	}
	return certs[0]
}

func (p Pair) load() (*tls.Certificate, error) {
	chain, err := readPEM(p.Cert)
	if err != nil {
		return nil, err
	}
	key := chain
	if p.Key != "" {
		if key, err = readPEM(p.Key); err != nil {
			return nil, err
		}
	}
	if bytes.Contains(key, []byte("ENCRYPTED PRIVATE KEY")) || bytes.Contains(key, []byte("Proc-Type: 4,ENCRYPTED")) {
		return nil, errors.New("the private key is encrypted; remove its passphrase")
	}
	cert, err := tls.X509KeyPair(chain, key)
	return &cert, err
}

// readPEM mends what editors and cat do to PEM files, and encoding/pem would
// skip in silence: byte order marks, and a block that starts mid-line.
func readPEM(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxPEMSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxPEMSize {
		return nil, fmt.Errorf("%s is larger than %d bytes", path, maxPEMSize)
	}
	data = bytes.ReplaceAll(data, []byte("\ufeff"), nil)
	return bytes.ReplaceAll(data, []byte("----------BEGIN "), []byte("-----\n-----BEGIN ")), nil
}
