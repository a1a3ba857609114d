package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/peterh/liner"
)

func TestHistoryIsTrimmed(t *testing.T) {
	file := filepath.Join(t.TempDir(), "history")
	if err := os.WriteFile(file, []byte(strings.Repeat("old\n", 2*liner.HistoryLimit)), 0o600); err != nil {
		t.Fatal(err)
	}
	h := history(file)
	h.add("new")
	want := append(slices.Repeat([]string{"old"}, liner.HistoryLimit-1), "new")
	if got := h.load(); !slices.Equal(got, want) {
		t.Errorf("loaded %d lines", len(got))
	}
	if content, _ := os.ReadFile(file); !slices.Equal(strings.Fields(string(content)), want) {
		t.Errorf("the file keeps %d bytes", len(content))
	}
}
