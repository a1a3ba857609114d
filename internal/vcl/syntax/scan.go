package syntax

import (
	"encoding/base64"
	"strconv"
	"strings"

	"cached/internal/base/lookalike"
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

// Numbers have the range of HTTP's structured fields (RFC 8941).
const (
	maxIntegerDigits  = 15
	maxWholeDigits    = 12
	maxFractionDigits = 3
)

// delimited lists the tokens that run up to a closing mark, longest opener first.
var delimited = [...]struct {
	open, close, name string
	kind              Kind
	multiline         bool
}{
	{`"""`, `"""`, "long-string", String, true},
	{`{"`, `"}`, "long-string", String, true},
	{`"`, `"`, "string", String, false},
	{"C{", "}C", "inline C source", CSource, true},
}

// scanner splits one file into tokens.
type scanner struct {
	file   *File
	offset int
}

func (s *scanner) rest() string { return s.file.Text[s.offset:] }

// ahead returns the span of the next n bytes.
func (s *scanner) ahead(n int) Span {
	return Span{s.file, s.offset, min(s.offset+n, len(s.file.Text))}
}

// take makes a token of the next n bytes.
func (s *scanner) take(kind Kind, n int) Token {
	token := Token{Span: s.ahead(n), Kind: kind, Text: s.rest()[:n]}
	s.offset += n
	return token
}

func (s *scanner) next() (Token, *Error) {
	if err := s.skipBlanks(); err != nil {
		return Token{}, err
	}
	rest := s.rest()
	if rest == "" {
		return s.take(EOF, 0), nil
	}
	c := rest[0]
	if c == '"' || c == '{' || c == 'C' {
		if token, err := s.delimited(); err != nil || token.Kind != EOF {
			return token, err
		}
	}
	switch {
	case isLetter(c):
		return s.take(Ident, prefixLen(rest, isNameByte)), nil
	case isDigit(c):
		return s.number()
	case c == ':':
		return s.blob()
	}
	for kind := And; kind < kindCount; kind++ {
		if op := spellings[kind]; op[0] == c && strings.HasPrefix(rest, op) {
			return s.take(kind, len(op)), nil
		}
	}
	return Token{}, s.strayCharacter()
}

// strayCharacter names what no token starts with, since it may look like
// something that one does, or like nothing.
func (s *scanner) strayCharacter() *Error {
	err := Errorf(s.ahead(1), "Syntax error at")
	switch c := lookalike.First(s.rest()); {
	case lookalike.IsQuote(c.Rune):
		return err.Hintf(`This is %v. Strings are written between plain double quotes (").`, c)
	case lookalike.Plain(c.Rune) != "":
		return err.Hintf("This is %v. Type %s in its place.", c, lookalike.Plain(c.Rune))
	case c.Rune < ' ' || c.Rune > '~':
		return err.Hintf("This is %v, which VCL allows only in comments and strings.", c)
	}
	return err
}

func (s *scanner) skipBlanks() *Error {
	for {
		s.offset += prefixLen(s.rest(), isSpace)
		switch rest := s.rest(); {
		case strings.HasPrefix(rest, "#"), strings.HasPrefix(rest, "//"):
			line, _, _ := strings.Cut(rest, "\n")
			if strings.Contains(strings.TrimSpace(line), "\r") {
				return Errorf(s.ahead(1), "Lines end in a bare CR, so this comment would hide the lines after it. Save the file with LF or CRLF")
			}
			s.offset += len(line)
		case strings.HasPrefix(rest, "/*"):
			if err := s.skipComment(); err != nil {
				return err
			}
		default:
			return nil
		}
	}
}

func (s *scanner) skipComment() *Error {
	text := s.file.Text
	for i := s.offset + 2; i+1 < len(text); i++ {
		switch text[i : i+2] {
		case "*/":
			s.offset = i + 2
			return nil
		case "/*":
			return Errorf(s.ahead(2), "/* ... */ comment contains /*").Notef(Span{s.file, i, i + 2}, "")
		}
	}
	return Errorf(s.ahead(2), "Unterminated /* ... */ comment, starting at")
}

// delimited scans a string or inline C. It returns the zero Token if neither
// starts here.
func (s *scanner) delimited() (Token, *Error) {
	for _, d := range delimited {
		body, ok := strings.CutPrefix(s.rest(), d.open)
		if !ok {
			continue
		}
		body, _, closed := strings.Cut(body, d.close)
		if !closed || !d.multiline && strings.ContainsAny(body, "\r\n") {
			return Token{}, s.unterminated(d.open, d.name)
		}
		token := s.take(d.kind, len(d.open)+len(body)+len(d.close))
		if strings.Contains(body, "\x00") {
			return Token{}, Errorf(token, "NUL byte in %s, starting at", d.name)
		}
		// In a pattern or a value to compare, it would keep a guard from ever holding.
		if c, found := lookalike.ZeroWidth(body); found && !d.multiline {
			return Token{}, Errorf(token, "Invisible character in string, starting at").
				Hintf(`It holds %v. If that is meant, write the string as {"..."}.`, c)
		}
		token.Text = body
		return token, nil
	}
	return Token{}, nil
}

func (s *scanner) unterminated(open, name string) *Error {
	err := Errorf(s.ahead(len(open)), "Unterminated %s, starting at", name)
	line, _, _ := strings.Cut(s.rest(), "\n")
	if i := strings.IndexAny(line, "“”"); i >= 0 {
		return err.Hintf(`The line holds %v, which does not end a string. Type " in its place.`, lookalike.First(line[i:]))
	}
	return err
}

func (s *scanner) number() (Token, *Error) {
	rest := s.rest()
	whole := prefixLen(rest, isDigit)
	if !strings.HasPrefix(rest[whole:], ".") {
		if whole > maxIntegerDigits {
			return Token{}, Errorf(s.ahead(whole), "Too many digits for integer.")
		}
		return s.take(Int, whole), nil
	}
	fraction := prefixLen(rest[whole+1:], isDigit)
	token := s.take(Real, whole+1+fraction)
	if after := s.rest(); after != "" && (after[0] == 'e' || after[0] == 'E') {
		return Token{}, Errorf(s.ahead(1), "Unexpected character '%c'.", after[0]).Hintf("A number has no exponent.")
	}
	// Before Varnish 7, 0.000001s was a way to write "hardly at all".
	hasUnit := s.rest() != "" && isLetter(s.rest()[0])
	if whole > maxWholeDigits || fraction > maxFractionDigits && !hasUnit {
		return Token{}, Errorf(token, "Too many digits for real.")
	}
	return token, nil
}

func (s *scanner) blob() (Token, *Error) {
	body := s.rest()[1:]
	digits := prefixLen(body, isBase64)
	padding := prefixLen(body[digits:], func(c byte) bool { return c == '=' })
	n := digits + padding
	at := s.ahead(n + 2)
	switch {
	case n+prefixLen(body[n:], isSpace) == len(body):
		return Token{}, Errorf(at, "Missing colon at end of BLOB:")
	case padding > 2, padding > 0 && (digits%4 < 2 || digits%4+padding > 4 || isBase64(body[n])):
		return Token{}, Errorf(at, "Wrong padding ('=') in BLOB:")
	case body[n] != ':':
		return Token{}, Errorf(at, "Illegal BLOB character:")
	case n%4 != 0:
		return Token{}, Errorf(at, "BLOB must have n*4 base64 characters")
	}
	value, err := base64.StdEncoding.Strict().DecodeString(body[:n])
	if err != nil {
		return Token{}, Errorf(at, "Illegal BLOB character:").Hintf("The last character has bits that belong to no byte.")
	}
	token := s.take(Blob, n+2)
	token.Text = string(value)
	return token, nil
}

func prefixLen(s string, in func(byte) bool) int {
	n := 0
	for n < len(s) && in(s[n]) {
		n++
	}
	return n
}

func isSpace(c byte) bool    { return c == ' ' || '\t' <= c && c <= '\r' }
func isDigit(c byte) bool    { return '0' <= c && c <= '9' }
func isLetter(c byte) bool   { return 'a' <= c|0x20 && c|0x20 <= 'z' }
func isNameByte(c byte) bool { return isLetter(c) || isDigit(c) || c == '_' || c == '-' }
func isBase64(c byte) bool   { return isLetter(c) || isDigit(c) || c == '+' || c == '/' }
