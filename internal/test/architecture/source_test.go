// These tests hold the source to the rules in docs/architecture.md. They read the
// files themselves, so that they see those of every platform and of both modules.
package architecture_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestMain(m *testing.M) {
	if err := os.Chdir("../../.."); err != nil {
		panic(err)
	}
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var positions = token.NewFileSet()

// goFiles returns the path of every Go file.
func goFiles(t *testing.T) (paths []string) {
	check(t, filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != "." && (path == "bin" || entry.Name() == "testdata" || strings.HasPrefix(entry.Name(), ".")):
			return fs.SkipDir
		case filepath.Ext(path) == ".go":
			paths = append(paths, path)
		}
		return nil
	}))
	return paths
}

// packages returns the parsed files of each directory, without its tests.
func packages(t *testing.T) map[string][]*ast.File {
	found := make(map[string][]*ast.File)
	for _, path := range goFiles(t) {
		dir := filepath.Dir(path)
		files := found[dir]
		if !strings.HasSuffix(path, "_test.go") {
			files = append(files, parse(t, path, nil))
		}
		found[dir] = files
	}
	return found
}

// parse reads source, or the file at path if that is nil.
func parse(t *testing.T, path string, source any) *ast.File {
	file, err := parser.ParseFile(positions, path, source, parser.ParseComments|parser.SkipObjectResolution)
	check(t, err)
	return file
}

func importPath(spec *ast.ImportSpec) string { return strings.Trim(spec.Path.Value, `"`) }
