// Package escape shows text that somebody else chose in a reply or a log, so
// that it can neither forge a line nor steer the terminal of whoever reads it.
//
// Control characters, line separators, the marks that reorder text, and bytes
// that are not UTF-8 are written as Go writes them: \n, \x1b, \u202e. Tabs and
// backslashes stay as they are, so that a pattern reads as it was given.
package escape

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Line escapes text that must stay on one line.
func Line(text string) string {
	var escaped []byte
	copied := 0
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRuneInString(text[i:])
		if Needed(r) || r == utf8.RuneError && size == 1 {
			quoted := strconv.QuoteToASCII(text[i : i+size])
			escaped = append(append(escaped, text[copied:i]...), quoted[1:len(quoted)-1]...)
			copied = i + size
		}
		i += size
	}
	if copied == 0 {
		return text
	}
	return string(escaped) + text[copied:]
}

// Lines escapes each line of text, and keeps the LF or CRLF that ends it.
func Lines(text string) string {
	var escaped strings.Builder
	for line := range strings.Lines(text) {
		content, ended := strings.CutSuffix(line, "\n")
		if ended {
			content = strings.TrimSuffix(content, "\r")
		}
		escaped.WriteString(Line(content))
		escaped.WriteString(line[len(content):])
	}
	return escaped.String()
}

// Needed reports whether r must be escaped. Every such rune is below U+10000.
func Needed(r rune) bool {
	if r < utf8.RuneSelf {
		return r < ' ' && r != '\t' || r == '\x7f'
	}
	return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}
