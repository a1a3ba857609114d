package dynamic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"cached/internal/modules/hosts"
)

// ednsSize is the largest answer over UDP that passes any path unfragmented.
const ednsSize = 1232

var errNoRecords = errors.New("no such records")

// lookUp gives the lowest lifetime among the records, or a negative one if it asked no server.
func (r *resolver) lookUp(ctx context.Context, key hosts.Key) (answer hosts.Answer, err error) {
	select {
	case r.slots[key.Foreign] <- struct{}{}:
		defer func() { <-r.slots[key.Foreign] }()
	case <-ctx.Done():
		return answer, ctx.Err()
	}
	err = errNoRecords
	for _, space := range r.namespaces.inForce {
		switch {
		case !errors.Is(err, errNoRecords):
		case space == namespaceDNS:
			answer, err = r.searchDNS(ctx, key)
		case !key.Service:
			answer, err = lookUpLocally(ctx, key.Host)
		}
	}
	if err != nil {
		err = fmt.Errorf("lookup of %s: %w", key.Host, err)
	}
	return answer, err
}

// lookUpLocally reads the hosts file, through a resolver that can reach no server.
func lookUpLocally(ctx context.Context, host string) (hosts.Answer, error) {
	local := net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) { return nil, errNoRecords }}
	addrs, err := local.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return hosts.Answer{}, errNoRecords
	}
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	return hosts.Answer{Addresses: addrs, Lifetime: -1}, nil
}

// searchDNS stops at a failure, since a later domain of the search list may have another host of that name.
func (r *resolver) searchDNS(ctx context.Context, key hosts.Key) (hosts.Answer, error) {
	kinds := []uint16{dns.TypeA, dns.TypeAAAA}
	if key.Service {
		kinds = []uint16{dns.TypeSRV}
	}
	for _, name := range r.search.NameList(key.Host) {
		var records []dns.RR
		for _, kind := range kinds {
			more, err := r.query(ctx, name, kind)
			// IPv4 is what gets the requests, so a server that fails for AAAA costs nothing.
			if err != nil && len(answerFrom(records).Addresses) == 0 {
				return hosts.Answer{}, err
			}
			records = append(records, more...)
		}
		if answer := answerFrom(records); len(answer.Addresses)+len(answer.Targets) > 0 {
			return answer, nil
		}
	}
	return hosts.Answer{}, errNoRecords
}

func answerFrom(records []dns.RR) hosts.Answer {
	answer := hosts.Answer{Lifetime: -1}
	for _, record := range records {
		if ttl := time.Duration(record.Header().Ttl) * time.Second; answer.Lifetime < 0 || ttl < answer.Lifetime {
			answer.Lifetime = ttl
		}
		var ip net.IP
		switch record := record.(type) {
		case *dns.A:
			ip = record.A
		case *dns.AAAA:
			ip = record.AAAA
		case *dns.SRV:
			// The root as a target says that there is no such service.
			if record.Target != "." {
				answer.Targets = append(answer.Targets, hosts.Target{
					Host: strings.ToLower(record.Target), Port: record.Port, Priority: record.Priority, Weight: record.Weight,
				})
			}
		}
		if addr, ok := netip.AddrFromSlice(ip); ok {
			answer.Addresses = append(answer.Addresses, addr.Unmap())
		}
	}
	return answer
}

// query returns the records from the first server that has an answer, which may be that there are none.
func (r *resolver) query(ctx context.Context, name string, kind uint16) ([]dns.RR, error) {
	question := new(dns.Msg).SetQuestion(name, kind).SetEdns0(ednsSize, false)
	var failure error
	for _, server := range r.servers {
		for _, by := range r.transports.inForce {
			reply, err := r.exchange(ctx, question, server, by)
			if err == nil {
				return reply.Answer, nil
			}
			failure = fmt.Errorf("%s: %w", server, err)
			if !errors.Is(err, errTruncated) && by == transportUDP && len(r.servers) > 1 {
				break // The next server is likelier to answer than this one over TCP.
			}
		}
	}
	return nil, cmp.Or(failure, errors.New("no name server is known"))
}

var errTruncated = errors.New("the answer is too long for UDP")

func (r *resolver) exchange(ctx context.Context, question *dns.Msg, server string, by transport) (*dns.Msg, error) {
	client := dns.Client{Net: [...]string{transportUDP: "udp", transportTCP: "tcp"}[by], Timeout: r.timeout}
	conn, err := client.DialContext(ctx, server)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })() // The client heeds only a deadline.
	reply, _, err := client.ExchangeWithConnContext(ctx, question, conn)
	switch {
	case reply != nil && reply.Truncated:
		return nil, errTruncated
	case err != nil:
		return nil, err
	case reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError:
		return nil, errors.New(dns.RcodeToString[reply.Rcode])
	case !slices.EqualFunc(reply.Question, question.Question, isSameQuestion):
		return nil, errors.New("the answer is to another question")
	}
	return reply, nil
}

func isSameQuestion(a, b dns.Question) bool {
	return a.Qtype == b.Qtype && strings.EqualFold(a.Name, b.Name)
}
