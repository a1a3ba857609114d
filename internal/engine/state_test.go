package engine

import (
	"os"
	"path/filepath"
	"testing"
)

func TestStateDirectory(t *testing.T) {
	system := filepath.Join(t.TempDir(), "cached")
	unusable := filepath.Join(os.DevNull, "cached")
	for _, e := range []struct{ systemd, xdg, system, home, want string }{
		{"/state:/state/disk", "/xdg", system, "/home/ann", "/state"},
		{"", "/xdg", system, "/home/ann", "/xdg/cached"},
		{"", "relative", system, "/home/ann", system},
		{"", "", unusable, "/home/ann", "/home/ann/.local/state/cached"},
		{"", "", unusable, "", ""},
	} {
		t.Setenv("STATE_DIRECTORY", e.systemd)
		t.Setenv("XDG_STATE_HOME", e.xdg)
		t.Setenv("HOME", e.home)
		if got, err := stateDir(e.system); (err != nil) != (e.want == "") || err == nil && got != e.want {
			t.Errorf("%+v: got %q, %v", e, got, err)
		}
	}
}
