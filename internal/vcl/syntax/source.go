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
	// side of the fault.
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
