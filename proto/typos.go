package proto

import (
	"fmt"
	"strings"

	"cached/internal/base/lookalike"
)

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
