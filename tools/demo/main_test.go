package main

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"cached/internal/test/rig"
)

var (
	outcome = regexp.MustCompile(`(?m)^(hit|miss) `)
	started = regexp.MustCompile(`(?:-a|JetStream, on) (127\.0\.0\.1:\d+)`)
)

func TestDemos(t *testing.T) {
	bin := t.TempDir()
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", bin, ".").CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	for name, build := range map[string]rig.Build{"cached": rig.Shipped, "cacheadm": rig.Shipped, "nats-server": rig.NATSServer} {
		if err := os.Symlink(build.Path(t, name), filepath.Join(bin, name)); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		args      string
		processes int
		outcomes  string
		ending    string
	}{
		{"", 1, "miss hit miss ", `rendering number 2\n$`},
		{"cluster", 4, "miss miss miss hit hit hit miss miss miss ", `(?s)ban\.log.*ash.*cluster\.status.*ash.*birch.*cedar`},
	} {
		t.Run("demo "+c.args, func(t *testing.T) {
			scratch := t.TempDir()
			demo := exec.Command(filepath.Join(bin, "demo"), strings.Fields(c.args)...)
			demo.Env = append(os.Environ(), "TMPDIR="+scratch)
			output, err := demo.CombinedOutput()
			out := string(output)
			if err != nil || strings.Join(outcome.FindAllString(out, -1), "") != c.outcomes || !regexp.MustCompile(c.ending).MatchString(out) {
				t.Fatalf("error %v, and output:\n%s", err, out)
			}

			if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
				t.Errorf("left behind %v (%v)", left, err)
			}
			addresses := started.FindAllStringSubmatch(out, -1)
			if len(addresses) != c.processes {
				t.Errorf("showed %d processes, want %d:\n%s", len(addresses), c.processes, out)
			}
			for _, address := range addresses {
				l, err := net.Listen("tcp", address[1])
				if err != nil {
					t.Fatalf("a process is still there: %v", err)
				}
				l.Close()
			}
		})
	}
}
