package ban

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"cached/internal/base/lookalike"
	"cached/internal/base/regex"
	"cached/internal/wire/header"
)

// A host or a URL has several spellings, and the one that a person types is
// often not the one that a browser sent. A condition covers them all.

// isHost reports whether the operand is Host, or a copy such as obj.http.X-Host.
func (o operand) isHost() bool { return o.isNamed("host") }

// isURL reports whether the operand is req.url, or a copy such as obj.http.X-Url.
func (o operand) isURL() bool { return o.field == reqURL || o.isNamed("url") }

func (o operand) isNamed(word string) bool {
	before := len(o.header) - len(word)
	return hasSuffixFold(o.header, word) && (before == 0 || o.header[before-1] == '-')
}

func hasSuffixFold(s, suffix string) bool {
	return len(s) >= len(suffix) && header.EqualFold(s[len(s)-len(suffix):], suffix)
}

// canonical puts a line of a header in the form that conditions are tested on.
func (o operand) canonical(value string, present bool) (string, bool) {
	if o.isHost() {
		value = lowerASCII(value)
	}
	return value, present
}

// coverSpellings widens a condition that has been parsed as it was written.
func (c *condition) coverSpellings() {
	pattern := c.argument
	switch {
	case c.isHost() && c.pattern == nil:
		c.argument = lowerASCII(c.argument) // as canonical does to the value
		return
	case len(pattern) > regex.MaxPatternBytes:
		return // No wider pattern would compile.
	case c.isHost() && lowerASCII(pattern) != pattern:
		pattern = "(?i)" + pattern
	case c.isURL() && c.operator == matches:
		pattern = patternPart.ReplaceAllStringFunc(pattern, func(part string) string {
			if part[0] == '\\' || part[0] == '[' || strings.ContainsAny(part, "?*+{") {
				return part
			}
			return urlSpellings(part)
		})
	case c.isURL() && c.operator == equal:
		// No browser sends the spaces around a URL, or its fragment.
		sent, _, _ := strings.Cut(strings.TrimFunc(pattern, isSpace), "#")
		if sent != pattern || encodedInURLs.MatchString(pattern) {
			either := strings.Join(slices.Compact([]string{regexp.QuoteMeta(pattern), regexp.QuoteMeta(sent)}), "|")
			pattern = `\A(?:` + encodedInURLs.ReplaceAllStringFunc(either, urlSpellings) + `)\z`
		}
	}
	if pattern == c.argument {
		return
	}
	// What fails to compile, such as a lookbehind of several lengths, holds as written.
	if wider, err := regex.Compile(pattern); err == nil {
		c.pattern = wider
		if c.operator == equal {
			c.operator = matches
		}
	}
}

var (
	// encodedInURLs matches text that a browser sends percent-encoded.
	encodedInURLs = regexp.MustCompile(`[ [:^ascii:]]+`)
	// patternPart matches text beyond ASCII with any quantifier after it, and the
	// quotations, escapes and classes in which such text cannot be replaced.
	patternPart = regexp.MustCompile(`(?s)\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\\.|\[:\^?\w+:\]|[^\]])*\]|[[:^ascii:]]+[?*+{]?`)
)

// urlSpellings returns a pattern for text as it is, percent-encoded, and with
// hyphens for the dashes that a word processor may have put in it.
func urlSpellings(text string) string {
	encoded := url.PathEscape(text)
	spellings := []string{text, encoded, strings.ToLower(encoded)}
	if !strings.ContainsFunc(text, func(r rune) bool { return lookalike.Plain(r) != "-" }) {
		spellings = append(spellings, "-")
	}
	return "(?:" + strings.Join(spellings, "|") + ")"
}
