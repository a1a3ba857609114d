package shm

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// An indexEntry is a segment as a reader finds it in an index.
type indexEntry struct {
	file           string
	offset, length int64
	class, ident   string
}

// readIndex returns the segments that an area lists and has not withdrawn.
// It skips lines that name no segment, and a last line still being written.
func readIndex(area string) ([]indexEntry, error) {
	text, err := os.ReadFile(filepath.Join(area, indexName))
	if err != nil {
		return nil, err
	}
	var added []indexEntry
	withdrawn := make(map[indexEntry]bool)
	for line := range strings.Lines(string(text)) {
		var sign string
		var e indexEntry
		_, err := fmt.Sscan(line, &sign, &e.file, &e.offset, &e.length, &e.class, &e.ident)
		switch {
		case err != nil || !strings.HasSuffix(line, "\n"):
		case sign == "+":
			added = append(added, e)
		case sign == "-":
			withdrawn[e] = true
		}
	}
	return slices.DeleteFunc(added, func(e indexEntry) bool { return withdrawn[e] }), nil
}

// readText returns the NUL-terminated text in a segment.
func (e indexEntry) readText(area string) (string, error) {
	file, err := os.OpenInRoot(area, e.file)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.NewSectionReader(file, e.offset, min(max(e.length, 0), maxArgSize)))
	if err != nil {
		return "", err
	}
	text, _, terminated := bytes.Cut(data, []byte{0})
	if !terminated {
		return "", fmt.Errorf("%s: argument %s is cut short, or longer than %d bytes", area, e.ident, maxArgSize)
	}
	return string(text), nil
}
