package hosts

import (
	"net/netip"
	"strings"
	"testing"
)

// The addresses are only classified. Those for documentation stand for public ones.
func TestIsPublic(t *testing.T) {
	for want, list := range map[bool]string{
		true: "192.0.2.1 203.0.113.9 ::ffff:192.0.2.1 2001:db8::1",
		false: `0.0.0.0 0.1.2.3 127.0.0.2 10.1.2.3 172.16.0.1 192.168.0.1 100.64.0.1 169.254.1.1 198.18.0.1 224.0.0.1 255.255.255.255
			:: ::1 ::ffff:10.1.2.3 ::10.1.2.3 64:ff9b::a01:203 2002:a01:203:: fd00::1 fe80::1%lo fec0::1 ff02::1`,
	} {
		for text := range strings.FieldsSeq(list) {
			if isPublic(netip.MustParseAddr(text)) != want {
				t.Errorf("isPublic(%s) is not %v", text, want)
			}
		}
	}
}

func TestSplit(t *testing.T) {
	for authority, want := range map[string]string{"A.test": "a.test ", "a.test:81": "a.test 81", "[::1]": "::1 ", "[::1]:81": "::1 81", "": " ", "[": "[ "} {
		if host, port := Split(authority); host+" "+port != want {
			t.Errorf("Split(%q) = %q, %q", authority, host, port)
		}
	}
}
