package main

import (
	"fmt"
	"os"

	"cached/internal/base/lookalike"
)

// checkPasted refuses pasted look-alikes of ASCII where the daemon cannot do so:
// a flag with the wrong dash may be the one that names the daemon, and --literal
// escapes a character so that the daemon takes it as meant.
func (o *options) checkPasted(command []string) error {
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

// pastedIn finds a character that looks like a quote, a space or the dash of a
// flag, but is not ASCII. An ASCII quote that got past the user's shell is meant.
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

// hintAtPasted names pasted characters in the flags, after a failure to connect. They are
// not refused, since the name of a file may hold any character.
func hintAtPasted(flags []string) {
	for _, word := range flags {
		if c, found := pastedIn(word); found {
			fmt.Fprintf(os.Stderr, "Hint: %q holds %v.\n", word, c)
		}
	}
}
