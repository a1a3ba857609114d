package proto

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"cached/internal/base/lookalike"
)

// MaxWords is the most words that one request may have.
const MaxWords = 250_000

// syntaxError says why a line is not a list of words. Clients match on these
// texts, so they are Varnish's.
type syntaxError string

// The errors that [Split] returns.
const (
	ErrBackslash    syntaxError = "Invalid backslash sequence"
	errOpenQuote    syntaxError = `Missing '"'`
	errStrayQuote   syntaxError = `Invalid '"'`
	errNoSeparator  syntaxError = "Missing separator between arguments"
	ErrTooManyWords syntaxError = "Too many words"
)

func (e syntaxError) Error() string { return string(e) }

// Split breaks a line into words.
//
// White space separates words, except between double quotes. The escapes \n,
// \r, \t, \", \\, \xHH and one to three octal digits work inside and outside
// quotes; any other is an error. A NUL cuts its word short.
func Split(line string) ([]string, error) {
	var words []string
	for {
		line = strings.TrimLeft(line, whiteSpace)
		if line == "" {
			return words, nil
		}
		if len(words) == MaxWords {
			return nil, ErrTooManyWords
		}
		word, rest, err := cutWord(line)
		if err != nil {
			return nil, err
		}
		word, _, _ = strings.Cut(word, "\x00")
		words, line = append(words, word), rest
	}
}

const whiteSpace = " \t\n\v\f\r"

func isSpace(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' }

// cutWord decodes the word that s starts with.
func cutWord(s string) (word, rest string, err error) {
	s, quoted := strings.CutPrefix(s, `"`)
	var decoded strings.Builder
	for s != "" {
		c, width := s[0], 1
		switch {
		case c == '\\':
			c, width = unescape(s)
			if width == 0 {
				return "", "", ErrBackslash
			}
		case c == '"' && !quoted:
			return "", "", errStrayQuote
		case strings.HasPrefix(s, `""`):
			return "", "", errNoSeparator
		case c == '"', isSpace(c) && !quoted:
			return decoded.String(), s[1:], nil
		}
		decoded.WriteByte(c)
		s = s[width:]
	}
	if quoted {
		return "", "", errOpenQuote
	}
	return decoded.String(), "", nil
}

// The bytes that have a one-letter escape, and those letters.
const (
	escapedBytes  = "\n\r\t\"\\"
	escapeLetters = `nrt"\`
)

// unescape decodes the escape that s starts with. The width of an invalid
// escape is 0.
func unescape(s string) (c byte, width int) {
	if len(s) < 2 {
		return 0, 0
	}
	if i := strings.IndexByte(escapeLetters, s[1]); i >= 0 {
		return escapedBytes[i], 2
	}
	if s[1] == 'x' && len(s) >= 4 {
		n, err := strconv.ParseUint(s[2:4], 16, 8)
		if err != nil {
			return 0, 0
		}
		return byte(n), 4
	}
	for i := 1; i < min(len(s), 4) && '0' <= s[i] && s[i] <= '7'; i++ {
		c, width = c<<3|(s[i]-'0'), i+1
	}
	return c, width
}

// Quote returns text that [Split] reads back as word, and in which
// [Request.Typo] finds nothing. No word can hold a NUL.
//
// It escapes spaces instead of adding quotes around them, because Varnish 7.0
// to 7.4 refuse two quoted words in a row.
func Quote(word string) string {
	if word == "" {
		return `""`
	}
	quoted := escapeWord(word, func(byte) bool { return false })
	if typoInWord(quoted) != nil {
		quoted = escapeWord(word, func(c byte) bool { return c >= utf8.RuneSelf || c == '#' || c == '\'' || c == '`' })
	}
	return quoted
}

// escapeWord escapes the bytes that the syntax reserves, and any that also picks.
func escapeWord(word string, also func(byte) bool) string {
	var quoted strings.Builder
	for _, c := range []byte(word) {
		switch i := strings.IndexByte(escapedBytes, c); {
		case i >= 0:
			quoted.WriteByte('\\')
			quoted.WriteByte(escapeLetters[i])
		case c <= ' ' || c == 0x7f || also(c):
			fmt.Fprintf(&quoted, `\x%02x`, c)
		default:
			quoted.WriteByte(c)
		}
	}
	return quoted.String()
}

// Join quotes words and joins them into a line, without a line ending.
func Join(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = Quote(word)
	}
	return strings.Join(quoted, " ")
}

// Typo returns an error if the request holds something that a person would read
// one way and [Split] reads another: a quote that is not ASCII's double quote, a
// dash that is not a hyphen, a comment, or a character that cannot be seen.
//
// Whatever is written as an escape is taken as meant, and so is all that can be
// seen between double quotes.
func (r Request) Typo() error {
	line := strings.TrimPrefix(r.Line, "-")
	for range MaxWords {
		line = strings.TrimLeft(line, whiteSpace)
		if line == "" {
			break
		}
		_, rest, err := cutWord(line)
		if err != nil {
			return typoInBrokenLine(line)
		}
		if err := typoInWord(strings.TrimRight(line[:len(line)-len(rest)], whiteSpace)); err != nil {
			return err
		}
		line = rest
	}
	return invisibleIn(r.tail)
}

// typoInWord examines a word as it was written.
func typoInWord(word string) error {
	if err := invisibleIn(word); err != nil || strings.HasPrefix(word, `"`) {
		return err
	}
	if strings.HasPrefix(word, "#") {
		return fmt.Errorf(`only a whole line of a script can be a comment. If %.80s is not one, put it in double quotes`, word)
	}
	// An operator may be joined to its argument.
	c, found := lookalike.Quote(strings.TrimLeft(word, "=!~<>"))
	if !found {
		c, found = lookalike.Punctuation(word)
	}
	if !found {
		return nil
	}
	return fmt.Errorf("%.80s holds %v. Type %s in its place or, if it is meant, put the word in double quotes",
		word, c, replacement(c))
}

func replacement(c lookalike.Char) string {
	if lookalike.IsQuote(c.Rune) {
		return `"`
	}
	return lookalike.Plain(c.Rune)
}

func invisibleIn(text string) error {
	if c, found := lookalike.Invisible(text); found {
		return fmt.Errorf("the command holds %v. Take it out or, if it is meant, write %s", c, c.Escaped())
	}
	return nil
}

// typoInBrokenLine looks for the other half of a pair of quotes.
func typoInBrokenLine(line string) error {
	if i := strings.IndexAny(line, "“”„"); i >= 0 {
		return fmt.Errorf(`the command holds %v. Type " in its place`, lookalike.First(line[i:]))
	}
	return invisibleIn(line)
}
