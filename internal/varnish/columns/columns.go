// Package columns lays out the tables in admin replies, to the space as Varnish
// does, because scripts cut them up. It holds no state.
package columns

import (
	"fmt"
	"strings"
)

// Format makes each column as wide as its widest cell, with gaps of up to three
// spaces while the lines fit a terminal. A row has at least one cell, and one
// with no more stands outside the table.
func Format(rows [][]string) string { return FormatAs(rows, false) }

// FormatAs is Format, or if tight the layout of Varnish 8.0, which counts no separators.
func FormatAs(rows [][]string, tight bool) string {
	separator := 1
	if tight {
		separator = 0
	}
	const terminalWidth, maxGap = 80, 3
	var widths []int
	longest := 0
	for _, row := range rows {
		if len(row) == 1 {
			continue
		}
		length := (len(row) - 1) * separator
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], len(cell))
			length += len(cell)
		}
		longest = max(longest, length)
	}
	gap := min(max((terminalWidth-longest)/max(len(widths), 1), 1), maxGap)
	var text strings.Builder
	for _, row := range rows {
		last := len(row) - 1
		for i, cell := range row[:last] {
			// Varnish 7.1 counts the separator before a cell towards that cell's width.
			fmt.Fprintf(&text, "%-*s", widths[i]+gap+min(i, separator), cell)
		}
		text.WriteString(row[last] + "\n")
	}
	return text.String()
}
