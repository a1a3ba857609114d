package std

import (
	"context"
	"errors"
	"math"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cached/internal/base/arena"
	"cached/internal/txn"
)

func TestGlob(t *testing.T) {
	plain, paths, dots := glob{}, glob{pathname: true}, glob{pathname: true, period: true}
	for _, c := range []struct {
		glob    glob
		pattern string
		yes, no string
	}{
		{plain, `a*b*c`, "abc a/b/bc", "ab abcd"},
		{paths, `/*/x?`, "/a/xy //xy", "/a/b/xy /a/x/"},
		{paths, `a[/b]`, "ab", "a/"},
		{dots, `*/*`, "a./b.", ".a/b a/.b"},
		{dots, `*.a`, "b.a", ".a"},
		{dots, `.[.]?`, "...", "a.."},
		{glob{period: true}, `*`, "a/.b", ".a"},
		{plain, `[]a-c-][!x][^[:digit:]]`, "]ya -ya bya", "dya axa ay1"},
		{plain, `[[:nope:]]`, "", "n n]"},
		{plain, `[a`, "[a", "a"},
		{plain, `\*[\]]`, "*]", `a] \*]`},
		{plain, `a\`, "", `a a\`},
		{glob{noEscape: true}, `\*`, `\ \a`, "*"},
	} {
		for want, subjects := range map[bool]string{true: c.yes, false: c.no} {
			for s := range strings.FieldsSeq(subjects) {
				if c.glob.match(c.pattern, s) != want {
					t.Errorf("%+v: %q on %q is %v", c.glob, c.pattern, s, !want)
				}
			}
		}
	}
	long := strings.Repeat("a", 64<<10)
	if plain.match("*"+long+"b", long+long) || plain.steps <= maxGlobSteps {
		t.Errorf("a quadratic match ended after %d steps", plain.steps)
	}
}

func TestStrftime(t *testing.T) {
	ctx := &txn.Context{Arena: new(arena.Arena)}
	const sunday = 1609682709 // 2021-01-03 14:05:09, in the last ISO week of 2020
	for format, want := range map[string]string{
		"%a %A %b %B %h %p %P %Z %z":    "Sun Sunday Jan January Jan PM pm GMT +0000",
		"%c|%D|%F|%r|%R|%T":             "Sun Jan  3 14:05:09 2021|01/03/21|2021-01-03|02:05:09 PM|14:05|14:05:09",
		"%C %y %g %G %V %U %W %j %u %w": "20 21 20 2020 53 01 00 003 7 0",
		"%e|%k|%l|%I|%s|%%|%n%t":        " 3|14| 2|02|1609682709|%|\n\t",
		"%-d|%_m|%0e|%5d|%^a|%#p|%6b":   "3| 1|03|00003|SUN|pm|   Jan",
		"%EY %Od %Q %":                  "2021 03 %Q %",
		strings.Repeat("%999d", 2000):   "",
	} {
		if got := strftime(ctx, sunday, format); got != want {
			t.Errorf("%.40q gave %.80q, want %q", format, got, want)
		}
	}
	if got := strftime(ctx, math.NaN(), "%Y"); got != "" {
		t.Errorf("NaN gave %q", got)
	}
}

type hosts map[string]netip.Addr

func (h hosts) LookupNetIP(_ context.Context, _, name string) ([]netip.Addr, error) {
	if addr, ok := h[name]; ok {
		return []netip.Addr{addr}, nil
	}
	return nil, errors.New("no such host")
}

func TestParseIP(t *testing.T) {
	resolver := hosts{"shop.test": netip.MustParseAddr("192.0.2.7")}
	for text, want := range map[string][2]string{ // without and with resolve
		"192.0.2.1 81":         {"192.0.2.1:81", "192.0.2.1:81"},
		"192.0.2.1:0":          {"192.0.2.1:0", "192.0.2.1:0"},
		"[fe80::1%eth0]:81":    {"[fe80::1]:81", "[fe80::1]:81"},
		"192.0.2.1:https":      {"", "192.0.2.1:443"},
		"shop.test":            {"", "192.0.2.7:80"},
		"other.test":           {},
		"192.0.2.1:65536":      {},
		"192.0.2.1, 192.0.2.2": {},
		"[::1":                 {},
		"":                     {},
	} {
		for i, resolve := range []bool{false, true} {
			if ip, ok := parseIP(text, "80", resolve, resolver); ok != (want[i] != "") || ok && ip.String() != want[i] {
				t.Errorf("%q, resolve=%v: %v, %v", text, resolve, ip, ok)
			}
		}
	}
}

func TestFilesAreKeptWhileThereIsRoom(t *testing.T) {
	name := filepath.Join(t.TempDir(), "f")
	for room, want := range map[int]string{maxCachedBytes: "old", 0: "new"} {
		files := &fileCache{room: room}
		var got string
		for _, content := range []string{"old", "new"} {
			if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
			got = files.text(new(txn.Context), name).Text
		}
		if got != want {
			t.Errorf("with room for %d bytes, read %q", room, got)
		}
	}
	if err := os.Truncate(name, maxFileBytes+1); err != nil {
		t.Fatal(err)
	}
	if _, err := readFile(name); err == nil || !strings.Contains(err.Error(), "larger than") {
		t.Errorf("a huge file gave %v", err)
	}
}

func TestSyslog(t *testing.T) {
	logger, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer logger.Close()
	for priority, want := range map[int64]string{9: "<9>", 3: "<131>", -1: "<135>"} {
		syslogSocket{"udp", logger.LocalAddr().String()}.send(nil, priority, "a\r\nb")
		buf := make([]byte, 512)
		n, _, err := logger.ReadFrom(buf)
		if got := string(buf[:n]); err != nil || !strings.HasPrefix(got, want) || !strings.HasSuffix(got, "]: a  b\n") {
			t.Errorf("priority %d sent %q, %v", priority, got, err)
		}
	}
}
