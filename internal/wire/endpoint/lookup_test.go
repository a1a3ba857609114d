package endpoint

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
)

// zone is what a name server says to A and to AAAA queries: an address, "none"
// or the name of a response code.
type zone struct{ a, aaaa string }

// resolver returns Go's own resolver, which reaches nothing but the zone.
func (z zone) resolver(queries *atomic.Int64) *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		queries.Add(1)
		client, server := net.Pipe()
		go z.serve(&dns.Conn{Conn: server})
		return client, nil
	}}
}

func (z zone) serve(conn *dns.Conn) {
	defer conn.Close()
	for {
		query, err := conn.ReadMsg()
		if err != nil {
			return
		}
		q, answer := query.Question[0], z.a
		if q.Qtype == dns.TypeAAAA {
			answer = z.aaaa
		}
		reply := new(dns.Msg).SetRcode(query, dns.StringToRcode[answer])
		reply.RecursionAvailable = true
		if net.ParseIP(answer) != nil {
			record, _ := dns.NewRR(q.Name + " " + dns.TypeToString[q.Qtype] + " " + answer) // The address was parsed above.
			reply.Answer = []dns.RR{record}
		}
		_ = conn.WriteMsg(reply) // The resolver may have given up.
	}
}

func TestAFailedQueryKeepsItsFamily(t *testing.T) {
	const both = "127.0.0.1 ::1"
	for _, c := range []struct {
		known string
		zone  zone
		want  string
		kept  bool
	}{
		{both, zone{"127.0.0.2", "fd00::2"}, "[127.0.0.2:1 [fd00::2]:1]", false},
		{both, zone{"SERVFAIL", "fd00::2"}, "[127.0.0.1:1 [fd00::2]:1]", true},
		{both, zone{"127.0.0.2", "SERVFAIL"}, "[127.0.0.2:1 [::1]:1]", true},
		{both, zone{"REFUSED", "::1"}, "[127.0.0.1:1 [::1]:1]", true},
		{both, zone{"127.0.0.2", "none"}, "[127.0.0.2:1]", false},
		{both, zone{"none", "::1"}, "[[::1]:1]", false},
		{both, zone{"SERVFAIL", "none"}, "[]", false},
		{both, zone{"NXDOMAIN", "NXDOMAIN"}, "[]", false},
		{"", zone{"127.0.0.2", "SERVFAIL"}, "[127.0.0.2:1]", false},
	} {
		got := lookUpAgain(t.Context(), Endpoint{Host: "web.test.", Port: 1}, nameLookup{resolver: c.zone.resolver(new(atomic.Int64))}, withPort(c.known))
		if fmt.Sprint(got.addrs) != c.want || (got.kept != nil) != c.kept || (got.err != nil) != (c.want == "[]") {
			t.Errorf("%v: got %+v, want %s", c.zone, got, c.want)
		}
	}
}

func withPort(ips string) (addrs []netip.AddrPort) {
	for ip := range strings.FieldsSeq(ips) {
		addrs = append(addrs, netip.AddrPortFrom(netip.MustParseAddr(ip), 1))
	}
	return addrs
}

func TestAHostOfOneFamilyCostsNoFurtherQueries(t *testing.T) {
	var queries atomic.Int64
	lookup := nameLookup{resolver: zone{"127.0.0.1", "none"}.resolver(&queries)}
	if got := lookUpAgain(t.Context(), Endpoint{Host: "web.test."}, lookup, withPort("127.0.0.1")); got.failure() != nil || queries.Load() != 2 {
		t.Errorf("got %+v after %d queries", got, queries.Load())
	}
}

// deafToAAAA never answers a lookup that includes IPv6.
type deafToAAAA struct{}

func (deafToAAAA) LookupNetIP(ctx context.Context, network, _ string) ([]netip.Addr, error) {
	if network == "ip4" {
		return []netip.Addr{netip.MustParseAddr("127.0.0.2")}, nil
	}
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestASilentFamilyDoesNotHideTheOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if _, err := (Endpoint{Host: "web.test"}).LookUp(t.Context(), deafToAAAA{}); err != nil {
			t.Error(err)
		}
		start := time.Now()
		got := lookUpAgain(t.Context(), Endpoint{Host: "web.test", Port: 1}, nameLookup{resolver: deafToAAAA{}}, withPort("127.0.0.1 ::1"))
		if fmt.Sprint(got.addrs) != "[127.0.0.2:1 [::1]:1]" || got.kept == nil || time.Since(start) != lookupTimeout+otherFamilyTimeout {
			t.Errorf("got %+v after %v", got, time.Since(start))
		}
	})
}
