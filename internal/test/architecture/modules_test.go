package architecture_test

import (
	"slices"
	"strings"
	"testing"
)

// privilegedModules work on the engine's own state. The list must not grow: what
// another module needs belongs in package vmod, where everybody's modules can use it.
var privilegedModules = []string{"blob", "cookie", "directors", "invalidate", "proxy", "purge", "std", "unix", "xkey"}

func TestModulesUseOnlyThePublicAPI(t *testing.T) {
	checked := 0
	for dir, files := range packages(t) {
		name, isModule := strings.CutPrefix(dir, "internal/modules/")
		if !isModule || slices.Contains(privilegedModules, name) {
			continue
		}
		checked++
		for _, file := range files {
			for _, spec := range file.Imports {
				path := importPath(spec)
				sibling, isSibling := strings.CutPrefix(path, "cached/internal/modules/") // It is held to the same rule.
				if strings.HasPrefix(path, "cached/") && path != "cached/vmod" && (!isSibling || slices.Contains(privilegedModules, sibling)) {
					t.Errorf("%s imports %s, and may use only cached/vmod", positions.Position(spec.Pos()), path)
				}
			}
		}
	}
	if checked == 0 {
		t.Error("found no module")
	}
}
