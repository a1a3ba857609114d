package daemon

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDirectoryMayBeRemovedWhileStopped(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "store")
	s := newSite(t, diskConfig(t, dir))
	s.expect("/a", "200 1")
	s.ask("stop", "200 $")
	if err := os.RemoveAll(dir); err != nil {
		t.Fatal(err)
	}
	s.ask("start", "200 $")
	s.expect("/a", "200 2")
	s.ask("stop", "200 $")
	if _, err := Open(t.Context(), diskConfig(t, dir)); err == nil || !strings.Contains(err.Error(), "in use by another daemon") {
		t.Errorf("a second daemon on the new directory: %v", err)
	}

	if err := os.WriteFile(filepath.Join(dir, "format"), []byte("cached store 99\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	s.ask("start", "300 Child failed to start: .*version 99")
	s.ask("ban.url /", "300 The invalidation was not applied: .*version 99")
}

func TestDirectoryMayBeClearedUnderAStandby(t *testing.T) {
	t.Parallel()
	for name, clearOut := range map[string]func(dir string) error{
		"removed": os.RemoveAll,
		"moved":   func(dir string) error { return os.Rename(dir, dir+".old") },
		"emptied": removeContents,
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "store")
			s := newSite(t, diskConfig(t, dir))
			s.expect("/a", "200 1")
			s.ask("stop", "200 $")
			s.ask("ban req.url == /other", "200 ") // which opens the store
			if err := clearOut(dir); err != nil {
				t.Fatal(err)
			}
			s.ask("start", "200 $")
			s.awaitRoute("/readyz", "200 ")
			s.ask("stats n_object", `200 \S+ +0 `)
			s.expect("/a", "200 2")
			s.ask("stop", "200 $")
			s.ask("start", "200 $")
			s.awaitRoute("/readyz", "200 ")
			s.expect("/a", "200 2")
		})
	}
}

func removeContents(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
	}
	return err
}

func TestDirectoryMayBeEmptiedWhileRunning(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := newSite(t, diskConfig(t, dir))
	if err := removeContents(dir); err != nil {
		t.Fatal(err)
	}
	s.expect("/a", "200 1")
	s.ask("stop", "200 $")
	s.ask("start", "200 $")
	s.expect("/a", "200 2")
}
