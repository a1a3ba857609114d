package accesslog

import (
	"net/netip"
	"strings"
	"testing"

	"cached/internal/wire/header"
)

func TestClientBehindProxies(t *testing.T) {
	proxies, err := ParseProxies([]string{"10.0.0.0/8", " 2001:db8::1", "::ffff:172.16.0.0/108", "fe80::/10"})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ peer, lines, want string }{
		{"192.0.2.1", "198.51.100.1", "192.0.2.1"},
		{"10.0.0.1", "", "10.0.0.1"},
		{"10.0.0.1", "198.51.100.1, 192.0.2.7,10.0.0.2", "192.0.2.7"},
		{"10.0.0.1", "198.51.100.1\n192.0.2.7\n172.16.0.9", "192.0.2.7"},
		{"10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"},
		{"10.0.0.1", ",192.0.2.7,, ,", "192.0.2.7"},
		{"10.0.0.1", "junk, 192.0.2.7:4711", "192.0.2.7"},
		{"10.0.0.1", "192.0.2.7, unknown, 10.0.0.2", "10.0.0.2"},
		{"10.0.0.1", `2001:db8::2%" 200 0`, "10.0.0.1"},
		{"2001:db8::1", "[2001:db8::2]:443", "2001:db8::2"},
		{"fe80::1%eth0", "2001:db8::2, ::ffff:10.0.0.2", "2001:db8::2"},
		{"::ffff:10.0.0.1", "::ffff:192.0.2.7", "192.0.2.7"},
	} {
		var fields header.List
		for line := range strings.SplitSeq(c.lines, "\n") {
			fields.Add("x-forwarded-for", line)
			fields.Add("X-Real-IP", "203.0.113.1")
		}
		if got := proxies.Client(netip.MustParseAddr(c.peer), fields); got.String() != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestFindingTheClientAllocatesNothing(t *testing.T) {
	proxies, peer := Proxies{netip.MustParsePrefix("10.0.0.0/8")}, netip.MustParseAddr("10.0.0.1")
	var fields header.List
	fields.Add("X-Forwarded-For", "[2001:db8::2]:443, 10.0.0.2")
	if n := testing.AllocsPerRun(10, func() { proxies.Client(peer, fields) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
