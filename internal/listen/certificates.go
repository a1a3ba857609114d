package listen

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"

	"cached/internal/base/textfile"

	"golang.org/x/crypto/acme"

	"cached/internal/base/panics"
)

// Pair names the PEM files of a certificate chain and its private key.
type Pair struct {
	Cert string
	Key  string // empty when Cert holds the key too
}

// TLSConfig says where certificates come from.
type TLSConfig struct {
	Pairs   []Pair // the first serves clients that ask for no known name
	ACME    ACME
	Open    func(name string) (*os.File, error) // for the files of Pairs and of ACME.EABKeyFile; nil is os.Open
	Logger  *slog.Logger                        // nil discards
	OnPanic panics.Reporter
}

// Certificates picks the certificate for each TLS client. One value serves
// all the https listeners of a daemon.
type Certificates struct {
	withHTTP2, withoutHTTP2 *tls.Config

	pairs  []Pair
	open   func(name string) (*os.File, error)
	logger *slog.Logger
	issuer *issuer // nil without ACME
	loaded atomic.Pointer[certificateSet]
}

// certificateSet is one immutable reading of the files.
type certificateSet struct {
	byName    map[string][]*tls.Certificate // lower case; wildcards as "*.example.com"
	fallbacks []*tls.Certificate            // the first file, those for its name, and then all
}

// NewCertificates reads the files and prepares ACME, without contacting the
// certificate authority. The caller must close the result.
func NewCertificates(config TLSConfig) (*Certificates, error) {
	if len(config.Pairs) == 0 && len(config.ACME.Hosts) == 0 {
		return nil, errors.New("TLS needs a certificate file or an ACME host")
	}
	c := &Certificates{pairs: config.Pairs, open: config.Open, logger: cmp.Or(config.Logger, slog.New(slog.DiscardHandler))}
	if c.open == nil {
		c.open = os.Open
	}
	if err := c.Reload(); err != nil {
		return nil, err
	}
	protocols := []string{"h2", "http/1.1", "http/1.0"} // a client that offers none of these is refused
	if len(config.ACME.Hosts) > 0 {
		var err error
		config.ACME.binding, err = config.ACME.readBinding(c.open)
		if err != nil {
			return nil, fmt.Errorf("ACME external account key: %w", err)
		}
		c.issuer, err = newIssuer(config.ACME, c.logger, config.OnPanic)
		if err != nil {
			return nil, err
		}
		protocols = append(protocols, acme.ALPNProto)
	}
	c.withHTTP2 = &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: protocols, GetCertificate: c.choose}
	noteHellos(c.withHTTP2)
	c.withoutHTTP2 = c.withHTTP2.Clone()
	c.withoutHTTP2.NextProtos = protocols[1:]
	return c, nil
}

// CheckCache proves again that certificates obtained by ACME can be kept. Call
// it after a change of user.
func (c *Certificates) CheckCache() error {
	if c.issuer == nil {
		return nil
	}
	if err := c.issuer.cache.checkWritable(); err != nil {
		return fmt.Errorf("ACME cache directory: user %d cannot write to it: %w", os.Geteuid(), err)
	}
	return nil
}

// Close abandons any order that is under way, and ends the renewals.
func (c *Certificates) Close() error {
	if c.issuer == nil {
		return nil
	}
	return c.issuer.close()
}

// Reload reads the files again. If any of them is unusable, all the
// certificates in use stay.
func (c *Certificates) Reload() error {
	set := &certificateSet{byName: make(map[string][]*tls.Certificate)}
	var all []*tls.Certificate
	for _, pair := range c.pairs {
		cert, err := c.load(pair)
		if err != nil {
			return fmt.Errorf("certificate %s: %w", pair.Cert, err)
		}
		if expired(cert) {
			c.logger.Warn("certificate has expired", "file", pair.Cert, "expiry", cert.Leaf.NotAfter)
		}
		for _, name := range namesOf(cert) {
			set.byName[name] = append(set.byName[name], cert)
		}
		all = append(all, cert)
	}
	if len(all) > 0 {
		for _, name := range namesOf(all[0]) {
			set.fallbacks = append(set.fallbacks, set.byName[name]...)
		}
		set.fallbacks = append(set.fallbacks, all...)
	}
	c.loaded.Store(set)
	return nil
}

func namesOf(cert *tls.Certificate) (names []string) {
	for _, name := range cert.Leaf.DNSNames {
		names = append(names, strings.ToLower(name))
	}
	if name := cert.Leaf.Subject.CommonName; names == nil && name != "" {
		return []string{strings.ToLower(name)}
	}
	return names
}

// choose prefers a file with the exact name, then ACME, then a file with a
// wildcard, then the first file. Among files, it skips those that do not suit the client.
func (c *Certificates) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	name := strings.ToLower(hello.ServerName)
	set := c.loaded.Load()
	certs := set.byName[name]
	if host := c.issuer.host(name); host != nil && (certs == nil || isChallenge(hello)) {
		return host.certificate(hello)
	}
	if _, parent, found := strings.Cut(name, "."); found {
		certs = slices.Concat(certs, set.byName["*."+parent])
	}
	if len(certs) == 0 {
		certs = set.fallbacks
	}
	if len(certs) == 0 {
		return nil, fmt.Errorf("no certificate for server name %q", name)
	}
	// If none suits, the handshake fails with the reason.
	best := slices.IndexFunc(certs, func(cert *tls.Certificate) bool { return suits(hello, cert) })
	return certs[max(best, 0)], nil
}

// suits reports whether the client's algorithms go with a certificate's key,
// whatever name it asked for.
func suits(hello *tls.ClientHelloInfo, cert *tls.Certificate) bool {
	nameless := *hello
	nameless.ServerName = ""
	return nameless.SupportsCertificate(cert) == nil
}

// maxPEMSize bounds a certificate or key file.
const maxPEMSize = 1 << 20

func (c *Certificates) load(p Pair) (*tls.Certificate, error) {
	chain, err := c.readPEM(p.Cert)
	if err != nil {
		return nil, err
	}
	key := chain
	if p.Key != "" {
		if key, err = c.readPEM(p.Key); err != nil {
			return nil, err
		}
	}
	if bytes.Contains(key, []byte("ENCRYPTED PRIVATE KEY")) || bytes.Contains(key, []byte("Proc-Type: 4,ENCRYPTED")) {
		return nil, errors.New("the private key is encrypted; remove its passphrase")
	}
	cert, err := tls.X509KeyPair(chain, key)
	return &cert, err
}

var (
	// joint is where cat has joined files: the second may start mid-line, and with a mark of its own.
	joint = regexp.MustCompile(`\x{feff}?-----BEGIN `)
	// anyBlockStart also matches what a word processor makes of a block's first line.
	anyBlockStart = regexp.MustCompile(`\p{Pd}BEGIN\p{Zs}`)
)

func (c *Certificates) readPEM(path string) ([]byte, error) {
	file, err := c.open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(file), maxPEMSize+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxPEMSize {
		return nil, fmt.Errorf("%s is larger than %d bytes", path, maxPEMSize)
	}
	text = joint.ReplaceAll(text, []byte("\n-----BEGIN "))
	return text, checkBlocks(path, text)
}

// checkBlocks finds what encoding/pem would skip in silence, leaving a chain that
// some clients cannot verify.
func checkBlocks(path string, text []byte) error {
	blocks := 0
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks++
	}
	switch {
	case bytes.IndexByte(text, 0) >= 0:
		return fmt.Errorf("%s holds NUL bytes: save all of it as PEM text in UTF-8, not as DER, PKCS #12 or UTF-16 without a byte order mark", path)
	case blocks < len(anyBlockStart.FindAllIndex(text, -1)):
		return fmt.Errorf("%s holds a PEM block that is cut short, or has characters such as typographic dashes or no-break spaces", path)
	}
	return nil
}
