package handbook

import (
	"errors"
	"fmt"
	"os/exec"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A command is one line of a block, with its continuations and here-document.
type command struct {
	line      int        // counted from 0, within the block
	pipeline  [][]string // the words of each program
	inputFile string     // after <
	input     string     // a here-document
}

// token matches all of the shell's language that the manual may use. Patterns
// such as *.deb and "$PWD" stay as they are: only excused commands have them.
var token = regexp.MustCompile(`^(?:` +
	`(?P<blank>(?:[ \t]|\\\n)+|#.*)|` +
	`(?P<end>(?:& *(?:#.*)?)?\n)|` +
	`(?P<pipe>\|)|` +
	`<<'(?P<tag>\w+)'|` +
	`< (?P<file>[\w./-]+)|` +
	`(?P<word>(?:[\w./:,=@%+*-]|'[^'\n]*'|"(?:[^"\\$` + "`" + `\n]|\$PWD)*")+))`)

var quoted = regexp.MustCompile(`'[^']*'|"[^"]*"`)

func unquote(word string) string {
	return quoted.ReplaceAllStringFunc(word, func(part string) string { return part[1 : len(part)-1] })
}

// nextToken returns the name of the group that matches, its text, and what follows.
func nextToken(text string) (kind, value, rest string, err error) {
	match := token.FindStringSubmatch(text)
	if match == nil {
		line, _, _ := strings.Cut(text, "\n")
		return "", "", "", fmt.Errorf("shell syntax that the test does not know, at %q", line)
	}
	group := 1 + slices.IndexFunc(match[1:], func(value string) bool { return value != "" })
	return token.SubexpNames()[group], match[group], text[len(match[0]):], nil
}

// parseShell splits a block, which ends with a newline, into commands.
func parseShell(script string) (commands []command, err error) {
	for rest := script; rest != ""; {
		c := command{line: strings.Count(script[:len(script)-len(rest)], "\n")}
		if rest, err = c.parse(rest); err != nil {
			return nil, err
		}
		if c.pipeline != nil {
			commands = append(commands, c)
		}
	}
	return commands, nil
}

func (c *command) parse(text string) (rest string, err error) {
	var words []string
	var kind, value, tag string
	for rest = text; kind != "end"; {
		if kind, value, rest, err = nextToken(rest); err != nil {
			return "", err
		}
		switch {
		case kind == "word" && value == "...":
			return "", errors.New(`a command must be complete, without "..."`)
		case kind == "word":
			words = append(words, unquote(value))
		case kind == "file":
			c.inputFile = value
		case kind == "tag":
			tag = value
		case words != nil && kind != "blank":
			c.pipeline, words = append(c.pipeline, words), nil
		case kind == "pipe" || kind == "end" && c.pipeline != nil:
			return "", errors.New("a pipe needs a program on each side")
		}
	}
	if tag == "" {
		return rest, nil
	}
	body, rest, ended := strings.Cut(rest, "\n"+tag+"\n")
	if !ended {
		return "", fmt.Errorf("the here-document %s has no end", tag)
	}
	c.input = body + "\n"
	return rest, nil
}

func TestShellIsParsed(t *testing.T) {
	got, err := parseShell("# first\na 'b  c'd \\\n  \"e'\" '' | f # g\n\nh < i.txt & # j\nk <<'L'\n$m\nL\nn\n")
	must(t, err)
	want := []command{
		{line: 1, pipeline: [][]string{{"a", "b  cd", "e'", ""}, {"f"}}},
		{line: 4, pipeline: [][]string{{"h"}}, inputFile: "i.txt"},
		{line: 5, pipeline: [][]string{{"k"}}, input: "$m\n"},
		{line: 8, pipeline: [][]string{{"n"}}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	for _, line := range []string{
		"a ...", "a; b", "a && b", "a & b", "a > b", "a $b", `a "$(b)"`, "a `b`", "a ~", `a \.`, "a 'b", "a |", "| a", "a << B", "a <<'B'",
	} {
		if commands, err := parseShell(line + "\n"); err == nil {
			t.Errorf("%s was read as %+v", line, commands)
		}
	}
}

// The reader's shell must make the same words of a command as the test does.
func TestWordsAreThoseOfARealShell(t *testing.T) {
	const line = `a=1 'b "\.$' "c '|&#"'d' e:/*,@%+ \` + "\n  '' # f\n"
	commands, err := parseShell(line)
	must(t, err)
	out, err := exec.Command("sh", "-fc", `printf '%s\n' `+line).Output()
	must(t, err)
	if got := strings.Join(commands[0].pipeline[0], "\n") + "\n"; got != string(out) {
		t.Errorf("got %q, and sh %q", got, out)
	}
}
