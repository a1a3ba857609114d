package daemon

import (
	"fmt"
	"io"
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
