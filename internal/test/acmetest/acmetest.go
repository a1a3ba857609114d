// Package acmetest runs Pebble, Let's Encrypt's test authority, on loopback.
package acmetest

import (
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
	"github.com/miekg/dns"
)

// An Authority has its URL from the start, so that a listener can be opened with
// it, and answers once ValidateAt has told it that listener's port.
type Authority struct {
	*httptest.Server
	DirectoryURL string
	// Lifetime is that of certificates, if it is set before ValidateAt.
	Lifetime time.Duration

	routes     *http.ServeMux
	nameServer string
	orders     atomic.Int64
}

// New starts an authority for which every name is 127.0.0.1.
func New(t *testing.T) *Authority {
	t.Setenv("PEBBLE_VA_NOSLEEP", "1")
	t.Setenv("PEBBLE_VA_ALWAYS_VALID", "0")
	t.Setenv("PEBBLE_WFE_NONCEREJECT", "0")
	a := &Authority{routes: http.NewServeMux(), nameServer: startDNS(t)}
	a.Server = httptest.NewTLSServer(a.routes)
	a.DirectoryURL = a.URL + wfe.DirectoryPath
	t.Cleanup(a.Close)
	return a
}

// ValidateAt has challenges checked at a port on loopback, and returns the root
// of the certificates that will be issued.
func (a *Authority) ValidateAt(port int) *x509.CertPool {
	logger, store := log.New(io.Discard, "", 0), db.NewMemoryStore()
	issuer := ca.New(logger, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {ValidityPeriod: uint64(a.Lifetime.Seconds())}})
	validator := va.New(logger, port, port, false, a.nameServer, store)
	frontEnd := wfe.New(logger, store, validator, issuer, []string{"pebble.test"}, false, false, 0, 0)
	handler := frontEnd.Handler()
	a.routes.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/order-plz" {
			a.orders.Add(1)
		}
		handler.ServeHTTP(w, r)
	})
	roots := x509.NewCertPool()
	roots.AddCert(issuer.GetRootCert(0).Cert)
	return roots
}

// Orders returns how many certificates have been ordered.
func (a *Authority) Orders() int { return int(a.orders.Load()) }

// startDNS serves 127.0.0.1 for every name, and returns its own address.
func startDNS(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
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
