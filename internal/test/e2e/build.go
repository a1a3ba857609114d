// Package e2e tests the built programs from outside, as their users meet them.
//
// It builds cached and cacheadm, runs them as child processes, and surrounds them
// with scripted origins and clients. Those speak HTTP through net/http, not
// through our own parser, so that one mistake cannot cancel itself out.
// testdata/README.md describes the script language.
//
// Every socket is on loopback or in a temporary directory, and on a port that the
// kernel chose, so any number of tests can run side by side. Each script owns
// what it starts, and ends it when it ends.
package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
)

// RaceEnabled reports whether the running test has the race detector.
func RaceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Build compiles packages into dir. It must be called from a test, in the root
// of the module.
func Build(dir string, race bool, packages ...string) error {
	if err := noteSources(packages); err != nil {
		return err
	}
	flags := []string{"build", "-buildvcs=false", fmt.Sprintf("-race=%t", race), "-o", dir + string(filepath.Separator)}
	_, err := runGo(append(flags, packages...)...)
	return err
}

// noteSources keeps "go test" from reusing a result after the programs changed.
// It sees only the files that the test process opens, not those the compiler
// does; opening a directory covers the size and time of everything in it.
func noteSources(packages []string) error {
	const ownDirectories = "{{if and .Module .Module.Main}}{{.Dir}}\n{{end}}"
	dirs, err := runGo(append([]string{"list", "-buildvcs=false", "-deps", "-f", ownDirectories}, packages...)...)
	if err != nil {
		return err
	}
	for dir := range strings.Lines(dirs) {
		if _, err := os.ReadDir(strings.TrimSuffix(dir, "\n")); err != nil {
			return err
		}
	}
	_, err = os.Stat("go.mod")
	return err
}

func runGo(args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return string(out), nil
}
