package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"cached/internal/wire/endpoint"
)

// adviceWait bounds a lookup that serves only a hint.
const adviceWait = time.Second

// targets turns the values of -T into servers.
type targets struct {
	addresses []string
	all       bool // each address of a name is a node
	secret    secretFile
	tls       *tls.Config // nil for plain connections
	timeout   time.Duration
	resolver  endpoint.Resolver // nil for the system's
}

// servers returns one server for each node, none of them connected.
func (t targets) servers() []*server {
	found := make([][]*server, len(t.addresses))
	var lookups sync.WaitGroup
	for i, address := range t.addresses {
		lookups.Go(func() { found[i] = t.serversAt(address) })
	}
	lookups.Wait()

	// A command must not run twice on one daemon.
	var servers []*server
	for _, s := range slices.Concat(found...) {
		if !slices.ContainsFunc(servers, func(other *server) bool { return other.address == s.address }) {
			servers = append(servers, s)
		}
	}
	return servers
}

func (t targets) serversAt(address string) []*server {
	t.tls = naming(t.tls, address)
	if !t.all {
		return []*server{t.server([]string{address}, nil)}
	}
	nodes, err := t.lookUp(address, t.timeout)
	if err != nil {
		// It counts as a node that is down, so the others still get the command.
		return []*server{t.server([]string{address}, connectionFailed(address, err))}
	}
	var servers []*server
	for _, addresses := range nodes {
		servers = append(servers, t.server(addresses, nil))
	}
	return servers
}

// server returns the server for one daemon's addresses. With a failure, it never connects.
func (t targets) server(addresses []string, failure error) *server {
	return &server{address: addresses[0], tls: t.tls, timeout: t.timeout, loginTimeout: t.timeout,
		locate: func(time.Duration) (location, error) { return location{addresses, t.secret}, failure }}
}

// lookUp returns the addresses of each daemon behind a value of -T.
func (t targets) lookUp(address string, timeout time.Duration) ([][]string, error) {
	target, err := parseAddress(address)
	if err != nil {
		return nil, err
	}
	if target.Host == "" {
		return [][]string{{address}}, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	found, err := target.Resolve(ctx, t.resolver)
	return groupByDaemon(found), err
}

// groupByDaemon tells which of a name's addresses, sorted with IPv4 first, are one daemon.
// DNS does not say, but daemons that have both families give as many addresses of each.
// Any other count makes each address a node, since a ban that runs twice does less harm
// than one that is missed.
func groupByDaemon(found []netip.AddrPort) (nodes [][]string) {
	firstIPv6 := slices.IndexFunc(found, func(a netip.AddrPort) bool { return a.Addr().Is6() })
	switch {
	case firstIPv6 == 1 && len(found) == 2:
		return [][]string{{found[0].String(), found[1].String()}}
	case firstIPv6*2 == len(found):
		found = found[:firstIPv6]
	}
	for _, address := range found {
		nodes = append(nodes, []string{address.String()})
	}
	return nodes
}

// otherNodesHint returns a line if the only -T names several daemons, since a ban that
// reaches one of them looks like a success.
func (t targets) otherNodesHint() string {
	nodes, _ := t.lookUp(t.addresses[0], adviceWait) // The connection is made; this is only advice.
	if len(nodes) < 2 {
		return ""
	}
	return fmt.Sprintf("Hint: %s stands for %d nodes, and only one is used. --all reaches each.\n", t.addresses[0], len(nodes))
}

func parseAddress(address string) (endpoint.Endpoint, error) {
	target, err := endpoint.Parse(address, 0)
	if err == nil && target.Port == 0 {
		err = errors.New("the address has no port")
	}
	return target, err
}

func connectionFailed(address string, err error) error {
	return userErrorf("Connection failed (%s): %s", address, endpoint.Reason(err))
}
