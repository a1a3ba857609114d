// Dist makes what is installed and published. The Makefile runs it from the
// root of the source:
//
//	dist manual BIN SHARE                 man pages and completions for the programs in BIN
//	dist release SHARE OUT [OS/ARCH...]   archives, Debian packages and their checksums
//
// Files bear the time of the commit, not of the build, so that one commit and
// one toolchain always give the same bytes.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

var errUsage = errors.New("usage: dist manual BIN SHARE | dist release [-buildvcs=MODE] SHARE OUT [OS/ARCH...]")

func main() {
	syscall.Umask(0o022) // The packages take their modes from the files that we write.
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 {
		return errUsage
	}
	flags := flag.NewFlagSet(args[0], flag.ContinueOnError)
	buildVCS := flags.String("buildvcs", "auto", "passed to go build")
	if err := flags.Parse(args[1:]); err != nil {
		return err
	}
	date, err := sourceDate()
	switch {
	case err != nil:
		return err
	case args[0] == "manual" && flags.NArg() == 2:
		return writeManual(flags.Arg(0), flags.Arg(1), date)
	case args[0] == "release" && flags.NArg() >= 2:
		r := release{share: flags.Arg(0), out: flags.Arg(1), buildVCS: *buildVCS, date: date}
		return r.make(flags.Args()[2:])
	}
	return errUsage
}

// sourceDate returns SOURCE_DATE_EPOCH, or else the time of the commit, or else now.
func sourceDate() (time.Time, error) {
	text := os.Getenv("SOURCE_DATE_EPOCH")
	if text == "" {
		commit, err := exec.Command("git", "log", "-1", "--format=%ct").Output()
		if err != nil {
			return time.Now().UTC().Truncate(time.Second), nil
		}
		text = strings.TrimSpace(string(commit))
	}
	seconds, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return time.Time{}, fmt.Errorf("SOURCE_DATE_EPOCH must be a number of seconds, not %q", text)
	}
	return time.Unix(seconds, 0).UTC(), nil
}

// output runs a program with more variables in its environment, and returns what it prints.
func output(env []string, name string, args ...string) ([]byte, error) {
	command := exec.Command(name, args...)
	command.Env = append(os.Environ(), env...)
	command.Stderr = os.Stderr
	text, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", command, err)
	}
	return text, nil
}

// A tree holds the contents of files by their relative paths.
type tree map[string][]byte

// mode returns the permissions of a file in a tree.
func mode(name string) os.FileMode {
	if strings.HasPrefix(name, "bin/") {
		return 0o755
	}
	return 0o644
}

// add reads a file, or all that a directory holds, to the place that name gives.
func (t tree) add(name, source string) error {
	return filepath.WalkDir(source, func(path string, entry os.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		below, err := filepath.Rel(source, path)
		if err == nil {
			t[filepath.Join(name, below)], err = os.ReadFile(path)
		}
		return err
	})
}

func (t tree) write(dir string) error {
	for name, content := range t {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, content, mode(name)); err != nil {
			return err
		}
	}
	return nil
}
