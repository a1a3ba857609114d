package cluster

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"cached/internal/test/watch"
)

func TestServerThatWaitsForTLS(t *testing.T) {
	t.Parallel()
	cert, key := newCertificate(t)
	trusting := func(c *Config) { c.TLSCA = cert }
	secure := func(first bool, timeout time.Duration) *broker {
		return startBroker(t, fmt.Sprintf("tls { cert_file: %q, key_file: %q, timeout: %v, handshake_first: %t }", cert, key, timeout.Seconds(), first))
	}
	waiting := secure(true, watch.Patience)
	waiting.refused("needs a tls:// URL", brisk)
	waiting.refused("unknown authority", brisk, func(c *Config) { c.TLSCA, _ = newCertificate(t) })
	secure(true, 500*time.Millisecond).join("outwaited", trusting)

	// The node follows a change to servers that greet.
	e := newEdge(t, "a", []*broker{waiting, secure(false, watch.Patience)}, trusting, brisk)
	e.links[1].set(cut)
	e.start().ready()
	e.links[0].set(cut)
	e.links[1].set(open)
	watch.Until(t, "it follows the other server", func() bool {
		s := e.Status()
		return s.Server == e.links[1].Addr().String() && s.CutOff == 0
	})
}

func TestSlowLookupDoesNotCountAsConnecting(t *testing.T) {
	t.Parallel()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	started := make(chan struct{})
	names := &dns.Server{PacketConn: socket, NotifyStartedFunc: func() { close(started) }}
	names.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		time.Sleep(time.Second) // which is longer than a brisk node waits for a server
		reply := new(dns.Msg).SetReply(query)
		if q := query.Question[0]; q.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.IPv4(127, 0, 0, 1)}}
		}
		reply.Authoritative = true
		_ = w.WriteMsg(reply)
	})
	go func() { _ = names.ActivateAndServe() }()
	<-started
	t.Cleanup(func() { must(t, names.Shutdown()) })

	startBroker(t).join("a", brisk, func(c *Config) {
		c.URLs[0] = strings.Replace(c.URLs[0], "127.0.0.1", "nats.test.", 1)
		c.resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "udp", socket.LocalAddr().String())
		}}
	})
}
