package listen

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"
	"golang.org/x/net/idna"

	"cached/internal/panics"
)

const (
	// A client that waited longer than slowIssue for its certificate gets
	// issueGrace to finish the handshake, whatever its deadline was.
	slowIssue  = 100 * time.Millisecond
	issueGrace = 5 * time.Second

	complaintInterval = time.Minute
)

// ACME configures certificates that are obtained and renewed automatically,
// by the TLS-ALPN-01 challenge. Using it accepts the authority's terms of
// service.
type ACME struct {
	Hosts        []string     // the only names for which certificates are requested
	CacheDir     string       // keeps the account key and the certificates
	DirectoryURL string       // empty is Let's Encrypt
	Email        string       // optional contact for the authority
	Client       *http.Client // nil is the default client
}

// issuer obtains certificates for an allow-list of names.
type issuer struct {
	hosts    map[string]bool
	cacheDir string
	manager  *autocert.Manager
	logger   *slog.Logger

	mu         sync.Mutex
	complaints map[string]bool // those logged since forgotten
	forgotten  time.Time
}

func newIssuer(config ACME, logger *slog.Logger) (*issuer, error) {
	hosts := make(map[string]bool)
	for _, host := range config.Hosts {
		name, err := acmeName(host)
		if err != nil {
			return nil, fmt.Errorf("ACME host %q: %w", host, err)
		}
		hosts[name] = true
	}
	if config.DirectoryURL != "" {
		if u, err := url.Parse(config.DirectoryURL); err != nil || u.Scheme != "https" || u.Host == "" {
			return nil, fmt.Errorf("ACME directory %q is not an https URL", config.DirectoryURL)
		}
	}
	if err := prepareCache(config.CacheDir); err != nil {
		return nil, fmt.Errorf("ACME cache directory: %w", err)
	}
	return &issuer{hosts: hosts, cacheDir: config.CacheDir, logger: logger, manager: &autocert.Manager{
		Prompt:     autocert.AcceptTOS,
		Cache:      autocert.DirCache(config.CacheDir),
		HostPolicy: autocert.HostWhitelist(slices.Collect(maps.Keys(hosts))...),
		Email:      config.Email,
		Client:     &acme.Client{DirectoryURL: config.DirectoryURL, HTTPClient: config.Client, UserAgent: "cached"},
	}}, nil
}

// acmeName returns host as clients send it in SNI.
func acmeName(host string) (string, error) {
	if strings.Contains(host, "*") {
		return "", errors.New("wildcards need a DNS challenge, which is not supported")
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return "", errors.New("a host name is needed, not an address")
	}
	name, err := idna.Lookup.ToASCII(strings.TrimSuffix(host, "."))
	if err != nil {
		return "", err
	}
	if !strings.Contains(strings.Trim(name, "."), ".") {
		return "", errors.New("a fully qualified name is needed")
	}
	return name, nil
}

// prepareCache proves now that the directory can be written. Autocert ignores
// such errors, and would run into the authority's rate limits by asking for
// new certificates at every start.
func prepareCache(dir string) error {
	if dir == "" {
		return errors.New("none is set")
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	trial, err := os.CreateTemp(dir, "trial")
	if err != nil {
		return err
	}
	return errors.Join(trial.Close(), os.Remove(trial.Name()))
}

// CheckCache proves again that certificates obtained by ACME can be kept. Call
// it after a change of user.
func (c *Certificates) CheckCache() error {
	if c.issuer == nil {
		return nil
	}
	if err := prepareCache(c.issuer.cacheDir); err != nil {
		return fmt.Errorf("ACME cache directory: user %d cannot write to it: %w", os.Geteuid(), err)
	}
	return nil
}

// covers reports whether name is on the allow-list. A nil issuer covers none.
func (i *issuer) covers(name string) bool { return i != nil && i.hosts[name] }

func isChallenge(hello *tls.ClientHelloInfo) bool {
	return slices.Equal(hello.SupportedProtos, []string{acme.ALPNProto})
}

// certificate waits for the authority when there is no certificate yet.
func (i *issuer) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if isChallenge(hello) {
		return i.manager.GetCertificate(hello)
	}
	type outcome struct {
		cert        *tls.Certificate
		err         error
		panicReport string
	}
	// Autocert cannot be interrupted, so a handshake that is cut leaves it behind.
	start, done := time.Now(), make(chan outcome, 1)
	go func() {
		var got outcome
		defer func() { done <- got }()
		defer panics.Reporter(func(report string) { got.panicReport = report }).Contain("obtaining a certificate")
		got.cert, got.err = i.obtain(hello)
	}()
	select {
	case <-hello.Context().Done():
		return nil, hello.Context().Err()
	case got := <-done:
		if got.panicReport != "" {
			panic(errors.New(got.panicReport)) // on the connection's goroutine, whose owner contains and reports it
		}
		if got.err == nil && time.Since(start) > slowIssue {
			got.err = hello.Conn.SetDeadline(time.Now().Add(issueGrace))
		}
		return got.cert, got.err
	}
}

func (i *issuer) obtain(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	host := strings.ToLower(hello.ServerName)
	cert, err := i.manager.GetCertificate(hello)
	switch {
	case err != nil:
		i.complain("cannot obtain a certificate", host, err)
	case overdue(cert.Leaf, time.Now()): // Autocert keeps the failures of renewals to itself.
		i.complain("a certificate has not been renewed", host, fmt.Errorf("it expires at %v", cert.Leaf.NotAfter))
	}
	return cert, err
}

// overdue reports whether a certificate is in the last part of its life that
// working renewals never let it reach.
func overdue(cert *x509.Certificate, now time.Time) bool {
	const lastPart = 20
	return cert.NotAfter.Sub(now) < cert.NotAfter.Sub(cert.NotBefore)/lastPart
}

// complain logs each distinct failure once per complaintInterval, because
// clients can repeat them at will.
func (i *issuer) complain(message, host string, err error) {
	i.mu.Lock()
	if time.Since(i.forgotten) > complaintInterval {
		i.complaints, i.forgotten = make(map[string]bool), time.Now()
	}
	key := host + " " + err.Error()
	repeated := i.complaints[key]
	i.complaints[key] = true
	i.mu.Unlock()
	if !repeated {
		i.logger.Error(message, "host", host, "error", err)
	}
}
