package shm

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// FuzzIndex covers what cacheadm reads of a work directory: what it makes of an
// index or a list of addresses must read the same once written out again.
func FuzzIndex(f *testing.F) {
	f.Add("# 1 2\n+ _.Arg.1 0 16 Arg -T\n+ _.Arg.2 8 16 Arg -S\n- _.Arg.1 0 16 Arg -T\n+ _.Arg.3 0")
	f.Add("127.0.0.1 6082\n::1 6082\n")
	area := f.TempDir()
	f.Fuzz(func(t *testing.T, text string) {
		read := func(text string) []indexEntry {
			if err := os.WriteFile(filepath.Join(area, indexName), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			entries, err := readIndex(area)
			if err != nil {
				t.Fatal(err)
			}
			return entries
		}
		var added, withdrawn, lines strings.Builder
		entries := read(text)
		for _, e := range entries {
			fmt.Fprintln(&added, "+", e.file, e.offset, e.length, e.class, e.ident)
			fmt.Fprintln(&withdrawn, "-", e.file, e.offset, e.length, e.class, e.ident)
		}
		if again, left := read(added.String()), read(added.String()+withdrawn.String()); !slices.Equal(again, entries) || len(left) > 0 {
			t.Errorf("%+v reads again as %+v, and withdrawn as %+v", entries, again, left)
		}

		addresses, _ := parseAdmin(nil, text)
		for _, address := range addresses {
			fmt.Fprintln(&lines, address.Addr(), address.Port())
		}
		if again, err := parseAdmin(nil, lines.String()); !slices.Equal(again, addresses) || err != nil {
			t.Errorf("%v reads again as %v: %v", addresses, again, err)
		}
	})
}
