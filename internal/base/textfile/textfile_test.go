package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
)

func TestSavedFilesBecomeText(t *testing.T) {
	for _, c := range []struct{ name, saved, want string }{
		{"empty", "", ""},
		{"one byte", "a", "a"},
		{"only a mark", "\xef\xbb\xbf", ""},
		{"UTF-8 with a mark", "\xef\xbb\xbfcafé\r\n", "café\r\n"},
		{"UTF-16LE", "\xff\xfea\x00\xe9\x00\x3d\xd8\x00\xde\n\x00", "aé😀\n"},
		{"UTF-16BE", "\xfe\xff\x00a\x00\xe9\x00\n", "aé\n"},
		{"Latin-1", "caf\xe9", "caf\xe9"},
		{"Latin-1 after a mark", "\xef\xbb\xbfcaf\xe9", "caf\xe9"},
	} {
		t.Run(c.name, func(t *testing.T) {
			name := filepath.Join(t.TempDir(), "saved")
			if err := os.WriteFile(name, []byte(c.saved), 0o600); err != nil {
				t.Fatal(err)
			}
			if got, err := Read(name); string(got) != c.want || err != nil {
				t.Errorf("Read = %q, %v, want %q", got, err, c.want)
			}
			trickle := iotest.OneByteReader(strings.NewReader(c.saved))
			if err := iotest.TestReader(NewReader(trickle), []byte(c.want)); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestReadReportsAMissingFile(t *testing.T) {
	if _, err := Read(filepath.Join(t.TempDir(), "missing")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("err = %v", err)
	}
}
