// Package lookalike finds the characters that word processors, web pages and
// PDFs put in the place of ASCII, and those that cannot be seen. Either kind
// makes a ban that reads well and matches nothing.
//
// The package only finds and names them. Each caller decides where one may be
// meant, and how to write it there.
package lookalike

import (
	"fmt"
	"iter"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/runenames"
)

// Char is one character of a text.
type Char struct {
	Rune rune
	// Bytes is how the text spells it.
	Bytes string
}

// First returns the character that text starts with. A byte that is not UTF-8
// goes by the name that it has in a file saved as "ANSI" on Windows.
func First(text string) Char {
	r, size := utf8.DecodeRuneInString(text)
	if r == utf8.RuneError && size == 1 {
		r = charmap.Windows1252.DecodeByte(text[0])
	}
	return Char{r, text[:size]}
}

func chars(text string) iter.Seq2[int, Char] {
	return func(yield func(int, Char) bool) {
		for i := range text {
			if !yield(i, First(text[i:])) {
				return
			}
		}
	}
}

// String names the character, as in "U+00A0 (no-break space)".
func (c Char) String() string {
	name := strings.ToLower(runenames.Name(c.Rune))
	switch {
	case c.Rune == 0:
		name = "NUL, as in UTF-16 that was saved without a byte order mark"
	case c.Rune == '\'':
		name = "single quote"
	case c.Rune == '`':
		name = "backquote"
	case c.Rune == '\ufeff':
		name = "byte order mark, or zero width no-break space"
	case unicode.IsControl(c.Rune):
		name = "control character"
	case name == "":
		return fmt.Sprintf("%U", c.Rune)
	}
	return fmt.Sprintf("%U (%s)", c.Rune, name)
}

// Escaped returns the bytes of c as \xHH, which commands and patterns both read.
func (c Char) Escaped() string {
	var escaped strings.Builder
	for _, b := range []byte(c.Bytes) {
		fmt.Fprintf(&escaped, `\x%02x`, b)
	}
	return escaped.String()
}

// Plain returns the ASCII punctuation that r is mistaken for, or "".
func Plain(r rune) string {
	switch r {
	case '“', '”', '„', '‟', '«', '»', '″', '＂', '‘', '’', '‚', '‛', '‹', '›', '′', '´', '＇':
		return `"`
	case '‐', '‑', '‒', '–', '—', '―', '−', '﹘', '﹣', '－':
		return "-"
	case 'ˆ':
		return "^"
	case '˜', '∼':
		return "~"
	case '∗':
		return "*"
	case '∣':
		return "|"
	case '⁄', '∕':
		return "/"
	}
	return ""
}

// IsQuote reports whether r may have been typed for the double quote of ASCII.
func IsQuote(r rune) bool { return r == '\'' || r == '`' || Plain(r) == `"` }

// Punctuation returns the first character of text that [Plain] knows, quotes
// aside: within a word, one of those is an apostrophe.
func Punctuation(text string) (Char, bool) {
	for _, c := range chars(text) {
		if Plain(c.Rune) != "" && !IsQuote(c.Rune) {
			return c, true
		}
	}
	return Char{}, false
}

// Quote returns the quote that text starts with, or the curly double quote that
// it ends with. A single one at the end may be an apostrophe.
func Quote(text string) (Char, bool) {
	if c := First(text); IsQuote(c.Rune) {
		return c, true
	}
	_, size := utf8.DecodeLastRuneInString(text)
	c := First(text[len(text)-size:])
	return c, c.Rune == '“' || c.Rune == '”'
}

// Invisible returns the first character of text that shows as a space or not at
// all, other than ASCII's white space.
func Invisible(text string) (Char, bool) {
	return find(text, func(r rune) bool {
		return r >= utf8.RuneSelf && unicode.IsSpace(r) || unicode.IsControl(r) && !unicode.IsSpace(r) || hasNoWidth(r) || r == '\u00ad'
	})
}

// ZeroWidth is [Invisible] for prose, where spaces of all kinds and soft
// hyphens have their uses.
func ZeroWidth(text string) (Char, bool) { return find(text, hasNoWidth) }

func hasNoWidth(r rune) bool {
	// The formats above U+FFFF belong to flags, music and hieroglyphs.
	return r > '\u00ad' && r <= 0xffff && unicode.Is(unicode.Cf, r)
}

// find skips what stands between two letters or symbols beyond ASCII: Persian,
// Thai, Japanese and emoji are spelled with joiners and spaces of their own.
func find(text string, wanted func(rune) bool) (Char, bool) {
	foreign := func(r rune) bool {
		return r >= utf8.RuneSelf && unicode.In(r, unicode.L, unicode.M, unicode.S)
	}
	var previous rune
	for i, c := range chars(text) {
		if wanted(c.Rune) {
			rest := text[i+len(c.Bytes):]
			if rest == "" || !foreign(previous) || !foreign(First(rest).Rune) {
				return c, true
			}
		}
		previous = c.Rune
	}
	return Char{}, false
}
