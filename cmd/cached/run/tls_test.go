package run

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"cached/internal/test/acmetest"
	"cached/internal/test/certtest"
)

// A tlsDaemon is the program in a process of its own, with an https listener.
type tlsDaemon struct {
	t       *testing.T
	process *os.Process
	log     *bufio.Scanner
	port    int
}

func startTLSDaemon(t *testing.T, args ...string) *tlsDaemon {
	if !slices.Contains(args, "-f") {
		args = append([]string{"-b", "none"}, args...)
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	command := &exec.Cmd{Path: self, Args: slices.Concat([]string{"varnishd", "-F", "-a", "tls=127.0.0.1:0,https"}, local(t, args...))}
	stderr, err := command.StderrPipe()
	if err == nil {
		err = command.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = command.Process.Signal(syscall.SIGTERM) // Wait says if it has already ended.
		if err := command.Wait(); err != nil {
			t.Error(err)
		}
	})
	d := &tlsDaemon{t: t, process: command.Process, log: bufio.NewScanner(stderr)}
	d.port, _ = strconv.Atoi(d.awaitLog(`listener=tls address=127.0.0.1:(\d+)`)[1])
	return d
}

func (d *tlsDaemon) awaitLog(pattern string) []string {
	for wanted := regexp.MustCompile(pattern); d.log.Scan(); {
		d.t.Log(d.log.Text())
		if match := wanted.FindStringSubmatch(d.log.Text()); match != nil {
			return match
		}
	}
	d.t.Fatalf("the daemon ended without logging %q", pattern)
	return nil
}

// visit expects an HTTP/2 response under a certificate from one of the roots.
func (d *tlsDaemon) visit(roots *x509.CertPool) {
	d.t.Helper()
	transport := &http.Transport{ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{ServerName: "shop.example", RootCAs: roots}}
	defer transport.CloseIdleConnections()
	response, err := (&http.Client{Transport: transport}).Get("https://127.0.0.1:" + strconv.Itoa(d.port))
	if err != nil {
		d.t.Fatal(err)
	}
	defer response.Body.Close()
	if response.ProtoMajor != 2 || response.Header.Get("X-Varnish") == "" {
		d.t.Errorf("got %s with %v", response.Proto, response.Header)
	}
}

func certificateFile(t *testing.T) string {
	cert := certtest.New(t, "shop.example")
	return writeFile(t, string(cert.CertPEM)+string(cert.KeyPEM))
}

func TestACMEFlagsObtainACertificate(t *testing.T) {
	if runtime.GOOS == "darwin" {
		t.Skip("SSL_CERT_FILE, by which the daemon trusts the authority, means nothing here")
	}
	pebble := acmetest.New(t)
	t.Setenv("SSL_CERT_FILE", writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pebble.Certificate().Raw}))))
	args := []string{"--acme", "shop.example", "--acme-directory", pebble.DirectoryURL, "--acme-email", "admin@shop.example", "--acme-cache", t.TempDir(), defaultJail}
	first := startTLSDaemon(t, args...)
	roots := pebble.ValidateAt(first.port)
	first.visit(roots)

	pebble.Close()
	startTLSDaemon(t, args...).visit(roots)
}

func TestHTTPChallengeIsAnsweredBeforeVCL(t *testing.T) {
	if runtime.GOOS == "darwin" {
		t.Skip("SSL_CERT_FILE, by which the daemon trusts the authority, means nothing here")
	}
	pebble, key := acmetest.New(t), strings.Repeat("abcd", 11)
	pebble.Accounts = map[string]string{"customer": key}
	t.Setenv("SSL_CERT_FILE", writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pebble.Certificate().Raw}))))
	d := startTLSDaemon(t, "-f", writeFile(t, "vcl 4.1; backend b none; sub vcl_recv { return (synth(403)); }"),
		"--acme", "shop.example", "--acme-directory", pebble.DirectoryURL, "--acme-cache", t.TempDir(),
		"--acme-eab-kid", "customer", "--acme-eab-key-file", writeFile(t, key+"\n"))
	plain := d.awaitLog(`listener=a0 address=(127.0.0.1:(\d+))`)
	port, _ := strconv.Atoi(plain[2])
	d.visit(pebble.ValidateAt(port))

	response, err := http.Get("http://" + plain[1] + "/.well-known/acme-challenge/not-pending")
	check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusForbidden {
		t.Errorf("a token that is not pending got %s", response.Status)
	}
}

func TestHangupReloadsCertificates(t *testing.T) {
	old, renewed := certtest.New(t, "shop.example"), certtest.New(t, "shop.example")
	path := writeFile(t, string(old.CertPEM)+string(old.KeyPEM))
	d := startTLSDaemon(t, "--tls-cert", path, defaultJail)
	for _, step := range []struct {
		key   []byte
		log   string
		roots *x509.CertPool
	}{
		{old.KeyPEM, "reload failed.*does not match", old.Roots},
		{renewed.KeyPEM, "reloaded", renewed.Roots},
	} {
		if err := os.WriteFile(path, slices.Concat(renewed.CertPEM, step.key), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := d.process.Signal(syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		d.awaitLog(step.log)
		d.visit(step.roots)
	}
}
