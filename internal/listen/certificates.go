package listen

import (
	"bytes"
	"cmp"
	"context"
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
	"sync"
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
	Sources []Source
	// Inherited, unless nil, takes the place of Pairs and Sources.
	Inherited *Keyring
	// RefuseDuplicates, unless nil, is asked whether a Source may not have a name that another has.
	RefuseDuplicates func() bool
	ACME             ACME
	Open             func(name string) (*os.File, error) // for the files of certificates and of ACME.EABKeyFile; nil is os.Open
	Logger           *slog.Logger                        // nil discards
	OnPanic          panics.Reporter
}

// Certificates picks the certificate for each TLS client. One value serves
// all the https listeners of a daemon.
type Certificates struct {
	withHTTP2, withoutHTTP2 *tls.Config

	open             func(name string) (*os.File, error)
	logger           *slog.Logger
	issuer           *issuer // nil without ACME
	refuseDuplicates func() bool

	mu     sync.Mutex // held while the ring changes; handshakes never take it
	ring   Keyring
	loaded atomic.Pointer[map[string]certificateSet] // by listener, or "" for all
}

// NewCertificates reads the files and prepares ACME, without contacting the
// certificate authority. The caller must close the result.
func NewCertificates(config TLSConfig) (*Certificates, error) {
	c := &Certificates{refuseDuplicates: config.RefuseDuplicates, open: config.Open, logger: cmp.Or(config.Logger, slog.New(slog.DiscardHandler))}
	if c.open == nil {
		c.open = os.Open
	}
	if err := c.fill(config); err != nil {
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
	c.withHTTP2, c.withoutHTTP2 = c.newConfig(protocols), c.newConfig(protocols[1:])
	return c, nil
}

func (c *Certificates) newConfig(protocols []string) *tls.Config {
	config := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: protocols}
	config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		cert, err := c.choose(hello, specOf(hello))
		if cert != nil {
			helloOf(hello).Certificate = cert.Leaf
		}
		return cert, err
	}
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		helloOf(hello).JA3 = ja3(hello)
		return c.narrow(config, hello, specOf(hello))
	}
	return config
}

// narrow applies the policies of the listener and of the certificate that a client will get.
func (c *Certificates) narrow(config *tls.Config, hello *tls.ClientHelloInfo, spec *Spec) (*tls.Config, error) {
	entry, _, err := c.pick(hello, spec)
	policy := spec.Frontend.Policy
	if entry != nil {
		policy = entry.Policy.over(policy)
	}
	return policy.apply(config), err
}

// IsEmpty reports whether no client could get a certificate.
func (c *Certificates) IsEmpty() bool { return c.issuer == nil && len(*c.loaded.Load()) == 0 }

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

func namesOf(cert *tls.Certificate) (names []string) {
	for _, name := range cert.Leaf.DNSNames {
		names = append(names, strings.ToLower(name))
	}
	if name := cert.Leaf.Subject.CommonName; names == nil && name != "" {
		return []string{strings.ToLower(name)}
	}
	return names
}

type specKey struct{}

// withSpec returns the context for a handshake on a listener.
func withSpec(ctx context.Context, s *Spec) context.Context {
	return context.WithValue(ctx, specKey{}, s)
}

func specOf(hello *tls.ClientHelloInfo) *Spec { return hello.Context().Value(specKey{}).(*Spec) }

func (c *Certificates) choose(hello *tls.ClientHelloInfo, spec *Spec) (*tls.Certificate, error) {
	switch entry, host, err := c.pick(hello, spec); {
	case err != nil:
		return nil, err
	case host != nil:
		return host.certificate(hello)
	default:
		return entry.cert, nil
	}
}

// pick prefers the listener's own files. Of the rest it takes a file with the exact name, then
// ACME, then a file with a wildcard. The fallbacks come last. It skips files that do not suit the client.
func (c *Certificates) pick(hello *tls.ClientHelloInfo, spec *Spec) (*Entry, *acmeHost, error) {
	name, sets := strings.ToLower(hello.ServerName), *c.loaded.Load()
	own, shared, host := sets[spec.Name], sets[""], c.issuer.host(name)
	entries := own.matching(name)
	tryShared := len(entries) == 0 && !spec.Frontend.OwnOnly
	switch {
	case host != nil && (isChallenge(hello) || tryShared && shared.byName[name] == nil):
		return nil, host, nil
	case tryShared:
		entries = shared.matching(name)
	}
	switch {
	case len(entries) > 0, spec.Frontend.AbortUnknown && name != "":
	case own.fallbacks != nil:
		entries = own.fallbacks
	default:
		entries = shared.fallbacks
	}
	if len(entries) == 0 {
		return nil, nil, fmt.Errorf("no certificate for server name %q", name)
	}
	// If none suits, the handshake fails with the reason.
	best := slices.IndexFunc(entries, func(e *Entry) bool { return suits(hello, e.cert) })
	return entries[max(best, 0)], nil, nil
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

// read fills in an entry from its files.
func (c *Certificates) read(e *Entry) (err error) {
	e.ChainPEM, err = c.readPEM(e.Cert)
	e.KeyPEM = e.ChainPEM
	if e.Key != "" && err == nil {
		e.KeyPEM, err = c.readPEM(e.Key)
	}
	if err != nil {
		return fmt.Errorf("certificate %s: %w", e.Cert, err)
	}
	if err := e.parse(); err != nil {
		return err
	}
	if expired(e.cert) {
		c.logger.Warn("certificate has expired", "file", e.Cert, "expiry", e.cert.Leaf.NotAfter)
	}
	return nil
}

func (e *Entry) parse() error {
	cert, err := tls.X509KeyPair(e.ChainPEM, e.KeyPEM)
	if bytes.Contains(e.KeyPEM, []byte("ENCRYPTED PRIVATE KEY")) || bytes.Contains(e.KeyPEM, []byte("Proc-Type: 4,ENCRYPTED")) {
		err = errors.New("the private key is encrypted; remove its passphrase")
	}
	if err != nil {
		return fmt.Errorf("certificate %s: %w", e.Cert, err)
	}
	e.cert = &cert
	return nil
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
	text, err := readText(file, path, maxPEMSize)
	if err != nil {
		return nil, err
	}
	text = joint.ReplaceAll(text, []byte("\n-----BEGIN "))
	return text, checkBlocks(path, text)
}

// readText refuses more than limit bytes, in an error that calls the text name.
func readText(r io.Reader, name string, limit int) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(r), int64(limit)+1))
	if err == nil && len(text) > limit {
		err = fmt.Errorf("%s is larger than %d bytes", name, limit)
	}
	return text, err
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
