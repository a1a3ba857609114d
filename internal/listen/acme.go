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
	"sync/atomic"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/net/idna"

	"cached/internal/base/panics"
	"cached/internal/base/wake"
)

// ACME configures certificates that are obtained and renewed automatically.
// Using it accepts the authority's terms of service.
type ACME struct {
	Hosts        []string     // the only names for which certificates are requested
	CacheDir     string       // gets a directory for each authority
	DirectoryURL string       // empty is Let's Encrypt
	Email        string       // optional contact for the authority
	Client       *http.Client // nil is the default client

	// HTTP, unless nil, is what the plain listeners answer from. That allows the
	// challenge HTTP-01 besides TLS-ALPN-01.
	HTTP *Challenges

	// EABKeyID and EABKeyFile are the external account binding that some authorities demand.
	EABKeyID, EABKeyFile string
	binding              *acme.ExternalAccountBinding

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

const (
	// A client waits up to issueWait for a certificate, and then gets issueGrace
	// to finish the handshake, whatever its deadline was.
	issueWait  = 30 * time.Second
	issueGrace = 5 * time.Second

	attemptTimeout = 5 * time.Minute

	// The pause after a failure doubles from firstPause to longestPause. Let's Encrypt
	// allows five failed validations an hour, and from validationPause there are four.
	firstPause      = time.Minute
	validationPause = 5 * time.Minute
	longestPause    = time.Hour
	// longestRetryAfter is the longest window of Let's Encrypt's limits.
	longestRetryAfter = 7 * 24 * time.Hour

	// checkInterval is how often certificates are looked at, at least. A timer for
	// the whole wait would stand still while the machine sleeps.
	checkInterval = time.Hour
)

// An acmeHost is one name's certificates. Handshakes say which they need, and
// one goroutine obtains and renews those, so that the name has one order at a time.
type acmeHost struct {
	issuer    *issuer
	name      string
	asked     chan struct{}                   // a nudge: there is a new wish
	challenge atomic.Pointer[tls.Certificate] // while the authority validates
	// challengeTypes is in the order in which to try them. It belongs to the host's goroutine.
	challengeTypes []string

	mu      sync.Mutex
	slots   [keyTypes]slot
	failure error         // while pausing after it
	changed chan struct{} // closed and replaced when either of those changes
}

// A slot is the place for a host's certificate with one type of key.
type slot struct {
	cert      *tls.Certificate // may be nil
	wanted    bool             // a client has needed it
	inherited bool             // its authority is not known yet
	unsaved   bool
	renewAt   time.Time
}

func expired(cert *tls.Certificate) bool { return cert == nil || time.Now().After(cert.Leaf.NotAfter) }

// renewalTime leaves a third of a certificate's life for failures.
func renewalTime(cert *tls.Certificate) time.Time {
	return cert.Leaf.NotAfter.Add(-cert.Leaf.NotAfter.Sub(cert.Leaf.NotBefore) / 3)
}

func (i *issuer) newHost(name string) *acmeHost {
	h := &acmeHost{issuer: i, name: name, asked: make(chan struct{}, 1), changed: make(chan struct{}), challengeTypes: i.authority.config.challengeTypes()}
	for kind := range keyTypes {
		if cert := h.stored(kind); cert != nil {
			h.slots[kind] = slot{cert: cert, renewAt: renewalTime(cert)}
		} else if cert := parseCertificate(i.cache.inherit(kind.file(name)), name); cert != nil {
			h.slots[kind] = slot{cert: cert, inherited: true}
		}
	}
	return h
}

func (h *acmeHost) stored(kind keyType) *tls.Certificate {
	content, _ := h.issuer.cache.read(kind.file(h.name)) // A new one will replace what cannot be read.
	return parseCertificate(content, h.name)
}

// certificate waits for the authority only if there is nothing to show the client.
func (h *acmeHost) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if isChallenge(hello) {
		if answer := h.challenge.Load(); answer != nil {
			return answer, nil
		}
		return nil, fmt.Errorf("no ACME challenge is under way for %s", h.name)
	}
	cert, changed, err := h.offer(hello)
	if cert != nil || err != nil {
		return cert, err
	}
	for timeout := time.After(issueWait); cert == nil && err == nil; cert, changed, err = h.offer(hello) {
		select {
		case <-changed:
		case <-timeout:
			return nil, fmt.Errorf("the certificate for %s is still being obtained", h.name)
		case <-hello.Context().Done():
			return nil, hello.Context().Err()
		}
	}
	return cert, errors.Join(err, hello.Conn.SetDeadline(time.Now().Add(issueGrace)))
}

// offer notes what the client needs, and returns a certificate for it, or why
// there is none, or else a channel that closes when to ask again.
func (h *acmeHost) offer(hello *tls.ClientHelloInfo) (*tls.Certificate, <-chan struct{}, error) {
	kind := keyTypeFor(hello)
	h.mu.Lock()
	defer h.mu.Unlock()
	if s := &h.slots[kind]; !s.wanted || expired(s.cert) {
		s.wanted = true
		wake.Nudge(h.asked)
	}
	for _, s := range h.slots[kind:] {
		if !expired(s.cert) && (s.cert == h.slots[kind].cert || suits(hello, s.cert)) {
			return s.cert, nil, nil
		}
	}
	if h.failure != nil {
		return nil, nil, fmt.Errorf("no certificate for %s: %q", h.name, h.failure.Error())
	}
	return nil, h.changed, nil
}

// update changes the host's state, and wakes the handshakes that wait for it.
func (h *acmeHost) update(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
	close(h.changed)
	h.changed = make(chan struct{})
}

func (h *acmeHost) slot(kind keyType) slot {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.slots[kind]
}

// maintain keeps the wanted certificates fresh until ctx ends.
func (h *acmeHost) maintain(ctx context.Context) {
	for failures, fellBack := 0, false; ctx.Err() == nil; {
		next, err := h.refresh(ctx)
		switch {
		case err == nil:
			failures, fellBack = 0, false
			select {
			case <-h.asked:
			case <-time.After(time.Until(next)):
			case <-ctx.Done():
			}
		case ctx.Err() != nil:
		case errors.Is(err, errValidation) && len(h.challengeTypes) > 1 && !fellBack:
			// Clients wait on for this. It counts as a failure, so the pauses that follow are longer.
			failures, fellBack = failures+1, true
			h.issuer.logger.Warn("trying another challenge", "host", h.name, "error", err)
		default:
			pause := pauseAfter(err, failures)
			failures++
			h.issuer.logger.Error("cannot obtain a certificate", "host", h.name, "error", err, "retry_in", pause)
			h.update(func() { h.failure = err })
			wake.Sleep(ctx, pause)
			h.update(func() { h.failure = nil })
		}
	}
}

// pauseAfter returns how long to leave the authority alone after a failure that
// follows a number of others.
func pauseAfter(err error, earlier int) time.Duration {
	asked := min(retryAfter(err), longestRetryAfter)
	first := firstPause
	switch {
	case errors.Is(err, errValidation):
		first = validationPause
	case asked > 0:
		first = time.Second // It has said when, so this only stops a quick loop.
	}
	return max(asked, min(first<<min(earlier, 12), longestPause))
}

// refresh does what is due, and returns when to look again.
func (h *acmeHost) refresh(ctx context.Context) (next time.Time, err error) {
	defer func() { err = errors.Join(err, h.issuer.onPanic.Recovered("obtaining a certificate", recover())) }()
	next = time.Now().Add(checkInterval)
	for kind := range keyTypes {
		s := h.slot(kind)
		if !s.wanted {
			continue
		}
		if !time.Now().Before(s.renewAt) {
			if s, err = h.replace(ctx, kind, s); err != nil {
				return next, err
			}
		}
		if s.unsaved {
			s.unsaved = !h.save(kind, s.cert)
		}
		h.update(func() { h.slots[kind] = s })
		if s.renewAt.Before(next) {
			next = s.renewAt
		}
	}
	return next, nil
}

// replace returns the successor of a slot that is empty, due or inherited.
func (h *acmeHost) replace(ctx context.Context, kind keyType, old slot) (slot, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()

	// Another daemon that shares the directory may have been first.
	if cert := h.stored(kind); cert != nil && time.Now().Before(renewalTime(cert)) {
		return slot{cert: cert, wanted: true, renewAt: renewalTime(cert)}, nil
	}
	if old.inherited {
		if ours, err := h.issuer.authority.issued(ctx, old.cert); err != nil || ours {
			return slot{cert: old.cert, wanted: true, unsaved: true, renewAt: renewalTime(old.cert)}, err
		}
	}
	cert, err := h.issuer.authority.order(ctx, h.name, kind, h.authorize)
	if err != nil {
		return old, err
	}
	h.issuer.logger.Info("obtained a certificate", "host", h.name, "key", kind, "expiry", cert.Leaf.NotAfter)
	renewAt := renewalTime(cert)
	if renewAt.Before(time.Now()) { // backdated, or our clock is ahead
		renewAt = time.Now().Add(time.Until(cert.Leaf.NotAfter) / 2)
	}
	return slot{cert: cert, wanted: true, unsaved: true, renewAt: renewAt}, nil
}

func (h *acmeHost) save(kind keyType, cert *tls.Certificate) bool {
	err := h.issuer.cache.write(kind.file(h.name), encodePEM(cert.PrivateKey, cert.Certificate))
	if err != nil {
		h.issuer.logger.Error("cannot save a certificate; it is served from memory", "host", h.name, "error", err)
	}
	return err == nil
}
