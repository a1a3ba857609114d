package legacy

import (
	"errors"
	"regexp"

	"cached/internal/vcl/syntax"
)

// fastlyMark matches what only Fastly's descendant of Varnish 2 has: its macros, at
// the start of a line, and its declarations and variables, ahead of any comment or string.
var fastlyMark = regexp.MustCompile(`(?m)^\s*(#FASTLY \w+)|^[^#"/\n]*?\b(declare local|table \w+( \w+)? *\{|sub vcl_log\b|` +
	`table\.(?:lookup|contains)|fastly(?:_info)?\.\w+|client\.geo\.\w+|req\.url\.(?:path|qs|ext|basename|dirname)\b|req\.service_id|deliver_stale)`)

// NameDialect adds to the error of a program that it is Fastly's VCL, if it is.
func NameDialect(err error, main *syntax.File) error {
	fault, ok := errors.AsType[*syntax.Error](err)
	if !ok {
		return err
	}
	for _, file := range []*syntax.File{main, fault.At.File} {
		if file == nil {
			continue
		}
		if found := fastlyMark.FindStringSubmatch(file.Text); found != nil {
			return fault.Hintf("This looks like Fastly's VCL, since it has %.40q. That is another language than Varnish's, and is not supported.",
				found[1]+found[2])
		}
	}
	return err
}
