package main

import (
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"cached/internal/observe/stats"
	"cached/internal/varnish/shm"
)

func announce(t *testing.T, workDir string, args shm.Args) {
	dir, err := shm.Open(shm.Config{Name: workDir, Stats: stats.NewRegistry()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { dir.Close() })
	if err := dir.Announce(args); err != nil {
		t.Fatal(err)
	}
}

func TestFindsADaemonThatIsStarting(t *testing.T) {
	workDir := t.TempDir()
	var output strings.Builder
	cmd := exec.CommandContext(t.Context(), "cacheadm", "-n", workDir, "-t", "60", "echo", "found")
	cmd.Env, cmd.Stdout, cmd.Stderr = environment(), &output, &output
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}

	// The first address has another secret, so only the second lets us in.
	other, d := startDaemon(t), startDaemon(t)
	other.setSecret(t, "different")
	announce(t, workDir, shm.Args{
		Admin:  []netip.AddrPort{netip.MustParseAddrPort(other.address), netip.MustParseAddrPort(d.address)},
		Secret: d.secretFile,
	})
	if err := cmd.Wait(); err != nil || output.String() != "<found>\n" {
		t.Errorf("got %q, %v", output.String(), err)
	}
}

func TestDaemonWithoutAdminPort(t *testing.T) {
	workDir := t.TempDir()
	announce(t, workDir, shm.Args{Identity: "deaf"})
	if _, stderr, code := execute(t, "", "cacheadm", "-n", workDir, "ping"); stderr != "No -T in shared memory\n" || code != exitUnreachable {
		t.Errorf("got %q, %d", stderr, code)
	}
}
