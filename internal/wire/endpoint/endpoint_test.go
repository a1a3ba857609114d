package endpoint

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]Endpoint{
		"shop.test":      {"shop.test", 80},
		"shop.test:81":   {"shop.test", 81},
		"shop.test 81":   {"shop.test", 81},
		"shop.test:":     {"shop.test", 80},
		"10.0.0.1:https": {"10.0.0.1", 443},
		":0":             {"", 0},
		"::1":            {"::1", 80},
		"::1 81":         {"::1", 81},
		"[::1]":          {"::1", 80},
		"[::1]:81":       {"::1", 81},
		"[::1] 81":       {"::1", 81},
	} {
		if got, err := Parse(text, 80); got != want || err != nil {
			t.Errorf("Parse(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"[::1":    "lacks ']'",
		"[::1]/0": "wrong port separator",
		":65536":  `port "65536"`,
		":-1":     `port "-1"`,
		":nope":   `port "nope"`,
	} {
		if _, err := Parse(text, 80); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) fails with %v, want %q", text, err, want)
		}
	}
}

type fixedResolver []string

func (r fixedResolver) LookupNetIP(context.Context, string, string) (ips []netip.Addr, _ error) {
	for _, ip := range r {
		ips = append(ips, netip.MustParseAddr(ip))
	}
	return ips, nil
}

func TestResolve(t *testing.T) {
	resolver := fixedResolver{"::1", "127.0.0.2", "::ffff:127.0.0.1", "127.0.0.1"}
	for host, want := range map[string]string{
		"shop.test":  "[127.0.0.1:1 127.0.0.2:1 [::1]:1]",
		"localhost":  "[127.0.0.1:1 [::1]:1]",
		"LocalHost.": "[127.0.0.1:1 [::1]:1]",
		"127.0.0.9":  "[127.0.0.9:1]",
		"":           "[0.0.0.0:1 [::]:1]",
	} {
		if got, err := (Endpoint{host, 1}).Resolve(t.Context(), resolver); fmt.Sprint(got) != want || err != nil {
			t.Errorf("%q resolves to %v, %v; want %s", host, got, err, want)
		}
	}
	if _, err := (Endpoint{"shop.test", 1}).Resolve(t.Context(), fixedResolver{}); err == nil {
		t.Error("an empty answer is not an error")
	}
}

func TestReason(t *testing.T) {
	if got := Reason(fmt.Errorf("dial: %w", syscall.ECONNREFUSED)); got != "Connection refused" {
		t.Errorf("Reason = %q", got)
	}
	if got := Errno(os.ErrDeadlineExceeded); got != syscall.ETIMEDOUT {
		t.Errorf("Errno of a deadline = %v", got)
	}
}
