package check

import (
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
)

// tracer numbers the places that VCL_trace records name: the start of each block, and what follows each if.
type tracer struct {
	files  []*syntax.File
	points int
	// last is the latest place, from which the next one's line is counted.
	last   syntax.Span
	source int
	line   int
}

// appendPoint adds the place before statement i of a block, or before its closing brace.
func (t *tracer) appendPoint(body []Stmt, b *syntax.Block, i int) []Stmt {
	at := b.End
	if i < len(b.Stmts) {
		at = b.Stmts[i].Pos()
	}
	if at.File == nil {
		return body
	}
	if at.File != t.last.File || at.Start < t.last.Start {
		t.last, t.source, t.line = syntax.Span{File: at.File}, slices.Index(t.files, at.File), 1
	}
	t.line += strings.Count(at.File.Text[t.last.Start:at.Start], "\n")
	t.last = at
	t.points++
	return append(body, &TracePoint{Number: t.points, Source: t.source, Line: t.line, At: at})
}
