package architecture_test

import (
	"go/ast"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

func TestPackagesFollowTheArchitecture(t *testing.T) {
	ranks, found := packageRanks(t), packages(t)
	for dir, files := range found {
		if ranks[dir] == 0 {
			t.Errorf("the table lacks %s", dir)
		}
		if len(files) > 0 && !slices.ContainsFunc(files, func(f *ast.File) bool { return f.Doc != nil }) {
			t.Errorf("%s does not open with a comment on its job", dir)
		}
		for _, file := range files {
			for _, spec := range file.Imports {
				if name, ours := strings.CutPrefix(importPath(spec), "cached/"); ours && ranks[name] <= ranks[dir] {
					t.Errorf("%s imports %s, which the table does not name after it", positions.Position(spec.Pos()), name)
				}
			}
		}
	}
	for name := range ranks {
		if _, exists := found[name]; !exists {
			t.Errorf("the table names %s, which does not exist", name)
		}
	}
}

func TestNoTestLiesInTheRoot(t *testing.T) {
	for _, path := range goFiles(t) {
		if filepath.Dir(path) == "." && strings.HasSuffix(path, "_test.go") {
			t.Errorf("%s belongs beside the code that it tests, or under internal/test", path)
		}
	}
}
