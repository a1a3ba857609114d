package fspath

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestAbsGoesUpAsTheSystemDoes(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	if err := errors.Join(err, os.MkdirAll(root+"/releases/1/bin", 0o700), os.Symlink("releases/1", root+"/current")); err != nil {
		t.Fatal(err)
	}
	t.Chdir(root + "/current")
	for name, want := range map[string]string{
		"./a":                  "/current/a",
		"bin/../a":             "/current/a",
		"bin/../../a":          "/releases/a",
		"..":                   "/releases",
		"../a":                 "/releases/a",
		"../../current/a":      "/current/a",
		root + "/current/../a": "/releases/a",
		root + "/missing/../a": "/a",
	} {
		if got, err := Abs(name); got != root+want || err != nil {
			t.Errorf("Abs(%q) = %q, %v; want %q", name, got, err, root+want)
		}
	}
}
