package listen

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"

	"golang.org/x/crypto/acme"
	"golang.org/x/net/idna"

	"cached/internal/base/panics"
)

// ACME configures certificates that are obtained and renewed automatically,
// by the TLS-ALPN-01 challenge. Using it accepts the authority's terms of
// service.
type ACME struct {
	Hosts        []string     // the only names for which certificates are requested
	CacheDir     string       // gets a directory for each authority
	DirectoryURL string       // empty is Let's Encrypt
	Email        string       // optional contact for the authority
	Client       *http.Client // nil is the default client

	// InheritFrom names directories, besides CacheDir, that may hold certificates
	// in autocert's layout, which does not tell their authority.
	InheritFrom []string
}

func (c ACME) directoryURL() string { return cmp.Or(c.DirectoryURL, acme.LetsEncryptURL) }

// Check reports a host for which there can be no certificate, or a bad URL.
func (c ACME) Check() error {
	for _, host := range c.Hosts {
		if _, err := acmeName(host); err != nil {
			return fmt.Errorf("ACME host %q: %w", host, err)
		}
	}
	if u, err := url.Parse(c.directoryURL()); err != nil || u.Scheme != "https" || u.Host == "" {
		return fmt.Errorf("ACME directory %q is not an https URL", c.DirectoryURL)
	}
	return nil
}

// acmeName returns host as clients send it in SNI.
func acmeName(host string) (string, error) {
	if strings.Contains(host, "*") {
		return "", errors.New("wildcards need a DNS challenge, which is not supported")
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return "", errors.New("a host name is needed, not an address")
	}
	name, err := idna.Lookup.ToASCII(strings.TrimSuffix(strings.TrimSpace(host), "."))
	if err != nil {
		return "", err
	}
	if !strings.Contains(strings.Trim(name, "."), ".") {
		return "", errors.New("a fully qualified name is needed")
	}
	return name, nil
}

// An issuer keeps certificates for an allow-list of names. It does without
// autocert, which hides the authority's reasons and paces its own attempts.
type issuer struct {
	hosts     map[string]*acmeHost
	cache     *acmeCache
	authority *authority
	logger    *slog.Logger
	onPanic   panics.Reporter

	stop    context.CancelFunc
	workers sync.WaitGroup
}

func newIssuer(config ACME, logger *slog.Logger, onPanic panics.Reporter) (*issuer, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	cache, err := openACMECache(config)
	if err != nil {
		return nil, fmt.Errorf("ACME cache directory: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	i := &issuer{
		hosts: make(map[string]*acmeHost), cache: cache, authority: newAuthority(config, cache, logger),
		logger: logger, onPanic: onPanic, stop: stop,
	}
	for _, host := range config.Hosts {
		name, _ := acmeName(host) // Check has seen to that.
		if i.hosts[name] == nil {
			h := i.newHost(name)
			i.hosts[name] = h
			i.workers.Go(func() { h.maintain(ctx) })
		}
	}
	return i, nil
}

// host returns nil for a name that is not on the list. A nil issuer has none.
func (i *issuer) host(name string) *acmeHost {
	if i == nil {
		return nil
	}
	return i.hosts[name]
}

func (i *issuer) close() error {
	i.stop()
	i.workers.Wait()
	return i.cache.close()
}

func isChallenge(hello *tls.ClientHelloInfo) bool {
	return slices.Equal(hello.SupportedProtos, []string{acme.ALPNProto})
}
