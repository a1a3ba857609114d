package syntax

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"cached/internal/base/escape"
)

const (
	tabWidth = 8
	// quoteMargin is how many bytes of a very long line an error shows on each
	// side of the error.
	quoteMargin = 200
)

// File is one source text.
type File struct {
	Name, Text string
}

// Span is a range of bytes in a file.
type Span struct {
	File       *File
	Start, End int
}

// Pos returns s. It makes every struct that embeds a Span a Node.
func (s Span) Pos() Span { return s }

// To extends s to the end of last, unless an include put last in another file.
func (s Span) To(last Span) Span {
	if last.File == s.File && last.End > s.End {
		s.End = last.End
	}
	return s
}

// Source returns the text that s covers.
func (s Span) Source() string { return s.File.Text[s.Start:s.End] }

// Line returns the line on which s starts, counting from 1.
func (s Span) Line() int { return 1 + strings.Count(s.File.Text[:s.Start], "\n") }

// Column returns the column at which s starts, counting from 1, with tab stops.
func (s Span) Column() int { return s.File.column(s.Start) }

// First returns the token with which s starts, for use in a message.
func (s Span) First() Token { return tokenAt(s.File, s.Start) }

// Following returns the token after s, for use in a message.
func (s Span) Following() Token { return tokenAt(s.File, s.End) }

func tokenAt(file *File, offset int) Token {
	s := scanner{file: file, offset: offset}
	token, err := s.next()
	if err != nil {
		return Token{Span: Span{file, offset, offset}, Kind: EOF}
	}
	return token
}

// lineAround returns the bounds of the line that holds offset, without its end.
func (f *File) lineAround(offset int) (start, end int) {
	start = strings.LastIndexByte(f.Text[:offset], '\n') + 1
	line, _, _ := strings.Cut(f.Text[start:], "\n")
	return start, start + len(strings.TrimSuffix(line, "\r"))
}

// column counts from 1, with tab stops.
func (f *File) column(offset int) int {
	start, _ := f.lineAround(offset)
	column := 0
	for _, r := range f.Text[start:offset] {
		column += width(r, column)
	}
	return column + 1
}

func width(r rune, column int) int {
	if r == '\t' {
		return tabWidth - column%tabWidth
	}
	return 1
}

// quote writes the first line of s and, below it, marks under s.
func (s Span) quote(b *strings.Builder) {
	start, end := s.File.lineAround(s.Start)
	start = max(start, s.Start-quoteMargin)
	end = max(start, min(end, s.Start+2*quoteMargin))
	var marks []byte
	for i, r := range s.File.Text[start:end] {
		mark := byte('-')
		if s.Start <= start+i && start+i < s.End {
			mark = '#'
		}
		for range width(r, len(marks)) {
			marks = append(marks, mark)
			b.WriteRune(printable(r))
		}
	}
	fmt.Fprintf(b, "\n%s\n", marks)
}

// printable keeps source text from acting on the terminal that shows it.
func printable(r rune) rune {
	switch {
	case r == '\t':
		return ' '
	case escape.Needed(r):
		return utf8.RuneError
	}
	return r
}

// Error is a mistake in a program, or a warning about it. Its text has the form
// that Varnish's tools and tests know: a sentence, the position, the source
// line and a line of marks, followed by notes of the same form.
type Error struct {
	// At is where the error is. Its File is nil for an error in the whole program.
	At   Span
	text strings.Builder
}

// Errorf reports an error at one token. A message that ends in a space has the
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

// Reword changes the error's text.
func (e *Error) Reword(change func(string) string) {
	text := change(e.text.String())
	e.text.Reset()
	e.text.WriteString(text)
}

// Catch ends a pass that reports its first error by panicking with an *Error.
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
