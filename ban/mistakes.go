//nolint:staticcheck // These errors stand beside Varnish's capitalised ones.
package ban

import (
	"fmt"
	"net/http"
	"strings"

	"cached/internal/base/escape"
	"cached/internal/base/lookalike"
	"cached/internal/wire/header"
)

// Check refuses an expression that is well formed but cannot mean what it says,
// and so would match nothing. It is apart from [Parse] because a ban that was
// once accepted must always be read back.
func (e *Expr) Check() error {
	for _, c := range e.conditions {
		if err := c.check(); err != nil {
			return err
		}
	}
	return nil
}

func (c *condition) check() error {
	if c.field.isHeader() && !header.IsToken(c.header) {
		at := strings.IndexFunc(c.header, func(r rune) bool { return !header.IsToken(string(r)) })
		return fmt.Errorf("Invalid header name %s: it holds %v", quote(c.header), lookalike.First(c.header[at:]))
	}
	if strings.Contains(c.argument, "&&req.") || strings.Contains(c.argument, "&&obj.") {
		return fmt.Errorf("Missing spaces around && in %s", quote(c.argument))
	}
	start, anchored := c.argument, c.written == equal
	if c.written == matches {
		start, anchored = strings.CutPrefix(start, "^")
	}
	hasScheme := strings.HasPrefix(start, "http://") || strings.HasPrefix(start, "https://")
	switch {
	case hasScheme && anchored && c.field == reqURL:
		return fmt.Errorf("req.url starts at the path, so it is never %s. Test the host with req.http.host", quote(c.argument))
	case c.field == objStatus && c.written == equal && isMisspelledStatus(c.argument):
		return fmt.Errorf("A status is three digits, so it is never %s. For a class, write obj.status ~ ^5", quote(c.argument))
	case c.reads() == Host && (hasScheme || c.written == equal && strings.Contains(c.argument, "/")):
		return fmt.Errorf("A host has no scheme or slash, so it is never %s", quote(c.argument))
	}
	return nil
}

// isMisspelledStatus reports whether s stands for a status in another form, such
// as 5xx or OK. Any other text only gets a warning, since Varnish's clients expect 200.
func isMisspelledStatus(s string) bool {
	for status := 100; status < 600; status++ {
		if s != "" && strings.EqualFold(s, http.StatusText(status)) {
			return true
		}
	}
	return !isStatus(s) && strings.ContainsAny(s, "0123456789")
}

// checkUnquoted refuses an argument of ban() that its author takes for quoted.
// Only entity tags have quotes of their own.
func (c *condition) checkUnquoted() error {
	first, found := lookalike.Quote(c.argument)
	if len(c.argument) > 1 && c.argument[0] == '"' && strings.HasSuffix(c.argument, `"`) && !hasSuffixFold(c.header, "etag") {
		first, found = lookalike.First(c.argument), true
	}
	if !found {
		return nil
	}
	return fmt.Errorf("The argument %s holds %v, but ban() takes no quotes. If it is meant, write %s in a pattern",
		abridge(c.argument), first, first.Escaped())
}

// checkVisible refuses a text of ban() that reads otherwise than it looks.
func checkVisible(text string) error {
	if c, found := lookalike.Invisible(text); found {
		return fmt.Errorf("The expression holds %v. If it is meant, write %s in a pattern", c, c.Escaped())
	}
	return nil
}

// missingAnd is the error for a word of ban() that follows a whole condition.
func missingAnd(argument, word string) error {
	var hint string
	switch {
	case argument == "&&":
		hint = ". The argument before it is empty"
	case strings.HasPrefix(word, "#"):
		hint = ". An expression takes no comment"
	case strings.Trim(word, "&|/") != "":
		hint = `. An argument ends at a space, even within quotes: write %20 in a URL, or \s in a pattern`
	}
	return fmt.Errorf("Expected && between conditions, found %s%s", quote(word), hint)
}

// Warnings points out what is allowed but often a mistake, such as a list of
// tags that ends in a bar.
func (e *Expr) Warnings() (warnings []string) {
	if e.MatchesEverything() {
		warnings = append(warnings, "the ban matches every object")
	}
	for _, c := range e.conditions {
		if problem := c.warning(); problem != "" {
			warnings = append(warnings, problem+": "+c.String())
		}
	}
	return warnings
}

// IsFlush reports whether e picks all that a site has stored: it tests nothing but the
// host, or only with patterns that match whatever they are given.
func (e *Expr) IsFlush() bool {
	return !e.any(func(c condition) bool {
		matchesAll := c.written == matches && (c.pattern.MatchesEveryLine() || c.isURL() && c.pattern.MatchesEveryPath())
		testsHost := c.field.isHeader() && c.isNamed("host")
		return !c.always && !matchesAll && !testsHost
	})
}

func (c *condition) warning() string {
	switch {
	case c.written == matches && c.pattern.MatchesEveryLine():
		return "the pattern matches everything"
	case c.written == matches && c.isURL() && c.pattern.MatchesEveryPath():
		return "the pattern matches every URL"
	case c.checkUnquoted() != nil:
		return "the quotes are part of the argument"
	case c.written != equal:
		return ""
	case c.field == objStatus && !isStatus(c.argument):
		return "no status matches"
	case c.field == reqURL && !strings.HasPrefix(c.argument, "/"):
		return "a URL starts with a slash"
	case c.field == reqURL && strings.Contains(c.argument, "#"):
		return "browsers do not send the part of a URL from its #"
	case strings.TrimFunc(c.argument, isSpace) != c.argument:
		return "the argument starts or ends with a space"
	}
	return ""
}

// quote repeats a word in an error, which may become an HTTP reason or a log record.
func quote(word string) string { return `"` + abridge(word) + `"` }

func abridge(word string) string {
	const limit = 200
	if len(word) > limit {
		word = word[:limit] + "..."
	}
	return escape.Line(word)
}
