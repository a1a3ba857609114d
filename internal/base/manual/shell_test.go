package manual

import (
	"bufio"
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
)

var sample = Program{
	Name: "prog",
	Flags: []Flag{
		{Name: "address", Short: "T", Value: "[host]:port", Usage: awkward},
		{Name: "secret", Short: "S", Value: "file", Usage: awkward},
		{Name: "work", Value: "directory", Usage: awkward},
		{Name: "param", Short: "p", Value: "name=value", Repeatable: true, Usage: awkward},
		{Name: "level", Value: "level", Usage: awkward},
		{Name: "help", Short: "?", Usage: awkward},
	},
	Values: map[string][]Word{
		"param": {{"default_ttl=", awkward}, {"other=", awkward}},
		"level": Words("debug", "info"),
	},
	Commands: []Command{
		{Word: Word{"param.set", awkward}, Arguments: []Word{{"default_ttl", awkward}}, Options: Words(OptionsIn("param.set [-j] <a-b>")...)},
		{Word: Word{"status", awkward}},
	},
}

// completions says what each line becomes when Tab is pressed at its end.
var completions = [][2]string{
	{"--add", "--address"},
	{"--level d", "--level debug"},
	{"--level=d", "--level=debug"},
	{"-p other=1 -p def", "-p other=1 -p default_ttl="},
	{"-S som", "-S some.file"},
	{"--secret=som", "--secret=some.file"},
	{"--work s", "--work sub/"},
	{"st", "status"},
	{"-T st", "-T st"},
	{"-T localhost:6082 st", "-T localhost:6082 status"},
	{"--level=info --help st", "--level=info --help status"},
	{"param.set d", "param.set default_ttl"},
	{"param.set -", "param.set -j"},
	{"-T x param.set -j d", "-T x param.set -j default_ttl"},
	{"param.set default_ttl d", "param.set default_ttl d"},
	{"status s", "status s"},
	{"status --add", "status --add"},
}

// shell prepares to run a shell among some files, one of which holds script.
func shell(t *testing.T, script string, name string, args ...string) *exec.Cmd {
	need(t, name)
	dir := t.TempDir()
	for _, err := range []error{
		os.WriteFile(filepath.Join(dir, "_prog"), []byte(script), 0o644),
		os.WriteFile(filepath.Join(dir, "some.file"), nil, 0o644),
		os.Mkdir(filepath.Join(dir, "sub"), 0o755),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	command := exec.CommandContext(ctx, name, args...)
	command.Dir, command.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "TERM=vt100"}
	return command
}

// pressTab types each line of completions into a shell on a terminal. The setup
// must define prog to print its arguments after "ran:".
func pressTab(t *testing.T, command *exec.Cmd, setup string) {
	terminal, err := pty.StartWithSize(command, &pty.Winsize{Rows: 50, Cols: 500})
	if err != nil {
		t.Fatal(err)
	}
	defer command.Wait() //nolint:errcheck // It is hung up on.
	defer terminal.Close()
	screen := bufio.NewReader(terminal)
	run := func(keys string) string {
		t.Helper()
		if _, err := io.WriteString(terminal, keys+"\n"); err != nil {
			t.Fatal(err)
		}
		var shown string
		for {
			line, err := screen.ReadString('\n')
			if shown += line; err != nil {
				t.Fatalf("%v after %q", err, shown)
			}
			if _, args, found := strings.Cut(line, "ran:"); found {
				return strings.TrimSpace(args)
			}
		}
	}
	run(setup + `; prog() { echo "ran"":$*"; }; prog`)
	for _, c := range completions {
		// The "@" shows whether a space was added.
		got := run("prog " + c[0] + "\t@")
		if trimmed := strings.TrimRight(got, " =@"); trimmed != strings.TrimSuffix(c[1], "=") || strings.HasSuffix(c[1], "=") && got != c[1]+"@" {
			t.Errorf("%q became %q, want %q", c[0], got, c[1])
		}
	}
}

func TestBashCompletes(t *testing.T) {
	command := shell(t, sample.Bash(), "bash", "--norc", "--noprofile", "-i")
	if exec.Command("bash", "-c", "type compopt").Run() != nil {
		t.Skip("bash is older than version 4")
	}
	pressTab(t, command, "unset HISTFILE; . ./_prog")
}

func TestZshCompletes(t *testing.T) {
	pressTab(t, shell(t, sample.Zsh(), "zsh", "-f", "-i"), "fpath=($PWD $fpath); autoload compinit; compinit -u -D")
}

func TestFishCompletes(t *testing.T) {
	script := "source _prog; function prog; end; complete -C 'prog --hel'; complete -C 'prog param.set d'"
	for _, c := range completions {
		script += "; echo (complete -C " + fishQuote("prog "+c[0]) + " | string split -f1 \\t)"
	}
	output, err := shell(t, sample.Fish(), "fish", "-c", script).CombinedOutput()
	lines := strings.Split(string(output), "\n")
	if err != nil || len(lines) != len(completions)+3 {
		t.Fatalf("%v\n%s", err, output)
	}
	if lines[0] != "--help\t"+awkward || lines[1] != "default_ttl\t"+awkward {
		t.Errorf("descriptions: %q", lines[:2])
	}
	for i, c := range completions {
		want := c[1][strings.LastIndex(c[1], " ")+1:]
		if c[0] == c[1] {
			want = ""
		}
		if got := lines[i+2]; got != want {
			t.Errorf("%q offers %q, want %q", c[0], got, want)
		}
	}
}

func TestQuoteSurvivesTheShell(t *testing.T) {
	for name, quoted := range map[string]string{"bash": quote(awkward), "zsh": quote(awkward), "fish": fishQuote(awkward)} {
		t.Run(name, func(t *testing.T) {
			if got, err := shell(t, "", name, "-c", "printf %s "+quoted).CombinedOutput(); err != nil || string(got) != awkward {
				t.Errorf("got %s, %v", got, err)
			}
		})
	}
}
