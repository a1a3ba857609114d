package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func newSecret(t *testing.T) (secret *secretFile, path string, log *strings.Builder) {
	log = new(strings.Builder)
	secret = &secretFile{open: os.Open, exposed: "world-readable", logger: slog.New(slog.NewTextHandler(log, nil))}
	t.Cleanup(func() { _ = secret.Close() })
	return secret, filepath.Join(t.TempDir(), "secret"), log
}

func replaceFile(t *testing.T, path, content string, mode os.FileMode) {
	t.Helper()
	draft := path + ".new"
	if err := errors.Join(os.WriteFile(draft, []byte(content), mode), os.Chmod(draft, mode), os.Rename(draft, path)); err != nil {
		t.Fatal(err)
	}
}

func TestUnusableSecretsAreRefused(t *testing.T) {
	for _, content := range []string{"", "\n", " \t\r\n", "\u00a0\n", "\ufeff", "\xff\xfe\r\x00\n\x00", strings.Repeat("x", maxSecretSize+1)} {
		secret, path, _ := newSecret(t)
		replaceFile(t, path, content, 0o600)
		if secret.load(path) == nil {
			t.Errorf("%.20q was accepted at the start", content)
		}
		if _, err := secret.read(); err == nil {
			t.Errorf("%.20q was accepted at a login", content)
		}
	}
}

func TestSecretIsReadAtEachLogin(t *testing.T) {
	secret, path, _ := newSecret(t)
	if err := secret.generate(path); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 || info.Size() != generatedSecretSize {
		t.Errorf("generated %v, %v", info, err)
	}
	if err := os.WriteFile(path, []byte("rewritten\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if content, err := secret.read(); string(content) != "rewritten\n" {
		t.Errorf("read %q, %v", content, err)
	}
	replaceFile(t, path, "renamed\n", 0o600)
	if content, err := secret.read(); string(content) != "renamed\n" {
		t.Errorf("read %q, %v", content, err)
	}
	replaceFile(t, path, "out of reach\n", 0o600)
	secret.open = func(string) (*os.File, error) { return nil, os.ErrPermission }
	if content, err := secret.read(); err == nil {
		t.Errorf("read %q in place of a file that cannot be opened", content)
	}
	if err := secret.Close(); err != nil || os.Remove(path) == nil {
		t.Errorf("the generated secret was left behind (%v)", err)
	}
}

func TestEachWorldReadableSecretIsLoggedOnce(t *testing.T) {
	secret, path, log := newSecret(t)
	for _, step := range []struct {
		mode     os.FileMode
		warnings int
	}{{0o644, 1}, {0o640, 1}, {0o604, 2}} {
		replaceFile(t, path, "s3cret\n", step.mode)
		if err := secret.load(path); err != nil || strings.Count(log.String(), "world-readable") != step.warnings {
			t.Errorf("mode %o: %v, and the log holds %q", step.mode, err, log)
		}
	}
}

func TestPortsOffLoopbackAreProtected(t *testing.T) {
	for address, exposed := range map[string]bool{
		"0.0.0.0:6082": true, "[::]:6082": true, "192.0.2.1:6082": true, "127.0.0.1:6082": false, "[::1]:6082": false,
	} {
		addresses := []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:1"), netip.MustParseAddrPort(address)}
		open := &Daemon{config: Config{Secret: noSecret}}
		for _, option := range []string{"", adminTLS} {
			if err := open.checkAdminPort(port{address, option}, addresses); (err != nil) != exposed {
				t.Errorf("%s,%s without a secret: %v", address, option, err)
			}
		}
		if err := new(Daemon).checkAdminPort(port{address: address}, addresses); err != nil {
			t.Errorf("%s with a secret: %v", address, err)
		}
		for option, refused := range map[string]bool{"": exposed, apiTLS: false, apiPlain: false, "http": true} {
			if err := checkAPIPort(port{address, option}, addresses); (err != nil) != refused {
				t.Errorf("--api %s,%s: %v", address, option, err)
			}
		}
	}
}

func TestCredentialsAreLimited(t *testing.T) {
	var args []string
	for i := range maxCredentials + 1 {
		args = append(args, fmt.Sprintf("c%d:read:/a:file", i))
	}
	if parsed, err := ParseCredentials(args[:maxCredentials]); err != nil || parsed[0].File != "/a:file" {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := ParseCredentials(args); err == nil {
		t.Error("one more is accepted")
	}
}
