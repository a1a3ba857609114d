package main

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"cached/internal/test/rig"
)

// bin holds the real programs.
var bin string

func TestMain(m *testing.M) {
	var err error
	if bin, err = rig.Shipped(); err == nil {
		err = os.Chdir("../..")
	}
	if err != nil {
		panic(err)
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// execute returns what a command prints, with the real programs on its path.
func execute(name string, args ...string) (string, error) {
	command := exec.Command(name, args...)
	command.Env = append(os.Environ(), "PATH="+bin+":"+os.Getenv("PATH"))
	text, err := command.CombinedOutput()
	return string(text), err
}

func succeed(t *testing.T, name string, args ...string) string {
	t.Helper()
	text, err := execute(name, args...)
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, text)
	}
	return text
}

func need(t *testing.T, program string) {
	if _, err := exec.LookPath(program); err != nil {
		t.Skip(program, "is not installed")
	}
}

func generate(t *testing.T) (share string, files tree) {
	share, files = t.TempDir(), make(tree)
	must(t, writeManual(bin, share, time.Unix(1e9, 0)))
	must(t, files.add("", share))
	return share, files
}

// The expected names come from what the programs print for people, not from the generator's input.
func TestManualIsComplete(t *testing.T) {
	_, files := generate(t)
	expect := func(file, format string, pattern *regexp.Regexp, source string) {
		t.Helper()
		text := strings.ReplaceAll(string(files[file]), `\-`, "-")
		matches := pattern.FindAllStringSubmatch(source, -1)
		if len(matches) < 5 {
			t.Errorf("%s finds only %q", pattern, matches)
		}
		for _, match := range matches {
			if want := fmt.Sprintf(format, match[1]); !strings.Contains(text, want) {
				t.Errorf("%s lacks %s", file, want)
			}
		}
	}
	flag, heading := regexp.MustCompile(`(?m)^  (?:-., |    )--([a-z-]+)`), regexp.MustCompile(`(?m)^## ([a-z_.0-9]+)$`)
	for _, name := range []string{"cached", "cacheadm"} {
		usage := succeed(t, filepath.Join(bin, name), "--help")
		expect("man/man1/"+name+".1", `\fB--%s\fR`, flag, usage)
		expect("bash-completion/completions/"+name, "'--%s'", flag, usage)
		expect("zsh/site-functions/_"+name, "--%s", flag, usage)
		expect("fish/vendor_completions.d/"+name+".fish", "-l '%s'", flag, usage)
	}
	cached := filepath.Join(bin, "cached")
	expect("man/man7/cached-commands.7", `\fB%s\fR`, heading, succeed(t, cached, "-x", "cli"))
	params := succeed(t, cached, "-x", "parameter")
	expect("man/man7/cached-parameters.7", `\fB%s\fR`, heading, params)
	expect("bash-completion/completions/cached", "'%s='", heading, params)
	expect("bash-completion/completions/cacheadm", "'%s'", heading, params)
}

func TestManualIsWellFormed(t *testing.T) {
	share, files := generate(t)
	checkers := map[string][]string{
		"man": {"groff", "-man", "-ww", "-z", "-Tutf8"}, "bash-completion": {"bash", "-n"}, "zsh": {"zsh", "-n"}, "fish": {"fish", "--no-config", "-n"},
	}
	for name := range files {
		t.Run(name, func(t *testing.T) {
			checker := checkers[strings.Split(name, "/")[0]]
			need(t, checker[0])
			if complaints := succeed(t, checker[0], append(checker[1:], filepath.Join(share, name))...); complaints != "" {
				t.Error(complaints)
			}
		})
	}
}

func TestBashOffersWhatTheTablesHold(t *testing.T) {
	need(t, "bash")
	share, _ := generate(t)
	const script = `. "$0/bash-completion/completions/$1"; COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)) COMP_LINE=$*
		COMP_POINT=${#COMP_LINE}; _$1; echo "${COMPREPLY[*]}"`
	for line, want := range map[string]string{
		"cached --log-level w":           "warn",
		"cached -x bu":                   "builtin",
		"cached -F -p default_t":         "default_ttl=",
		"cacheadm -n shop vcl.lo":        "vcl.load",
		"cacheadm help tag.p":            "tag.purge",
		"cacheadm param.show -j ban_dup": "ban_dups",
		"cacheadm tag.purge -":           "-j -s --hold --refill",
		"cacheadm debug.x":               "",
	} {
		if got := succeed(t, "bash", append([]string{"-c", script, share}, strings.Fields(line)...)...); got != want+"\n" {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}

func TestInstallAndUninstall(t *testing.T) {
	need(t, "make")
	// A built tree of our own, so that make compiles nothing.
	source, root := t.TempDir(), filepath.Join(t.TempDir(), "a root")
	_, generated := generate(t)
	built, want := make(tree), tree{"bin/cached": nil, "bin/cacheadm": nil}
	for name, content := range generated {
		built["bin/share/"+name], want["share/"+name] = content, nil
	}
	built["bin/cached"], built["bin/cacheadm"] = nil, nil
	must(t, built.add("Makefile", "Makefile"))
	must(t, built.write(source))

	for _, target := range []string{"install", "uninstall"} {
		succeed(t, "make", "-C", source, "-o", "bin/share", target, "DESTDIR="+root, "PREFIX=/opt/x")
		got := make(tree)
		must(t, got.add("", root+"/opt/x"))
		if got, want := slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)); !slices.Equal(got, want) {
			t.Errorf("after %s: %q, want %q", target, got, want)
		}
		clear(want)
	}
}
