package main

import (
	"fmt"
	"io"
	"os"

	"github.com/peterh/liner"
	"golang.org/x/term"

	"cached/proto"
)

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
