package proof

import (
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"testing"

	"cached/internal/test/e2e"
	"cached/internal/test/rig"
)

// build compiles the programs once, and returns their directory.
var build func() (string, error)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "proof")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	if err := os.Chdir("../../.."); err != nil {
		panic(err)
	}
	build = sync.OnceValues(func() (string, error) { return dir, e2e.Build(dir, false, "./cmd/cached", rig.NATSPackage) })
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func program(t *testing.T, name string) string {
	t.Helper()
	dir, err := build()
	check(t, err)
	return filepath.Join(dir, name)
}

var crashReport = regexp.MustCompile(`(?m)^.*(msg=panic|panicked|^panic:|^fatal error:).*$`)

// own ends a process with the test, and shows its log if that failed.
func own(t *testing.T, name string, p *rig.Process) {
	t.Cleanup(func() {
		p.Kill()
		if report := crashReport.FindString(p.Log()); report != "" {
			t.Errorf("%s logged: %s", name, report)
		}
		if t.Failed() {
			t.Logf("the log of %s ends:\n%s", name, p.LogTail())
		}
	})
}

// newDaemon prepares a daemon in front of the site.
func newDaemon(t *testing.T, s *site, name string, flags ...string) *rig.Daemon {
	t.Helper()
	d, err := rig.NewDaemon(program(t, "cached"), t.TempDir(), append(flags, "-i", name, "-f", s.vclPath, "-l", "1m",
		// The defaults are a few seconds, which a busy machine can take.
		"-p", "connect_timeout=1m", "-p", "timeout_idle=10m")...)
	check(t, err)
	own(t, name, &d.Process)
	return d
}

func start(t *testing.T, d *rig.Daemon) {
	t.Helper()
	check(t, d.Start())
	check(t, d.AwaitReady(t.Context()))
}

// diskTier returns the value of -s for a new disk tier.
func diskTier(t *testing.T, size string) string {
	return "disk," + filepath.Join(t.TempDir(), "store") + "," + size
}
