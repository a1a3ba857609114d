package daemon

import (
	"os"
	"path/filepath"
	"testing"
)

func TestStateDirectory(t *testing.T) {
	system := filepath.Join(t.TempDir(), "cached")
	unusable := filepath.Join(os.DevNull, "cached")
	for _, c := range []struct{ systemd, xdg, system, home, want string }{
		{"/state:/state/disk", "/xdg", system, "/home/ann", "/state"},
		{"", "/xdg", system, "/home/ann", "/xdg/cached"},
		{"", "relative", system, "/home/ann", system},
		{"", "", unusable, "/home/ann", "/home/ann/.local/state/cached"},
		{"", "", unusable, "", ""},
	} {
		t.Setenv("STATE_DIRECTORY", c.systemd)
		t.Setenv("XDG_STATE_HOME", c.xdg)
		t.Setenv("HOME", c.home)
		if got, err := stateDir(c.system); (err != nil) != (c.want == "") || err == nil && got != c.want {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
}
