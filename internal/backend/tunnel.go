package backend

import (
	"cmp"
	"errors"
	"net"
	"net/netip"

	"github.com/pires/go-proxyproto"
)

// Tunnel makes c reach its origin through a proxy, which learns the origin's address,
// and the authority unless that is empty, from a PROXY header of version 2. The
// origin's address is the first that Check found, and is not looked up again.
func (c *Config) Tunnel(proxy *Config, authority string) error {
	switch {
	case len(c.checked) == 0:
		return errors.New("the origin's name must resolve when the VCL loads")
	case proxy.TLS != nil:
		return errors.New("the proxy cannot be reached over TLS")
	}
	origin := thisMachine(c.checked[0])
	nobody := netip.IPv4Unspecified()
	if origin.Addr().Is6() {
		nobody = netip.IPv6Unspecified()
	}
	header := proxyproto.HeaderProxyFromAddrs(2, net.TCPAddrFromAddrPort(netip.AddrPortFrom(nobody, 0)), net.TCPAddrFromAddrPort(origin))
	if authority != "" {
		if err := header.SetTLVs([]proxyproto.TLV{{Type: proxyproto.PP2_TYPE_AUTHORITY, Value: []byte(authority)}}); err != nil {
			return err
		}
	}
	preamble, err := header.Format()
	if err != nil {
		return err
	}

	c.HostHeader, c.Preamble = cmp.Or(c.HostHeader, c.Host), append(preamble, c.Preamble...)
	c.Host, c.Port, c.Path, c.checked, c.unresolved = proxy.Host, proxy.Port, proxy.Path, proxy.checked, proxy.unresolved
	c.tunnelled = true
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, proxy.ConnectTimeout)
	c.FirstByteTimeout = cmp.Or(c.FirstByteTimeout, proxy.FirstByteTimeout)
	c.BetweenBytesTimeout = cmp.Or(c.BetweenBytesTimeout, proxy.BetweenBytesTimeout)
	return nil
}
