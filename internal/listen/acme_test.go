package listen

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"cached/internal/test/acmetest"
	"cached/internal/test/watch"
)

const shop = "shop.example"

// serveHandshakes runs until the listener is closed.
func serveHandshakes(l *Listener) {
	var clients sync.WaitGroup
	defer clients.Wait()
	for {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		clients.Go(func() {
			_, _ = l.Handshake(conn, later())
			_ = conn.Close()
		})
	}
}

// An acmeSite is a listener that has its certificates from an authority.
type acmeSite struct {
	*Listener
	config ACME
	log    watch.Transcript
}

func newACMESite(t *testing.T, pebble *acmetest.Authority, cacheDir string, inheritFrom ...string) *acmeSite {
	s := &acmeSite{config: ACME{
		Hosts: []string{" Shop.example."}, CacheDir: cacheDir, InheritFrom: inheritFrom, DirectoryURL: pebble.DirectoryURL, Client: pebble.Client(),
	}}
	s.Listener, _ = openTLS(t, "127.0.0.1:0,https", TLSConfig{ACME: s.config, Logger: slog.New(slog.NewTextHandler(&s.log, nil))})
	go serveHandshakes(s.Listener)
	return s
}

func (s *acmeSite) port() int { return s.Addr().(*net.TCPAddr).Port }

func (s *acmeSite) visit(roots *x509.CertPool) (*x509.Certificate, error) {
	return shown(s.Listener, &tls.Config{ServerName: shop, RootCAs: roots, MinVersion: tls.VersionTLS13})
}

func (s *acmeSite) awaitLog(t *testing.T, text string) {
	watch.Until(t, text, func() bool { return strings.Contains(s.log.String(), text) })
}

func TestACMEWithPebble(t *testing.T) {
	staging, dir := acmetest.New(t), filepath.Join(t.TempDir(), "acme")
	s := newACMESite(t, staging, dir)
	roots := staging.ValidateAt(s.port())
	var visitors sync.WaitGroup
	for range 5 {
		visitors.Go(func() {
			if cert, err := s.visit(roots); err != nil || cert.PublicKeyAlgorithm != x509.ECDSA {
				t.Errorf("a client with only TLS 1.3 got no ECDSA certificate: %v", err)
			}
		})
	}
	visitors.Wait()
	issued := must(s.visit(roots))
	must(shown(s.Listener, onlyRSA(shop)))
	if _, err := shown(s.Listener, &tls.Config{ServerName: "other.example"}); err == nil || staging.Orders() != 2 {
		t.Errorf("%d orders for two types of key; a name that is not on the list got %v", staging.Orders(), err)
	}

	production := acmetest.New(t)
	s = newACMESite(t, production, dir)
	if _, err := s.visit(production.ValidateAt(s.port())); err != nil {
		t.Errorf("after a change of authority: %v", err)
	}

	staging.Close()
	if cached, err := newACMESite(t, staging, dir).visit(roots); err != nil || !cached.Equal(issued) {
		t.Errorf("the certificate did not come from the cache after a restart: %v", err)
	}
}

func TestAutocertsFilesAreInherited(t *testing.T) {
	pebble, old := acmetest.New(t), t.TempDir()
	manager := &autocert.Manager{
		Prompt: autocert.AcceptTOS, Cache: autocert.DirCache(old), Client: &acme.Client{DirectoryURL: pebble.DirectoryURL, HTTPClient: pebble.Client()},
	}
	server := httptest.NewUnstartedServer(nil)
	server.TLS = manager.TLSConfig()
	server.StartTLS()
	defer server.Close()
	roots := pebble.ValidateAt(server.Listener.Addr().(*net.TCPAddr).Port)
	issued := must(shown(&Listener{Endpoint: server.Listener.Addr().String()}, &tls.Config{ServerName: shop}))

	s := newACMESite(t, pebble, t.TempDir(), old)
	if cert := must(s.visit(roots)); !cert.Equal(issued) {
		t.Error("the certificate was not inherited")
	}
	watch.Until(t, "the certificate's new file", func() bool {
		content, _ := os.ReadFile(filepath.Join(s.config.AuthorityDir(), shop))
		cert := parseCertificate(content, shop)
		return cert != nil && cert.Leaf.Equal(issued)
	})
	if pebble.Orders() != 1 {
		t.Errorf("%d orders", pebble.Orders())
	}

	other := acmetest.New(t)
	s = newACMESite(t, other, old)
	otherRoots := other.ValidateAt(s.port())
	watch.Until(t, "another authority's certificate", func() bool {
		_, err := s.visit(otherRoots)
		return err == nil
	})

	pebble.Close()
	s = newACMESite(t, pebble, old)
	must(s.visit(roots))
	s.awaitLog(t, "cannot obtain")
	must(s.visit(roots))
}

func TestRenewalThatCannotBeSavedIsServed(t *testing.T) {
	pebble := acmetest.New(t)
	pebble.Lifetime = 4 * time.Second
	s := newACMESite(t, pebble, t.TempDir())
	pebble.ValidateAt(s.port())
	check(t, os.RemoveAll(s.config.AuthorityDir()))
	check(t, os.WriteFile(s.config.AuthorityDir(), nil, 0o600))
	first := must(s.visit(nil))
	watch.Until(t, "a renewal without a visitor", func() bool { return strings.Count(s.log.String(), "cannot save a certificate") > 1 })
	watch.Until(t, "the renewed certificate", func() bool { return !must(s.visit(nil)).Equal(first) })
}

func TestFailedChallengeIsExplained(t *testing.T) {
	pebble := acmetest.New(t)
	s := newACMESite(t, pebble, t.TempDir())
	elsewhere := open(t, Options{}, "127.0.0.1:0")
	check(t, elsewhere.Pause())
	pebble.ValidateAt(elsewhere.Addr().(*net.TCPAddr).Port)
	for range 3 {
		_, err := s.visit(nil)
		wantError(t, err, "tls")
	}
	if log := s.log.String(); !strings.Contains(log, "Failed to connect") || !strings.Contains(log, "retry_in=5m") || pebble.Orders() != 1 {
		t.Errorf("after %d orders, the log holds:\n%s", pebble.Orders(), log)
	}
}

func TestFailedValidationsStayWithinTheLimit(t *testing.T) {
	for _, attempts := range [][]time.Duration{{0}, {0, 0}} { // without and with a second type of challenge
		for failures := len(attempts) - 1; failures < 100; failures++ {
			attempts = append(attempts, attempts[failures]+pauseAfter(errValidation, failures))
		}
		for i, fifth := range attempts[4:] {
			if span := fifth - attempts[i]; span <= time.Hour || span > 4*time.Hour {
				t.Fatalf("five attempts from number %d take %v", i, span)
			}
		}
	}
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestRetryAfterIsRespected(t *testing.T) {
	for _, c := range []struct {
		status     int
		retryAfter string
		want       time.Duration
	}{
		{429, "5", 5 * time.Second},
		{429, "10800", 3 * time.Hour},
		{503, "Sat, 01 Jan 2000 02:00:00 GMT", 2 * time.Hour}, // the bubble's clock starts at midnight
		{429, "soon", firstPause},
	} {
		synctest.Test(t, func(t *testing.T) {
			var requests atomic.Int64
			var log watch.Transcript
			refuse := transportFunc(func(*http.Request) (*http.Response, error) {
				requests.Add(1)
				return &http.Response{StatusCode: c.status, Header: http.Header{"Retry-After": {c.retryAfter}}, Body: io.NopCloser(strings.NewReader("too many"))}, nil
			})
			config := ACME{Hosts: []string{shop}, CacheDir: t.TempDir(), DirectoryURL: "https://127.0.0.1:1", Client: &http.Client{Transport: refuse}}
			i := must(newIssuer(config, slog.New(slog.NewTextHandler(&log, nil)), nil))
			defer i.close()
			visit := func() error {
				_, _, err := i.host(shop).offer(new(tls.ClientHelloInfo))
				synctest.Wait()
				return err
			}
			check(t, visit())
			wantError(t, errors.New(log.String()), "too many")
			time.Sleep(c.want - time.Millisecond)
			wantError(t, visit(), "too many")
			early := requests.Load()
			time.Sleep(time.Millisecond)
			if synctest.Wait(); early != 1 || requests.Load() != 2 {
				t.Errorf("%+v: %d requests before the time, and %d at it", c, early, requests.Load())
			}
		})
	}
}

// brokenAuthority returns a listener whose authority answers with handler.
func brokenAuthority(t *testing.T, logger *slog.Logger, handler http.HandlerFunc) (*Listener, *Certificates) {
	server := httptest.NewTLSServer(handler)
	t.Cleanup(server.Close)
	return openTLS(t, "127.0.0.1:0,https", TLSConfig{Logger: logger, ACME: ACME{
		Hosts: []string{"shop.example"}, CacheDir: t.TempDir(), DirectoryURL: server.URL, Client: server.Client(),
	}})
}

// greet starts a client's handshake, and returns the outcome of the listener's.
func greet(t *testing.T, l *Listener) error {
	client, server := connect(t, l)
	go func() { _ = tls.Client(client, &tls.Config{ServerName: "shop.example"}).Handshake() }()
	_, err := l.Handshake(server, later())
	return err
}

func TestQuickACMEFailuresAreLoggedOnce(t *testing.T) {
	var log watch.Transcript
	l, _ := brokenAuthority(t, slog.New(slog.NewTextHandler(&log, nil)), func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "go away", http.StatusForbidden)
	})
	for range 10 {
		wantError(t, greet(t, l), "TLS handshake")
	}
	if text := log.String(); !strings.Contains(text, "go away") || strings.Count(text, "\n") != 1 {
		t.Errorf("the log holds:\n%s", text)
	}
}

func TestPauseDoesNotWaitForTheAuthority(t *testing.T) {
	asked, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	l, _ := brokenAuthority(t, nil, func(w http.ResponseWriter, _ *http.Request) {
		close(asked)
		<-release
		w.WriteHeader(http.StatusForbidden)
	})
	go func() {
		<-asked
		_ = l.Pause() // If that fails, the handshake never ends.
	}()
	wantError(t, greet(t, l), "canceled")
}

func TestCacheIsCheckedAgain(t *testing.T) {
	_, certificates := brokenAuthority(t, nil, http.NotFound)
	check(t, certificates.CheckCache())
	dir := certificates.issuer.cache.path
	check(t, os.Remove(dir))
	check(t, os.WriteFile(dir, nil, 0o600))
	wantError(t, certificates.CheckCache(), "cannot write")
}

func TestACMEConfigErrors(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "file")
	check(t, os.WriteFile(file, nil, 0o600))
	for want, config := range map[string]ACME{
		"wildcards":        {Hosts: []string{"*.shop.example"}, CacheDir: dir},
		"not an address":   {Hosts: []string{"127.0.0.1"}, CacheDir: dir},
		"fully qualified":  {Hosts: []string{"shop"}, CacheDir: dir},
		"disallowed":       {Hosts: []string{"shop.example:443"}, CacheDir: dir},
		"not an https URL": {Hosts: []string{"shop.example"}, CacheDir: dir, DirectoryURL: "127.0.0.1/dir"},
		"not a directory":  {Hosts: []string{"shop.example"}, CacheDir: file},
	} {
		_, err := NewCertificates(TLSConfig{ACME: config})
		wantError(t, err, want)
	}
}

func TestACMEPanicIsReported(t *testing.T) {
	reports := make(chan string, 1)
	bug := transportFunc(func(*http.Request) (*http.Response, error) { panic("a bug") })
	l, _ := openTLS(t, "127.0.0.1:0,https", TLSConfig{OnPanic: func(report string) { reports <- report }, ACME: ACME{
		Hosts: []string{shop}, CacheDir: t.TempDir(), DirectoryURL: "https://127.0.0.1:1", Client: &http.Client{Transport: bug},
	}})
	wantError(t, greet(t, l), "internal error")
	wantError(t, errors.New(<-reports), "a bug")
}
