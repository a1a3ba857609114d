package syntax

import (
	"strconv"
	"strings"
)

// maxQuotedToken is how much of a token an error repeats.
const maxQuotedToken = 200

// Kind is the class of a token.
type Kind uint8

// The kinds of token.
const (
	EOF Kind = iota
	Ident
	Int
	Real
	String
	Blob
	CSource
	// Juxtapose is the operator that is not written: Varnish 2 joined strings
	// by putting them side by side. Only files without a version line, and old
	// commands such as error, have it.
	Juxtapose

	// Two-byte operators come first, so that the scanner prefers them.
	And
	Or
	Equal
	NotEqual
	LessEqual
	GreaterEqual
	NoMatch
	AddAssign
	SubAssign
	MulAssign
	DivAssign
	Increment
	Decrement
	ShiftLeft
	ShiftRight

	LeftBrace
	RightBrace
	LeftParen
	RightParen
	Semicolon
	Dot
	Comma
	Assign
	Not
	Match
	Less
	Greater
	Plus
	Minus
	Times
	Divide
	Modulo
	Ampersand
	Bar

	kindCount
)

// spellings holds the text of each operator, and for the other kinds the name
// that Varnish's messages use.
var spellings = [kindCount]string{
	EOF: "EOI", Ident: "ID", Int: "CNUM", Real: "FNUM", String: "CSTR", Blob: "CBLOB", CSource: "CSRC",
	Juxtapose: "juxtaposition",

	And: "&&", Or: "||", Equal: "==", NotEqual: "!=", LessEqual: "<=", GreaterEqual: ">=", NoMatch: "!~",
	AddAssign: "+=", SubAssign: "-=", MulAssign: "*=", DivAssign: "/=",
	Increment: "++", Decrement: "--", ShiftLeft: "<<", ShiftRight: ">>",

	LeftBrace: "{", RightBrace: "}", LeftParen: "(", RightParen: ")", Semicolon: ";", Dot: ".", Comma: ",",
	Assign: "=", Not: "!", Match: "~", Less: "<", Greater: ">",
	Plus: "+", Minus: "-", Times: "*", Divide: "/", Modulo: "%", Ampersand: "&", Bar: "|",
}

// String names the kind as a message does.
func (k Kind) String() string {
	if k >= And {
		return "'" + spellings[k] + "'"
	}
	return spellings[k]
}

// IsComparison reports whether k compares or matches two values.
func (k Kind) IsComparison() bool {
	switch k {
	case Equal, NotEqual, Less, LessEqual, Greater, GreaterEqual, Match, NoMatch:
		return true
	default:
		return false
	}
}

// Token is one word of the source.
type Token struct {
	Span
	Kind Kind
	// Text is the token as written, but the content of a String or Blob.
	Text string
}

// Is reports whether t is the identifier word.
func (t Token) Is(word string) bool { return t.Kind == Ident && t.Text == word }

// Number returns the value of an Int or Real token.
func (t Token) Number() float64 {
	value, _ := strconv.ParseFloat(t.Text, 64) // The scanner let through only digits and a point.
	return value
}

// String quotes the token as a message does.
func (t Token) String() string {
	text := t.Text
	switch t.Kind {
	case EOF:
		return "end of input"
	case CSource:
		return "C{ ... }C"
	case String, Blob:
		text = t.Source()
	default:
	}
	if len(text) > maxQuotedToken {
		text = text[:maxQuotedToken] + "..."
	}
	return "'" + strings.Map(printable, text) + "'"
}
