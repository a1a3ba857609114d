package backend

import (
	"bufio"
	"bytes"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"
)

func TestTunnelNamesTheOriginToItsProxy(t *testing.T) {
	proxy := Config{Host: "192.0.2.1", ConnectTimeout: time.Second, FirstByteTimeout: time.Second}
	c := Config{Host: "192.0.2.2", TLS: new(TLS), FirstByteTimeout: time.Minute}
	if err := c.Tunnel(&proxy, "a"); err == nil {
		t.Error("an origin without an address was accepted")
	}
	if err := c.Check(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := c.Tunnel(&proxy, "shop.test"); err != nil {
		t.Fatal(err)
	}
	header, err := proxyproto.Read(bufio.NewReader(bytes.NewReader(c.Preamble)))
	if err != nil {
		t.Fatal(err)
	}
	tlvs, _ := header.TLVs()
	if header.DestinationAddr.String() != "192.0.2.2:443" || len(tlvs) != 1 || string(tlvs[0].Value) != "shop.test" {
		t.Errorf("the header names %v and %q", header.DestinationAddr, tlvs)
	}
	if address, _ := c.address(); address.Host != proxy.Host || address.Port != 80 || c.HostHeader != "192.0.2.2" {
		t.Errorf("it connects to %v for %s", address, c.HostHeader)
	}
	if c.ConnectTimeout != time.Second || c.FirstByteTimeout != time.Minute {
		t.Errorf("timeouts are %v and %v", c.ConnectTimeout, c.FirstByteTimeout)
	}
}
