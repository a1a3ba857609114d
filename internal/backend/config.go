package backend

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"strings"
	"time"

	"cached/internal/wire/endpoint"
)

// Config is a backend as VCL declares it.
type Config struct {
	Name string

	// Either Host or Path is set. Host may carry a port; Port overrides it.
	Host, Port string
	Path       string
	// HostHeader goes into requests that have no Host. It defaults to Host.
	HostHeader string

	// A timeout that is not positive leaves the choice to the parameter.
	ConnectTimeout, FirstByteTimeout, BetweenBytesTimeout time.Duration

	MaxConnections int    // in use at one time; zero is no limit
	ProxyHeader    int    // version of the PROXY header to send, or zero
	Preamble       []byte // sent first on every new connection
	Probe          *Probe // nil when health is not probed
	TLS            *TLS   // nil for plain HTTP

	// WaitLimit fetches may wait at MaxConnections, each for WaitTimeout. Nil leaves the choice to the parameter.
	WaitLimit   *int
	WaitTimeout *time.Duration

	Resolver endpoint.Resolver // nil is the system's

	// What Check found: the host's addresses, or that it has none.
	checked    []netip.AddrPort
	unresolved bool
	// tunnelled says that the address is a proxy's, and TLS is for the origin behind it.
	tunnelled bool
}

// TLS says how to check an origin that speaks TLS. The zero value checks
// everything. The name that is sent and verified is that in HostHeader.
type TLS struct {
	NoSNI          bool
	SkipVerifyPeer bool           // accept any certificate
	SkipVerifyHost bool           // accept a trusted certificate for any name
	Roots          *x509.CertPool // nil is the system's
}

// Warning is an error from Check that should not stop a VCL from loading,
// because it may go away without a change to the VCL.
type Warning struct{ Text string }

func (w *Warning) Error() string { return w.Text }

// UnresolvedError is an error from Check for a well-formed name that has no addresses
// now. A backend can be made all the same, and is sick until the name has some.
type UnresolvedError struct{ error }

// Check reports what is wrong with the backend's address. It looks up the host
// name and notes the answer, or looks at the socket's file, but connects to nothing.
func (c *Config) Check(ctx context.Context) error {
	if c.Path != "" {
		return checkPath(c.Path)
	}
	address, err := c.address()
	canMove := err == nil && address.CanMove()
	if err == nil {
		c.checked, err = address.LookUp(ctx, c.Resolver)
	}
	if err == nil {
		return nil
	}
	err = fmt.Errorf("Backend host '%q' could not be resolved to an IP address:\n\t%w", c.Host, err)
	if canMove {
		c.unresolved = true
		return UnresolvedError{err}
	}
	return err
}

//nolint:staticcheck,revive // The error texts are Varnish's, punctuation included.
func checkPath(path string) error {
	abstract := len(path) > 1 && path[0] == '@'
	switch {
	case !abstract && !strings.HasPrefix(path, "/"):
		return errors.New("Backend path: Must be an absolute path:")
	case len(path) > endpoint.MaxPathLength:
		return errors.New("Backend path: Path too long for a Unix domain socket:")
	case abstract:
		return nil
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission):
		return &Warning{"Backend path: Cannot stat: " + endpoint.Reason(err)}
	case err != nil:
		return errors.New("Backend path: Cannot stat: " + endpoint.Reason(err))
	case info.Mode().Type() != fs.ModeSocket:
		return errors.New("Backend path: Not a socket:")
	}
	return nil
}

func (c *Config) address() (endpoint.Endpoint, error) {
	port := uint16(endpoint.HTTPPort)
	if c.TLS != nil && !c.tunnelled {
		port = endpoint.HTTPSPort
	}
	address, err := endpoint.Parse(c.Host, port)
	if err != nil || c.Port == "" {
		return address, err
	}
	override, err := endpoint.Parse(" "+c.Port, address.Port)
	address.Port = override.Port
	return address, err
}

// withDefaults fills in what the declaration left out.
func (c *Config) withDefaults() Config {
	full := *c
	full.HostHeader = cmp.Or(c.HostHeader, c.Host, "0.0.0.0")
	if c.Probe != nil {
		full.Probe = c.Probe.withDefaults(full.HostHeader)
	}
	return full
}
