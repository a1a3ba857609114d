package syntax

import (
	"fmt"
	"strings"

	"cached/internal/base/escape"
)

// Error is a fault in a program, or a warning about it. Its text has the form
// that Varnish's tools and tests know: a sentence, the position, the source
// line and a line of marks, followed by notes of the same form.
type Error struct {
	// At is where the fault is. Its File is nil for a fault of the whole program.
	At   Span
	text strings.Builder
}

// Errorf reports a fault at one token. A message that ends in a space has the
// position on the same line.
func Errorf(at Node, format string, args ...any) *Error {
	e := &Error{At: at.Pos()}
	return e.Notef(at, format, args...)
}

// RangeErrorf is Errorf for a run of tokens: it also says where the run ends.
func RangeErrorf(at Node, format string, args ...any) *Error {
	e := &Error{At: at.Pos()}
	e.write(e.At, true, fmt.Sprintf(format, args...))
	return e
}

// Unexpected reports that got stands where a token of another kind must.
func Unexpected(got Token, want Kind) *Error {
	return Errorf(got, "Expected %v got %v", want, got)
}

// Notef adds a message about another place.
func (e *Error) Notef(at Node, format string, args ...any) *Error {
	e.write(at.Pos(), false, fmt.Sprintf(format, args...))
	return e
}

// Hintf adds a line of advice.
func (e *Error) Hintf(format string, args ...any) *Error {
	fmt.Fprintf(&e.text, format, args...)
	e.text.WriteByte('\n')
	return e
}

func (e *Error) write(at Span, withEnd bool, message string) {
	b := &e.text
	b.WriteString(message)
	if message != "" && !strings.HasSuffix(message, " ") {
		b.WriteByte('\n')
	}
	if at.File == nil {
		return
	}
	fmt.Fprintf(b, "('%s' Line %d Pos %d)", escape.Line(at.File.Name), at.Line(), at.File.column(at.Start))
	if withEnd && at.End > at.Start {
		last := Span{at.File, at.End - 1, at.End}
		if line := last.Line(); line == at.Line() {
			fmt.Fprintf(b, " -- (Pos %d)", at.File.column(last.Start))
		} else {
			fmt.Fprintf(b, " -- ('%s' Line %d Pos %d)", escape.Line(at.File.Name), line, at.File.column(last.Start))
		}
	}
	b.WriteByte('\n')
	at.quote(b)
	b.WriteByte('\n')
}

func (e *Error) Error() string { return escape.Lines(strings.TrimRight(e.text.String(), "\n")) }

// Catch ends a pass that reports its first fault by panicking with an *Error.
// Deferred, it stores that error in *err; any other panic goes on.
func Catch(err *error) {
	switch r := recover().(type) {
	case nil:
	case *Error:
		*err = r
	default:
		panic(r)
	}
}
