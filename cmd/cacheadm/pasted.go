package main

import (
	"fmt"
	"os"

	"cached/internal/base/lookalike"
)

// checkTypos refuses the pasted characters that the daemon cannot: a flag with
// the wrong dash keeps us from finding it, and --literal escapes the rest.
func (o *options) checkTypos(command []string) error {
	if len(command) > 0 {
		if c := lookalike.First(command[0]); lookalike.Plain(c.Rune) == "-" {
			return fmt.Errorf("%s starts with %v. Type - in its place", command[0], c)
		}
	}
	if !o.literal {
		return nil
	}
	for _, word := range command {
		if c, found := pastedIn(word); found && command[0] != "vcl.inline" {
			return fmt.Errorf("%.80s holds %v. If it is meant, leave out --literal and write %s", word, c, c.Escaped())
		}
	}
	return nil
}

// pastedIn finds what the user's shell should have taken for a quote, a space or
// the start of a flag. ASCII that got past the shell is meant.
func pastedIn(word string) (lookalike.Char, bool) {
	if c, found := lookalike.Invisible(word); found {
		return c, true
	}
	if c, found := lookalike.Quote(word); found && lookalike.Plain(c.Rune) != "" {
		return c, true
	}
	c := lookalike.First(word)
	return c, lookalike.Plain(c.Rune) != ""
}

// hintAtTypos follows a failure to connect. It refuses nothing, since the name of
// a file may hold any character.
func hintAtTypos(flags []string) {
	for _, word := range flags {
		if c, found := pastedIn(word); found {
			fmt.Fprintf(os.Stderr, "Hint: %q holds %v.\n", word, c)
		}
	}
}
