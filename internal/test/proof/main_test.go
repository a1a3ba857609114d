package proof

import (
	"path/filepath"
	"testing"

	"cached/internal/test/rig"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newDaemon prepares a daemon in front of the site.
func newDaemon(t *testing.T, s *site, name string, flags ...string) *rig.Daemon {
	t.Helper()
	d, err := rig.NewDaemon(rig.Shipped.Path(t, "cached"), t.TempDir(), append(flags, "-i", name, "-f", s.vclPath, "-l", "1m",
		// The defaults are a few seconds, which a busy machine can take.
		"-p", "connect_timeout=1m", "-p", "timeout_idle=10m")...)
	check(t, err)
	d.EndWith(t, name)
	return d
}

func start(t *testing.T, d *rig.Daemon) {
	t.Helper()
	check(t, d.Serve(t.Context()))
}

// diskStore returns the value of -s for a new disk store.
func diskStore(t *testing.T, size string) string {
	return "disk," + filepath.Join(t.TempDir(), "store") + "," + size
}
