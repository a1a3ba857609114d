// Package acmetest runs Pebble, Let's Encrypt's test authority, as a child process
// on loopback.
package acmetest

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"cached/internal/test/certtest"
	"cached/internal/test/rig"

	"github.com/miekg/dns"
)

// An Authority has its URL from the start, so that a listener can be opened with
// it. Pebble must be told that listener's port when it starts, so the URL is that
// of a proxy, which holds requests until ValidateAt has started Pebble behind it.
type Authority struct {
	*httptest.Server
	DirectoryURL string
	// Lifetime is that of certificates, if it is set before ValidateAt.
	Lifetime time.Duration
	// Accounts, if it is set before ValidateAt, has the keys of external accounts by their ids,
	// in base64url. A new account must then be bound to one.
	Accounts map[string]string

	t       *testing.T
	proxy   httputil.ReverseProxy
	started chan struct{}
	orders  atomic.Int64
}

// New prepares an authority for which every name is 127.0.0.1.
func New(t *testing.T) *Authority {
	rig.Pebble.Dir(t) // Compile now, while no request can time out.
	a := &Authority{t: t, started: make(chan struct{})}
	a.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/order-plz" {
			a.orders.Add(1)
		}
		select {
		case <-a.started:
			a.proxy.ServeHTTP(w, r)
		case <-t.Context().Done():
		}
	}))
	a.DirectoryURL = a.URL + "/dir"
	t.Cleanup(a.Close)
	return a
}

// ValidateAt has challenges checked at a port on loopback, and returns the root
// of the certificates that will be issued.
func (a *Authority) ValidateAt(port int) *x509.CertPool {
	t, dir := a.t, a.t.TempDir()
	var address, management string
	check(t, rig.FreeAddresses(&address, &management))
	cert, certFile, configFile := certtest.New(t, "pebble.test"), filepath.Join(dir, "cert.pem"), filepath.Join(dir, "config.json")
	accounts, err := json.Marshal(a.Accounts)
	check(t, err)
	config := fmt.Appendf(nil, `{"pebble": {"listenAddress": %q, "managementListenAddress": %q, "certificate": %q, "privateKey": %[3]q,
		"httpPort": %d, "tlsPort": %[4]d, "keyAlgorithm": "ecdsa", "profiles": {"default": {"validityPeriod": %.0f}},
		"externalAccountBindingRequired": %t, "externalAccountMACKeys": %s}}`,
		address, management, certFile, port, a.Lifetime.Seconds(), a.Accounts != nil, accounts)
	check(t, errors.Join(os.WriteFile(certFile, slices.Concat(cert.CertPEM, cert.KeyPEM), 0o600), os.WriteFile(configFile, config, 0o600)))
	pebble := rig.Process{
		Command: []string{rig.Pebble.Path(t, "pebble"), "-config", configFile, "-dnsserver", startDNS(t)},
		Env:     []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_VA_ALWAYS_VALID=0", "PEBBLE_WFE_NONCEREJECT=0"},
		LogPath: filepath.Join(dir, "output.log"),
	}
	pebble.EndWith(t, "pebble")
	check(t, pebble.Start())

	roots, trust := x509.NewCertPool(), &tls.Config{RootCAs: cert.Roots, ServerName: "pebble.test"}
	check(t, pebble.Await(t.Context(), func() error {
		root, rootErr := rig.Get(trust, "https://"+management+"/roots/0")
		roots.AppendCertsFromPEM(root)
		_, err := rig.Get(trust, "https://"+address+"/dir")
		return errors.Join(rootErr, err)
	}))
	// The Host stays the proxy's, because Pebble makes its URLs from that.
	a.proxy.Rewrite = func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "https", address }
	a.proxy.Transport, a.proxy.ErrorLog = &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	close(a.started)
	return roots
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Orders returns how many certificates have been ordered.
func (a *Authority) Orders() int { return int(a.orders.Load()) }

// startDNS serves 127.0.0.1 for every name, and returns its own address.
func startDNS(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	started := make(chan struct{})
	server := &dns.Server{
		Listener:          listener,
		NotifyStartedFunc: func() { close(started) },
		Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			if q := query.Question[0]; q.Qtype == dns.TypeA {
				reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass}, A: net.IPv4(127, 0, 0, 1)}}
			}
			_ = w.WriteMsg(reply) // A lost answer fails the challenge.
		}),
	}
	go func() { _ = server.ActivateAndServe() }()
	<-started
	t.Cleanup(func() { _ = server.Shutdown() })
	return listener.Addr().String()
}
