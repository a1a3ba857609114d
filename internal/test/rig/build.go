package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// A Build is a set of programs that are compiled on first use. They go under
// bin/test, where the tests of all packages share them and later runs find them.
type Build func() (dir string, err error)

var (
	// Shipped is cached and cacheadm, built as "make" builds them.
	Shipped = newBuild("shipped", ".", "./cmd/...", false)
	// Tested is the same programs, with the race detector if the running test has it.
	Tested = testedBuild()
	// NATSServer is nats-server, at the version that the tools module requires.
	NATSServer = newBuild("nats", "tools", "github.com/nats-io/nats-server/v2", false)
	// Pebble is pebble, the test authority of Let's Encrypt, from the same module.
	Pebble = newBuild("pebble", "tools", "github.com/letsencrypt/pebble/v2/cmd/pebble", false)
)

func testedBuild() Build {
	info, ok := debug.ReadBuildInfo()
	if ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return newBuild("race", ".", "./cmd/...", true)
	}
	return Shipped
}

// Dir returns the directory of the programs, or fails the test.
func (b Build) Dir(t testing.TB) string {
	t.Helper()
	dir, err := b()
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// Path returns the path of one of the programs, or fails the test.
func (b Build) Path(t testing.TB, name string) string {
	t.Helper()
	return filepath.Join(b.Dir(t), name)
}

// startDir lies in the source, wherever a test goes later. If it is unknown, the
// go command runs in the current directory.
var startDir, _ = os.Getwd()

func newBuild(name, module, packages string, race bool) Build {
	return sync.OnceValues(func() (string, error) {
		root, err := runGo(startDir, "list", "-m", "-f", "{{.Dir}}", "cached")
		if err != nil {
			return "", err
		}
		dir, source := filepath.Join(root, "bin", "test", name), filepath.Join(root, module)
		if err := noteSources(source, packages); err != nil {
			return "", err
		}
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return "", err
		}
		// Packages are tested side by side. With the lock, one compiles and the others
		// find the programs up to date. Closing the file releases it.
		lock, err := syscall.Open(dir, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
		if err != nil {
			return "", fmt.Errorf("opening %s: %w", dir, err)
		}
		defer syscall.Close(lock)
		if err := syscall.Flock(lock, syscall.LOCK_EX); err != nil {
			return "", fmt.Errorf("locking %s: %w", dir, err)
		}
		mode := "-trimpath"
		if race {
			mode = "-race"
		}
		_, err = runGo(source, "build", "-buildvcs=false", "-ldflags=-s -w", mode, "-o", dir+"/", packages)
		return dir, err
	})
}

// noteSources keeps "go test" from reusing a result after the programs changed.
// It sees only the files that the test process opens, not those the compiler
// does; opening a directory covers the size and time of everything in it.
func noteSources(module, packages string) error {
	const ownDirectories = "{{if and .Module .Module.Main}}{{.Dir}}\n{{end}}"
	dirs, err := runGo(module, "list", "-buildvcs=false", "-deps", "-f", ownDirectories, packages)
	if err != nil {
		return err
	}
	for dir := range strings.Lines(dirs) {
		if _, err := os.ReadDir(strings.TrimSuffix(dir, "\n")); err != nil {
			return err
		}
	}
	_, err = os.Stat(filepath.Join(module, "go.mod"))
	return err
}

// runGo runs the go command in dir, with cgo only where the race detector needs it.
func runGo(dir string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	if !slices.Contains(args, "-race") {
		cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0")
	}
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}
