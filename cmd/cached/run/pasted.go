package run

import (
	"os"
	"strings"
	"unicode/utf8"

	"cached/internal/base/lookalike"
)

// checkPasted refuses the characters that a web page or a word processor puts in a
// command line. The shell takes them for letters, so they would end up in a name.
func checkPasted(args []string) error {
	for _, arg := range args {
		if c, found := pastedIn(arg); found {
			return usagef("The argument %q holds %v: type it again in plain characters", hideCredentials(arg), c)
		}
	}
	return nil
}

func pastedIn(arg string) (lookalike.Char, bool) {
	if c := lookalike.First(arg); lookalike.Plain(c.Rune) == "-" && !exists(arg) {
		return c, true
	}
	if strings.Contains(arg, "://") {
		arg = hideCredentials(arg) // A password may hold anything.
	}
	for field := range strings.FieldsFuncSeq(arg, func(r rune) bool { return r == ',' || r == '=' }) {
		field = missingPart(field)
		if strings.HasSuffix(field, "\r") { // from a script with Windows line ends
			return lookalike.First("\r"), true
		}
		for _, find := range []func(string) (lookalike.Char, bool){lookalike.Invisible, lookalike.Punctuation, lookalike.Quote} {
			if c, found := find(field); found && c.Rune >= utf8.RuneSelf {
				return c, true
			}
		}
	}
	return lookalike.Char{}, false
}

// missingPart drops the start of a path as far as it exists: a file that is there
// is meant, however it is spelled.
func missingPart(path string) string {
	for end := len(path); end > 0; end = strings.LastIndexByte(path[:end], '/') {
		if exists(path[:end]) {
			return path[end:]
		}
	}
	return path
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
