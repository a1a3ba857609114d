package main

import (
	"cmp"
	"debug/buildinfo"
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/admin"
	"cached/internal/base/manual"
	"cached/internal/base/version"
	"cached/internal/param"
)

// tables is all that the man pages and completions are made from.
type tables struct {
	version          string
	date             time.Time
	cached, cacheadm []manual.Flag
	commands         []cli.Command
	params           []param.Info
}

func writeManual(bin, share string, date time.Time) error {
	bin, err := filepath.Abs(bin)
	if err != nil {
		return err
	}
	t := tables{date: date, commands: admin.Commands(), params: param.NewTable().All()}
	var errs [3]error
	t.version, errs[0] = versionOf(filepath.Join(bin, "cached"))
	t.cached, errs[1] = readFlags(filepath.Join(bin, "cached"), "-x", "flags")
	t.cacheadm, errs[2] = readFlags(filepath.Join(bin, "cacheadm"), "--list-flags")
	if err := cmp.Or(errs[:]...); err != nil {
		return err
	}
	return t.files().write(share)
}

func versionOf(program string) (string, error) {
	build, err := buildinfo.ReadFile(program)
	if err != nil {
		return "", err
	}
	return version.Of(build), nil
}

func readFlags(program string, args ...string) ([]manual.Flag, error) {
	text, err := output(nil, program, args...)
	if err != nil {
		return nil, err
	}
	var flags []manual.Flag
	if err := json.Unmarshal(text, &flags); err != nil {
		return nil, fmt.Errorf("the flags of %s: %w", program, err)
	}
	return flags, nil
}

// files returns the pages and completions by their paths under share.
func (t tables) files() tree {
	files := tree{
		"man/man1/cached.1":            []byte(t.cachedPage()),
		"man/man1/cacheadm.1":          []byte(t.cacheadmPage()),
		"man/man7/cached-commands.7":   []byte(t.commandsPage()),
		"man/man7/cached-parameters.7": []byte(t.parametersPage()),
	}
	for _, p := range []manual.Program{t.cachedProgram(), t.cacheadmProgram()} {
		files["bash-completion/completions/"+p.Name] = []byte(p.Bash())
		files["zsh/site-functions/_"+p.Name] = []byte(p.Zsh())
		files["fish/vendor_completions.d/"+p.Name+".fish"] = []byte(p.Fish())
	}
	return files
}

// choices finds a description that ends by listing every value, as in "the format: ncsa or json".
var choices = regexp.MustCompile(`: (\w+(?:, \w+)* or \w+)$`)

func (t tables) cachedProgram() manual.Program {
	values := map[string][]manual.Word{"param": t.paramWords("="), "read-only": t.paramWords("")}
	for _, f := range t.cached {
		if match := choices.FindStringSubmatch(f.Usage); match != nil {
			values[f.Name] = manual.Words(strings.Split(strings.Replace(match[1], " or ", ", ", 1), ", ")...)
		}
	}
	return manual.Program{Name: "cached", Flags: t.cached, Values: values}
}

func (t tables) cacheadmProgram() manual.Program {
	listed := slices.DeleteFunc(slices.Clone(t.commands), func(c cli.Command) bool { return c.Hidden })
	names := make([]manual.Word, len(listed))
	for i, c := range listed {
		names[i] = manual.Word{Text: c.Name, Summary: c.Summary}
	}
	p := manual.Program{Name: "cacheadm", Flags: t.cacheadm}
	for i, c := range listed {
		command := manual.Command{Word: names[i], Options: manual.Words(manual.OptionsIn(c.Syntax)...)}
		switch {
		case strings.Contains(c.Syntax, "<param>"):
			command.Arguments = t.paramWords("")
		case strings.Contains(c.Syntax, "<command>"):
			command.Arguments = names
		}
		p.Commands = append(p.Commands, command)
	}
	return p
}

// paramWords offers the parameters that have an effect.
func (t tables) paramWords(suffix string) []manual.Word {
	var words []manual.Word
	for _, p := range t.params {
		if !p.Inert() {
			words = append(words, manual.Word{Text: p.Name + suffix, Summary: p.Description})
		}
	}
	return words
}
