package listen

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
	"github.com/miekg/dns"
)

// startDNS serves 127.0.0.1 for every name, and returns its own address.
func startDNS(t *testing.T) string {
	started := make(chan struct{})
	server := &dns.Server{
		Listener:          must(net.Listen("tcp", "127.0.0.1:0")),
		NotifyStartedFunc: func() { close(started) },
		Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			if q := query.Question[0]; q.Qtype == dns.TypeA {
				reply.Answer = []dns.RR{must(dns.NewRR(q.Name + " A 127.0.0.1"))}
			}
			_ = w.WriteMsg(reply)
		}),
	}
	go func() { _ = server.ActivateAndServe() }()
	<-started
	t.Cleanup(func() { check(t, server.Shutdown()) })
	return server.Listener.Addr().String()
}

// startPebble runs Let's Encrypt's test authority, which validates challenges
// by connecting to a port on loopback.
func startPebble(t *testing.T, port int) (*httptest.Server, *x509.CertPool) {
	t.Setenv("PEBBLE_VA_NOSLEEP", "1")
	t.Setenv("PEBBLE_VA_ALWAYS_VALID", "0")
	t.Setenv("PEBBLE_WFE_NONCEREJECT", "0")
	logger, store := log.New(io.Discard, "", 0), db.NewMemoryStore()
	authority := ca.New(logger, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {}})
	validator := va.New(logger, port, port, false, startDNS(t), store)
	frontEnd := wfe.New(logger, store, validator, authority, []string{"pebble.test"}, false, false, 0, 0)
	server := httptest.NewTLSServer(frontEnd.Handler())
	t.Cleanup(server.Close)
	roots := x509.NewCertPool()
	roots.AddCert(authority.GetRootCert(0).Cert)
	return server, roots
}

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
	// The authority has to know the port before the listener can know the authority.
	l := open(t, Options{Certificates: new(Certificates)}, "127.0.0.1:0,https")
	pebble, roots := startPebble(t, l.Addr().(*net.TCPAddr).Port)
	config := TLSConfig{ACME: ACME{
		Hosts:        []string{"Shop.example."},
		CacheDir:     filepath.Join(t.TempDir(), "acme"),
		DirectoryURL: pebble.URL + wfe.DirectoryPath,
		Client:       pebble.Client(),
	}}
	l.options.Certificates = must(NewCertificates(config))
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
