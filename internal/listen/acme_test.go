package listen

import (
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"cached/internal/listen/acmetest"
)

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

func TestACMEWithPebble(t *testing.T) {
	pebble := acmetest.New(t)
	config := TLSConfig{ACME: ACME{
		Hosts:        []string{"Shop.example."},
		CacheDir:     filepath.Join(t.TempDir(), "acme"),
		DirectoryURL: pebble.DirectoryURL,
		Client:       pebble.Client(),
	}}
	l, _ := openTLS(t, "127.0.0.1:0,https", config)
	roots := pebble.ValidateAt(l.Addr().(*net.TCPAddr).Port)
	go serveHandshakes(l)
	visit := func(l *Listener, name string) (*x509.Certificate, error) {
		conn, err := tls.Dial("tcp", l.Endpoint, &tls.Config{ServerName: name, RootCAs: roots})
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		return conn.ConnectionState().PeerCertificates[0], nil
	}

	issued, err := visit(l, "shop.example")
	check(t, err)
	if _, err := visit(l, "other.example"); err == nil {
		t.Error("a name that is not on the list got a certificate")
	}

	pebble.Close()
	restarted, _ := openTLS(t, "127.0.0.1:0,https", config)
	go serveHandshakes(restarted)
	if cached, err := visit(restarted, "shop.example"); err != nil || !cached.Equal(issued) {
		t.Errorf("the certificate did not come from the cache after a restart: %v", err)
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
	var log strings.Builder
	l, _ := brokenAuthority(t, slog.New(slog.NewTextHandler(&log, nil)), func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "go away", http.StatusForbidden)
	})
	for range 10 {
		wantError(t, greet(t, l), "TLS handshake")
	}
	// One line has the cause, and one that clients are turned away until the next try.
	if text := log.String(); !strings.Contains(text, "go away") || strings.Count(text, "\n") > 2 {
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
	dir := certificates.issuer.cacheDir
	check(t, os.Remove(dir))
	check(t, os.WriteFile(dir, nil, 0o600))
	wantError(t, certificates.CheckCache(), "cannot write")
}

func TestOverdueRenewal(t *testing.T) {
	const day = 24 * time.Hour
	issued := time.Now()
	cert := &x509.Certificate{NotBefore: issued, NotAfter: issued.Add(90 * day)}
	if overdue(cert, issued.Add(61*day)) || !overdue(cert, issued.Add(86*day)) {
		t.Error("a certificate for 90 days is overdue in its last four, and not when renewal begins")
	}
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

type panickingTransport struct{}

func (panickingTransport) RoundTrip(*http.Request) (*http.Response, error) { panic("a bug") }

func TestACMEPanicReachesTheConnection(t *testing.T) {
	l, _ := openTLS(t, "127.0.0.1:0,https", TLSConfig{ACME: ACME{
		Hosts: []string{"shop.example"}, CacheDir: t.TempDir(),
		DirectoryURL: "https://127.0.0.1:1", Client: &http.Client{Transport: panickingTransport{}},
	}})
	defer func() {
		cause, _ := recover().(error)
		wantError(t, cause, "panickingTransport")
	}()
	_ = greet(t, l)
}
