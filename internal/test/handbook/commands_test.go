package handbook

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"cached/internal/test/rig"
)

func TestMain(m *testing.M) {
	if err := os.Chdir("../../.."); err != nil {
		panic(err)
	}
	m.Run()
}

// run runs a command as far as a test can, and returns its output.
func (s *site) run(c command) (text string, err error) {
	text = c.input
	if c.inputFile != "" {
		content, err := os.ReadFile(s.path(c.inputFile))
		if err != nil {
			return "", err
		}
		text = string(content)
	}
	for _, words := range c.pipeline {
		if words[0] == "sudo" && len(words) > 1 {
			words = words[1:] // The site's files are all ours.
		}
		name, args := strings.TrimPrefix(words[0], "bin/"), words[1:]
		excuse, isExcused := excused[name]
		switch {
		case name == "go" && s.saved["main.go"]:
			text, err = "", s.goTool(args)
		case strings.HasPrefix(name, "./") && s.saved["main.go"]:
			text, err = s.readersProgram(name, args)
		case isExcused:
			s.t.Logf("%s is only checked: %s", name, excuse.reason)
			err = excuse.check(args)
		case programs[name] != nil:
			text, err = programs[name](s, args, text)
		default:
			err = fmt.Errorf("the test can neither run nor excuse %s", name)
		}
		if err != nil {
			return "", err
		}
	}
	return text, nil
}

// runScript runs commands that start at a line of a page, up to the first that fails.
// It returns all that they print.
func (s *site) runScript(path string, line int, script string) (string, error) {
	commands, err := parseShell(script)
	if err != nil {
		return "", fmt.Errorf("%s:%d: %w", path, line, err)
	}
	var printed strings.Builder
	for _, c := range commands {
		switch text, err := s.run(c); {
		case err == nil:
			s.t.Logf("%s:%d: ok: %q", path, line+c.line, c.pipeline)
			printed.WriteString(text)
		case errors.Is(err, errSkipped):
			s.t.Logf("%s:%d: %v", path, line+c.line, err)
			s.skipped = true
		default:
			return "", fmt.Errorf("%s:%d: %w", path, line+c.line, err)
		}
	}
	return printed.String(), nil
}

// onlyLooks finds a last command that changes nothing, and so can be repeated.
var onlyLooks = regexp.MustCompile(`(?m)^\S*cacheadm .*\b(log|cache\.top) .*\n\z`)

func (s *site) runPage(p page) {
	var printed string
	var last block
	for _, b := range p.blocks {
		var err error
		// A request is counted and logged just after its response has left.
		for began := time.Now(); b.language == "output" && err == nil && !s.skipped && !sameOutput(printed, b.text) && time.Since(began) < rig.Patience; {
			at := onlyLooks.FindStringIndex(last.text)
			if at == nil {
				break
			}
			printed, err = s.runScript(p.path, last.line, last.text[at[0]:])
		}
		last = b
		switch {
		case b.saveAs != "":
			err = s.save(b.saveAs, b.text)
		case b.language == "sh":
			printed, err = s.runScript(p.path, b.line, b.text)
		case b.language == "output" && s.skipped:
			s.t.Skipf("%s:%d: the output depends on a command that was skipped", p.path, b.line)
		case b.language == "output" && !sameOutput(printed, b.text):
			s.t.Errorf("%s:%d: the page shows\n%s\nbut the commands print\n%s", p.path, b.line, b.text, printed)
		}
		must(s.t, err)
	}
}

func TestCommandsRun(t *testing.T) {
	for _, p := range readPages(t) {
		if slices.ContainsFunc(p.blocks, func(b block) bool { return b.language == "sh" }) {
			t.Run(p.path, func(t *testing.T) {
				t.Parallel()
				newSite(t).runPage(p)
			})
		}
	}
}

func TestCommandsAreFenced(t *testing.T) {
	starts := append(knownPrograms(), "$")
	for _, p := range readPages(t) {
		for _, b := range p.blocks {
			first, _, _ := strings.Cut(strings.TrimSpace(b.text), " ")
			isCommand := slices.Contains(starts, strings.TrimPrefix(first, "bin/")) || slices.Contains([]string{"bash", "shell", "console"}, b.language)
			if isCommand && b.language != "sh" {
				t.Errorf("%s:%d: a command outside a ```sh block is not run", p.path, b.line)
			}
		}
	}
}

// A command within a sentence is often a fragment, so only its names are checked.
func TestCommandsInProseExist(t *testing.T) {
	usage := map[string][]string{}
	for _, name := range []string{"cached", "cacheadm"} {
		text, err := exec.Command(rig.Shipped.Path(t, name), "--help").CombinedOutput()
		must(t, err)
		usage[name] = regexp.MustCompile(`\B-[\w?-]+`).FindAllString(string(text), -1)
	}
	for _, p := range readPages(t) {
		for _, at := range codeSpan.FindAllStringSubmatchIndex(p.prose, -1) {
			for text := range strings.SplitSeq(p.prose[at[2]:at[3]], " && ") {
				if err := checkMention(strings.TrimPrefix(text, "sudo "), usage); err != nil {
					t.Errorf("%s:%d: %s: %v", p.path, lineAt(p.prose, at[0]), text, err)
				}
			}
		}
	}
}

func checkMention(text string, usage map[string][]string) error {
	name, rest, _ := strings.Cut(text, " ")
	if name == "make" {
		commands, err := parseShell(text + "\n")
		if err != nil {
			return err
		}
		return checkMake(commands[0].pipeline[0][1:])
	}
	for word := range strings.FieldsSeq(rest) {
		if usage[name] == nil || name == "cacheadm" && !strings.HasPrefix(word, "-") {
			break // What follows are the admin command's flags.
		}
		if strings.HasPrefix(word, "-") && !slices.Contains(usage[name], word) {
			return fmt.Errorf("there is no flag %s", word)
		}
	}
	return nil
}

func TestMistakesAreCaught(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for line, want := range map[string]string{
		"wget http://shop.example/":                "neither run nor excuse",
		"cached -b :8080 -M shop.example:1":        "where -M leads",
		"cached -b :8080 -s malloc,4":              "too small",
		"cached -f missing.vcl":                    "Cannot read",
		"cacheadm ban.everything":                  "Unknown request",
		"cacheadm ban req.url '~' '\\.png$'":       "backslash",
		"cacheadm -n other ping":                   "started nothing",
		"cacheadm 'vcl.load a /etc/a.vcl'":         "cannot move",
		"curl http://shop.example/":                "started nothing",
		"cp /etc/passwd secret":                    "No such file",
		"make benchmark":                           "not in Makefile",
		"make bench BENCHFLAGS='--only bans,none'": "not in tools/bench",
		"go test -bench None ./cache":              "BenchmarkNone",
		"sudoedit /etc/cached/other.vcl":           "not in packaging",
		"sudo systemctl restart cache":             "do not match",
		"docker run -p 80:6081 cached":             "not in Dockerfile",
	} {
		if _, err := s.runScript("page", 1, line+"\n"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", line, err, want)
		}
	}
}
