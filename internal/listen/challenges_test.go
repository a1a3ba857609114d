package listen

import (
	"encoding/base64"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"cached/internal/test/acmetest"
)

func openACMESite(t *testing.T, pebble *acmetest.Authority, config ACME) *acmeSite {
	config.Hosts, config.DirectoryURL, config.Client = []string{shop}, pebble.DirectoryURL, pebble.Client()
	s := &acmeSite{config: config}
	s.Listener, _ = openTLS(t, "127.0.0.1:0,https", TLSConfig{ACME: config, Logger: slog.New(slog.NewTextHandler(&s.log, nil))})
	go serveHandshakes(s.Listener)
	return s
}

func TestHTTPChallengeFollowsAFailedOneAndIsRemembered(t *testing.T) {
	pebble, challenges := acmetest.New(t), new(Challenges)
	var asked atomic.Pointer[string]
	plain := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Store(&r.RequestURI)
		if _, ok := challenges.Answer(r.RequestURI + "x"); ok {
			t.Error("another token was answered")
		}
		body, _ := challenges.Answer(r.RequestURI)
		_, _ = io.WriteString(w, body) // The authority says if it is wrong.
	}))
	plain.Start()
	defer plain.Close()
	s := openACMESite(t, pebble, ACME{CacheDir: t.TempDir(), HTTP: challenges})
	must(s.visit(pebble.ValidateAt(plain.Listener.Addr().(*net.TCPAddr).Port)))
	if _, ok := challenges.Answer(*asked.Load()); ok {
		t.Error("the answer outlasts its challenge")
	}
	must(shown(s.Listener, onlyRSA(shop)))
	if log := s.log.String(); pebble.Orders() != 3 || strings.Count(log, "TLS-ALPN-01: the challenge failed") != 1 {
		t.Errorf("after %d orders, the log holds:\n%s", pebble.Orders(), log)
	}
}

func TestBothChallengesFailOnceBeforeAPause(t *testing.T) {
	pebble := acmetest.New(t)
	s := openACMESite(t, pebble, ACME{CacheDir: t.TempDir(), HTTP: new(Challenges)})
	elsewhere := open(t, Options{}, "127.0.0.1:0")
	check(t, elsewhere.Pause())
	pebble.ValidateAt(elsewhere.Addr().(*net.TCPAddr).Port)
	for range 3 {
		_, err := s.visit(nil)
		wantError(t, err, "tls")
	}
	if log := s.log.String(); !strings.Contains(log, "HTTP-01: the challenge failed") || !strings.Contains(log, "retry_in=10m") || pebble.Orders() != 2 {
		t.Errorf("after %d orders, the log holds:\n%s", pebble.Orders(), log)
	}
}

func keyFile(t *testing.T, text string) string {
	name := filepath.Join(t.TempDir(), "key")
	check(t, os.WriteFile(name, []byte(text), 0o600))
	return name
}

func TestExternalAccountBinding(t *testing.T) {
	key, dir := []byte(strings.Repeat("\xfb\xff", 16)), t.TempDir() // The two alphabets differ on it.
	pebble := acmetest.New(t)
	pebble.Accounts = map[string]string{"customer": base64.RawURLEncoding.EncodeToString(key)}
	s := openACMESite(t, pebble, ACME{CacheDir: dir, EABKeyID: "customer", EABKeyFile: keyFile(t, base64.StdEncoding.EncodeToString(key)+"\r\n")})
	must(s.visit(pebble.ValidateAt(s.port())))

	spent := keyFile(t, base64.RawURLEncoding.EncodeToString([]byte(strings.Repeat("x", 32))))
	for want, config := range map[string]ACME{
		"needs --acme-eab-kid": {CacheDir: t.TempDir()},
		"acme:error:":          {CacheDir: t.TempDir(), EABKeyID: "customer", EABKeyFile: spent},
	} {
		refused := openACMESite(t, pebble, config)
		_, err := refused.visit(nil)
		wantError(t, err, "tls")
		refused.awaitLog(t, want)
	}

	restarted := openACMESite(t, pebble, ACME{CacheDir: dir, EABKeyID: "customer", EABKeyFile: spent})
	if _, err := restarted.options.Certificates.issuer.authority.signIn(t.Context()); err != nil {
		t.Errorf("an account that exists needed its binding again: %v", err)
	}
}

func TestBadBindingKeyStopsTheStart(t *testing.T) {
	for name, want := range map[string]string{
		keyFile(t, " \n"):                     "in base64",
		keyFile(t, "key: hunter2"):            "in base64",
		keyFile(t, strings.Repeat("A", 5000)): "larger than",
		t.TempDir() + "/missing":              "no such file",
	} {
		_, err := NewCertificates(TLSConfig{ACME: ACME{Hosts: []string{shop}, CacheDir: t.TempDir(), EABKeyID: "customer", EABKeyFile: name}})
		wantError(t, err, want)
	}
}
