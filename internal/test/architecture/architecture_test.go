package architecture_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// packageRanks returns the place of each package in the table of docs/architecture.md, from 1.
func packageRanks(t *testing.T) map[string]int {
	page, err := os.ReadFile("docs/architecture.md")
	check(t, err)
	_, section, _ := strings.Cut(string(page), "\n## Packages\n")
	section, _, _ = strings.Cut(section, "\n## ")
	ranks := make(map[string]int)
	for _, row := range regexp.MustCompile("(?m)^\\| `([^|]+)` \\|").FindAllStringSubmatch(section, -1) {
		for name := range strings.SplitSeq(row[1], "`, `") {
			ranks[name] = len(ranks) + 1
		}
	}
	return ranks
}

// The test reads the files itself, so that it sees those of every platform.
func TestPackagesFollowTheArchitecture(t *testing.T) {
	t.Chdir("../../..")
	ranks := packageRanks(t)
	found, described := make(map[string]bool), make(map[string]bool)
	check(t, filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		dir := filepath.Dir(path)
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != "." && (entry.Name() == "testdata" || strings.HasPrefix(entry.Name(), ".")):
			return fs.SkipDir
		case filepath.Ext(path) != ".go":
			return nil
		}
		found[dir] = true
		if strings.HasSuffix(path, "_test.go") {
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly|parser.ParseComments)
		if err != nil {
			return err
		}
		described[dir] = described[dir] || file.Doc != nil
		for _, spec := range file.Imports {
			if name, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "cached/"); ours && ranks[name] <= ranks[dir] {
				t.Errorf("%s imports %s, which the table does not name after it", path, name)
			}
		}
		return nil
	}))
	for name := range found {
		if ranks[name] == 0 {
			t.Errorf("the table lacks %s", name)
		}
		if hasComment, hasCode := described[name]; hasCode && !hasComment {
			t.Errorf("%s does not open with a comment on its job", name)
		}
	}
	for name := range ranks {
		if !found[name] {
			t.Errorf("the table names %s, which does not exist", name)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
