package daemon

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// writeColumns lays out rows as Varnish does: each column as wide as its widest
// cell, with gaps of up to three spaces while the lines fit a terminal.
func writeColumns(w io.Writer, rows [][]string) {
	const terminalWidth, maxGap = 80, 3
	var widths []int
	longest := 0
	for _, row := range rows {
		length := len(row) - 1
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], len(cell))
			length += len(cell)
		}
		longest = max(longest, length)
	}
	for _, row := range rows {
		// Varnish counts the separator before a cell towards that cell's width.
		gap := min(max((terminalWidth-longest)/len(widths), 1), maxGap)
		var line []byte
		for i, cell := range row[:len(row)-1] {
			line = fmt.Appendf(line, "%-*s", widths[i]+gap+min(i, 1), cell)
		}
		_, _ = fmt.Fprintf(w, "%s%s\n", line, row[len(row)-1]) // A reply's writer never fails.
	}
}

// epoch writes a time as seconds, to the microsecond.
func epoch(t time.Time) json.Number {
	return json.Number(fmt.Sprintf("%d.%06d", t.Unix(), t.Nanosecond()/1000))
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func plural(n int64, noun string) string {
	return fmt.Sprintf("%d %s%s", n, noun, choose(n == 1, "", "s"))
}

func objects(n int64) string { return plural(n, "object") }

// printable keeps text that came from a client or a backend on its own line,
// and from steering the operator's terminal.
func printable(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return r != '\t' && !unicode.IsPrint(r) }) {
		return text
	}
	return strconv.Quote(text)
}

// orEmpty has a list without members encode as [] rather than null.
func orEmpty(list []string) []string {
	if list == nil {
		return []string{}
	}
	return list
}
