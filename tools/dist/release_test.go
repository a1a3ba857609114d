package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestArchiveUnpacksAndMatchesItsChecksum(t *testing.T) {
	need(t, "tar")
	need(t, "sha256sum")
	dir, date := t.TempDir(), time.Unix(1e9, 0)
	packed, err := archive("top", tree{"bin/program": []byte("code"), "share/page": []byte("text")}, date)
	must(t, err)
	products := tree{"a.tar.gz": packed}
	products["SHA256SUMS"] = checksums(products)
	must(t, products.write(dir))
	succeed(t, "sh", "-c", `cd "$0" && sha256sum -c SHA256SUMS && tar -xpzf a.tar.gz`, dir)
	for name, want := range map[string]os.FileMode{"top/bin/program": 0o755, "top/share/page": 0o644} {
		info, err := os.Stat(filepath.Join(dir, name))
		must(t, err)
		if info.Mode() != want || info.Size() != 4 || !info.ModTime().Equal(date) {
			t.Errorf("%s: %v, %d bytes, %v", name, info.Mode(), info.Size(), info.ModTime())
		}
	}
}

func TestEveryLinkedModuleHasALicence(t *testing.T) {
	text, err := licences(nil)
	must(t, err)
	for _, want := range []string{"The cached authors", "include Go =", "include github.com/spf13/pflag =", "Apache License"} {
		if !strings.Contains(string(text), want) {
			t.Errorf("no %q", want)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"":                        "usage",
		"manual bin":              "usage",
		"manual /nonexistent x":   "/nonexistent/cached",
		"release a b plan9/amd64": `unknown platform "plan9/amd64"`,
	} {
		if err := run(strings.Fields(line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", line, err, want)
		}
	}
}
