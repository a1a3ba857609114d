package main

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/peterh/liner"
)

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
