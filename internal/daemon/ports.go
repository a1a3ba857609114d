package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"cached/internal/listen"
	"cached/internal/wire/endpoint"
)

// A port is an address of -T, --api or --metrics, and the option after it.
type port struct {
	address, option string
}

const (
	adminTLS = "tls"
	apiTLS   = "https"
	// apiPlain declines TLS where it is otherwise required.
	apiPlain = "plaintext"
)

func parsePort(arg string) port {
	address, option, _ := strings.Cut(arg, ",")
	return port{address, option}
}

func (p port) hasTLS() bool { return p.option == adminTLS || p.option == apiTLS }

// portsHaveTLS reports whether a port that is not for clients needs certificates.
func (c *Config) portsHaveTLS() bool {
	return slices.ContainsFunc(slices.Concat(c.Admin, c.API), func(arg string) bool { return parsePort(arg).hasTLS() })
}

// openPorts opens the sockets that are not for clients.
func (d *Daemon) openPorts(ctx context.Context) error {
	var metrics []string
	if d.config.Metrics != "" {
		metrics = append(metrics, d.config.Metrics)
	}
	for _, kind := range []struct {
		flag  string
		role  listen.Role
		args  []string
		check func(port, []netip.AddrPort) error
	}{
		{"-T", listen.Admin, d.config.Admin, d.checkAdminPort},
		{"--api", listen.API, d.config.API, checkAPIPort},
		{"--metrics", listen.Metrics, metrics, checkMetricsPort},
	} {
		for _, arg := range kind.args {
			p := parsePort(arg)
			addresses, err := p.resolve(ctx, kind.role)
			if err == nil {
				err = kind.check(p, addresses)
			}
			if err == nil {
				// No listener for clients can have the flag's name, and so lend it a certificate of its own.
				err = d.sockets.Open(kind.role, listen.Spec{Name: kind.flag, Endpoint: p.address, TLS: p.hasTLS()}, addresses)
			}
			if err != nil {
				return fmt.Errorf("%s %s: %w", kind.flag, arg, err)
			}
		}
	}
	return nil
}

func (p port) resolve(ctx context.Context, role listen.Role) ([]netip.AddrPort, error) {
	if p.address == "" { // probably an unset variable, and would mean every interface
		return nil, errors.New("an address is needed")
	}
	if role != listen.Admin { // Its clients could not find a port that the system chose.
		if _, _, err := net.SplitHostPort(p.address); err != nil {
			return nil, err
		}
	}
	parsed, err := endpoint.Parse(p.address, 0)
	if err != nil {
		return nil, err
	}
	if role == listen.Metrics && net.ParseIP(parsed.Host).IsUnspecified() {
		parsed.Host = "" // Health checks may come over either version of IP.
	}
	return parsed.Resolve(ctx, nil)
}

// exposed returns an address that is not loopback, if there is one.
func exposed(addresses []netip.AddrPort) (netip.AddrPort, bool) {
	if i := slices.IndexFunc(addresses, func(a netip.AddrPort) bool { return !a.Addr().IsLoopback() }); i >= 0 {
		return addresses[i], true
	}
	return netip.AddrPort{}, false
}

// checkAdminPort refuses to let the network control the cache without a login.
func (d *Daemon) checkAdminPort(p port, addresses []netip.AddrPort) error {
	if p.option != "" && p.option != adminTLS {
		return fmt.Errorf("the only option is %s", adminTLS)
	}
	if address, found := exposed(addresses); found && d.config.Secret == noSecret {
		return fmt.Errorf("-S none would let anyone who reaches %s control this cache: give -S a file, or -T a loopback address", address)
	}
	return nil
}

// checkAPIPort refuses to have tokens cross the network in the clear, unless it is told to.
func checkAPIPort(p port, addresses []netip.AddrPort) error {
	if !slices.Contains([]string{"", apiTLS, apiPlain}, p.option) {
		return fmt.Errorf("the option must be %s or %s", apiTLS, apiPlain)
	}
	if address, found := exposed(addresses); found && p.option == "" {
		return fmt.Errorf("tokens would reach %s without TLS: write %s,%s and give --tls-cert or --acme, or decline TLS with %[2]s,%[4]s", address, p.address, apiTLS, apiPlain)
	}
	return nil
}

func checkMetricsPort(p port, _ []netip.AddrPort) error {
	if p.option != "" {
		return errors.New("it takes no option")
	}
	return nil
}
