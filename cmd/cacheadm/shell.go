package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/peterh/liner"
	"golang.org/x/term"

	"cached/proto"
)

const documentPrompt = "... "

// shell is the interactive mode.
type shell struct {
	*runner
	editor  *liner.State
	history history
	prompt  string
	// typed is what remains unread of the last line. Reading past it prompts
	// for another, so the protocol's own parser decides where a request ends.
	typed      strings.Reader
	inDocument bool // the request being typed already has its first line
}

func runShell(r *runner, prompt string) int {
	s := &shell{runner: r, editor: liner.NewLiner(), history: findHistory(), prompt: prompt}
	defer s.editor.Close()
	defer s.restoreOnSignal()()

	s.editor.SetCtrlCAborts(true)
	s.editor.SetMultiLineMode(true) // bans are often wider than the screen
	s.editor.SetTabCompletionStyle(liner.TabPrints)
	s.editor.SetWordCompleter(s.complete)
	for _, line := range s.history.load() {
		s.editor.AppendHistory(line)
	}

	s.welcome()
	for {
		s.inDocument = false
		s.typed.Reset("")
		request, err := proto.NewReader(s).Next()
		switch {
		case errors.Is(err, liner.ErrPromptAborted):
		case errors.Is(err, io.EOF):
			fmt.Println()
			return exitOK
		case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, proto.ErrLineTooLong), errors.Is(err, proto.ErrDocumentTooLong):
			fmt.Fprintf(os.Stderr, "\nCommand not sent: %v\n", err)
		case err != nil:
			fmt.Fprintf(os.Stderr, "Cannot read the terminal: %v\n", err)
			return exitFailed
		default:
			if quit := s.execute(exitAsQuit(request)); quit {
				return exitOK
			}
		}
	}
}

// welcome shows the daemon's banner, or which of several daemons answer.
func (s *shell) welcome() {
	if !s.several() {
		s.show(proto.Reply{Status: proto.StatusOK, Body: s.servers[0].client.Banner()})
		return
	}
	fmt.Printf("Each command runs on all %d nodes.\n", len(s.servers))
	_, _ = s.askAll(proto.Request{Line: "ping", Words: []string{"ping"}}) // A terminal that is gone ends the shell at the next prompt.
}

// Read delivers what the user types, a line at a time.
func (s *shell) Read(p []byte) (int, error) {
	if s.typed.Len() == 0 {
		prompt := s.prompt
		if s.inDocument {
			prompt = documentPrompt
		}
		line, err := s.editor.Prompt(prompt)
		if err != nil {
			return 0, err
		}
		if len(line) >= maxTerminalLine && !canEditLines(prompt) {
			return 0, errTerminalLine
		}
		if !s.inDocument && proto.IsComment(line) {
			line = ""
		}
		s.inDocument = s.inDocument || strings.TrimSpace(line) != ""
		s.typed.Reset(line + "\n")
	}
	return s.typed.Read(p)
}

// execute runs one request, and reports whether the user is done.
func (s *shell) execute(request proto.Request) (quit bool) {
	quit = request.Quits()
	if !request.Sensitive() && !quit {
		s.editor.AppendHistory(request.Line)
		s.history.add(request.Line)
	}
	several := s.several()
	if quit && (several || s.servers[0].client == nil) {
		return true
	}
	if s.targets.all { // A shell stays open while nodes come and go.
		s.disconnect()
		s.servers = s.targets.servers()
	}
	request, _, done := s.prepare(request)
	if done {
		return false
	}
	if several {
		_, _ = s.askAll(request) // A terminal that is gone ends the shell at the next prompt.
		hint(request)
		return false
	}
	reply, err := s.await(request)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return quit
	}
	s.show(reply)
	hint(request)
	return quit
}

func (s *shell) show(reply proto.Reply) {
	fmt.Println(reply.Status)
	_ = s.print(reply) // a terminal that is gone ends the shell at the next prompt
}

func (s *shell) complete(line string, cursor int) (head string, candidates []string, tail string) {
	runes := []rune(line)
	before, tail := string(runes[:cursor]), string(runes[cursor:])
	if s.inDocument {
		return before, []string{"\t"}, tail // pasted VCL keeps its indentation
	}
	connected := slices.IndexFunc(s.servers, func(s *server) bool { return s.client != nil })
	head, candidates = complete(s.servers[max(connected, 0)], before)
	return head, candidates, tail
}

// restoreOnSignal makes sure that a shell killed at its prompt does not leave
// the terminal without echo.
func (s *shell) restoreOnSignal() (stop func()) {
	const killedBySignal = 128
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGHUP)
	go func() {
		if number, ok := (<-signals).(syscall.Signal); ok {
			s.editor.Close()
			os.Exit(killedBySignal + int(number))
		}
	}()
	// Ctrl-C between a reply and the next prompt must not end the shell.
	interrupts := make(chan os.Signal, 1)
	if liner.TerminalSupported() {
		signal.Notify(interrupts, os.Interrupt)
	}
	return func() {
		signal.Stop(interrupts)
		signal.Stop(signals)
		close(signals)
	}
}

// history is the path of the file that keeps the shell's commands between runs,
// or "" for none. It is a convenience, so trouble with the file is ignored.
type history string

func findHistory() history {
	if path, set := os.LookupEnv("CACHEADM_HISTORY"); set {
		return history(path)
	}
	state := os.Getenv("XDG_STATE_HOME")
	if state == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return ""
		}
		state = filepath.Join(home, ".local", "state")
	}
	return history(filepath.Join(state, "cacheadm", "history"))
}

// load returns the latest commands, oldest first, and trims a file that has
// grown to twice what the editor keeps.
func (h history) load() []string {
	content, err := os.ReadFile(string(h))
	if err != nil {
		return nil
	}
	lines := strings.FieldsFunc(string(content), func(r rune) bool { return r == '\n' || r == '\r' })
	latest := lines[max(len(lines)-liner.HistoryLimit, 0):]
	if len(lines) > 2*liner.HistoryLimit {
		_ = os.WriteFile(string(h), []byte(strings.Join(latest, "\n")+"\n"), 0o600)
	}
	return latest
}

// add appends at once, so that concurrent shells and killed ones lose nothing.
func (h history) add(line string) {
	if h == "" {
		return
	}
	_ = os.MkdirAll(filepath.Dir(string(h)), 0o700) // If this fails, so does opening the file.
	file, err := os.OpenFile(string(h), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return
	}
	defer file.Close()
	_, _ = file.WriteString(line + "\n")
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// maxTerminalLine is the length at which Linux cuts a line, without a sign, if
// the terminal does the editing. Half a ban can match far more than the whole.
const maxTerminalLine = 4095

var errTerminalLine = fmt.Errorf("%w: this terminal cuts lines at %d bytes. Send the command from a file", proto.ErrLineTooLong, maxTerminalLine)

// canEditLines reports whether the shell's editor reads the keys itself. It
// leaves that to a terminal that is dumb, or has no room beside the prompt.
func canEditLines(prompt string) bool {
	const minRoom = 10 // liner's
	width, _, err := term.GetSize(int(os.Stdout.Fd()))
	return liner.TerminalSupported() && err == nil && width >= len(prompt)+minRoom
}

// terminalLines reads from a terminal that does the editing, and fails at a line
// that it may have cut.
type terminalLines struct {
	in     io.Reader
	length int // of the line so far
}

func (t *terminalLines) Read(p []byte) (int, error) {
	n, err := t.in.Read(p)
	for _, c := range p[:n] {
		t.length++
		if c == '\n' {
			t.length = 0
		}
		if t.length == maxTerminalLine {
			return 0, errTerminalLine
		}
	}
	return n, err
}
