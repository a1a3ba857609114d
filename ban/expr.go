package ban

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"cached/internal/base/lookalike"
	"cached/internal/base/regex"
	"cached/internal/wire/header"
)

// Request is what a ban can read of the request that looks an object up.
type Request interface {
	URL() string
	// Header returns the nth line with that name, counting from zero.
	Header(name string, n int) (string, bool)
}

// Object is what a ban can read of a stored response.
type Object interface {
	Status() int
	// Header returns the nth line with that name, counting from zero.
	Header(name string, n int) (string, bool)
	Times() Times
}

// Times are the values behind the duration fields.
type Times struct {
	Origin, LastHit  time.Time
	TTL, Grace, Keep time.Duration
}

// Parts is a set of parts of a request.
type Parts uint8

// The parts of a request. The URL and the host stand apart because a cache can
// know them without a request at hand.
const (
	URL Parts = 1 << iota
	Host
	OtherHeaders

	WholeRequest = URL | Host | OtherHeaders
)

type field uint8

const (
	reqURL field = iota
	reqHeader
	objStatus
	objHeader
	objTTL
	objAge
	objGrace
	objKeep
	objLastHit
)

var fieldNames = [...]string{
	reqURL: "req.url", reqHeader: "req.http.", objStatus: "obj.status", objHeader: "obj.http.",
	objTTL: "obj.ttl", objAge: "obj.age", objGrace: "obj.grace", objKeep: "obj.keep", objLastHit: "obj.last_hit",
}

func (f field) isHeader() bool   { return f == reqHeader || f == objHeader }
func (f field) isRequest() bool  { return f <= reqHeader }
func (f field) isDuration() bool { return f >= objTTL }

// movesWithTime reports whether the field is measured from the moment of the ban.
func (f field) movesWithTime() bool { return f == objTTL || f == objAge || f == objLastHit }

type operator uint8

const (
	equal operator = iota
	notEqual
	matches
	notMatches
	greater
	greaterOrEqual
	less
	lessOrEqual
)

var operatorNames = [...]string{
	equal: "==", notEqual: "!=", matches: "~", notMatches: "!~",
	greater: ">", greaterOrEqual: ">=", less: "<", lessOrEqual: "<=",
}

// operand is the left side of a condition.
type operand struct {
	field  field
	header string
}

func (o operand) String() string { return fieldNames[o.field] + o.header }

func (o operand) reads() Parts {
	switch {
	case o.field == reqURL:
		return URL
	case o.field != reqHeader:
		return 0
	case header.EqualFold(o.header, "host"):
		return Host
	}
	return OtherHeaders
}

type condition struct {
	operand
	operator operator // as evaluated
	written  operator // differs if a pattern stands in for ==
	always   bool     // true of every object and request
	argument string   // a duration is in its canonical form
	duration time.Duration
	pattern  *regex.Regexp
}

func (c *condition) String() string {
	return c.operand.String() + " " + operatorNames[c.written] + " " + c.argument
}

// Expr is a ban expression: conditions that must all hold.
type Expr struct {
	conditions []condition
}

// String returns the expression as ban.list shows it, with arguments unquoted.
func (e *Expr) String() string {
	texts := make([]string, len(e.conditions))
	for i := range e.conditions {
		texts[i] = e.conditions[i].String()
	}
	return strings.Join(texts, " && ")
}

// Words returns words from which [Parse] makes the same expression, whatever
// its arguments hold.
func (e *Expr) Words() []string {
	words := make([]string, 0, 4*len(e.conditions))
	for i, c := range e.conditions {
		if i > 0 {
			words = append(words, "&&")
		}
		words = append(words, c.operand.String(), operatorNames[c.written], c.argument)
	}
	return words
}

// Reads returns the parts of a request that the outcome depends on.
func (e *Expr) Reads() Parts {
	var parts Parts
	for i := range e.conditions {
		if c := &e.conditions[i]; !c.always {
			parts |= c.reads()
		}
	}
	return parts
}

// TestsRequest reports whether the expression names a req field.
func (e *Expr) TestsRequest() bool {
	return e.any(func(c condition) bool { return c.field.isRequest() })
}

func (e *Expr) testsObject() bool {
	return e.any(func(c condition) bool { return !c.field.isRequest() })
}

// MatchesEverything reports whether the expression is true of every object,
// like obj.status != 0. A pattern on a header never is: it spares the objects
// that lack the header.
func (e *Expr) MatchesEverything() bool {
	return !e.any(func(c condition) bool { return !c.always })
}

// Indexed reports whether objects that do not match are spared the cost of
// evaluating the expression.
func (e *Expr) Indexed() bool {
	return e.MatchesEverything() || e.any(func(c condition) bool { return len(c.keySets()) > 0 })
}

// ObjectHeaders returns the names that follow obj.http. in the expression.
func (e *Expr) ObjectHeaders() []string {
	var names []string
	for _, c := range e.conditions {
		if c.field == objHeader && !slices.Contains(names, c.header) {
			names = append(names, c.header)
		}
	}
	return names
}

// Tags returns tags of which every matching object has at least one in one of
// the given headers, split on commas and white space. It returns nil if the
// expression promises no such thing.
func (e *Expr) Tags(headers []string) []string {
	for _, c := range e.conditions {
		if c.field != objHeader || !slices.ContainsFunc(headers, func(h string) bool { return header.EqualFold(h, c.header) }) {
			continue
		}
		switch c.operator {
		case equal:
			if tags := strings.FieldsFunc(c.argument, func(r rune) bool { return r < utf8.RuneSelf && header.EndsTag(byte(r)) }); len(tags) > 0 {
				return tags[:1]
			}
		case matches:
			if tags, ok := c.pattern.Tokens(); ok && len(tags) > 0 && !slices.Contains(tags, "") {
				return tags
			}
		default:
		}
	}
	return nil
}

func (e *Expr) any(holds func(condition) bool) bool {
	return slices.ContainsFunc(e.conditions, holds)
}

func (e *Expr) equal(other *Expr) bool {
	return slices.EqualFunc(e.conditions, other.conditions, func(a, b condition) bool {
		return a.operand == b.operand && a.written == b.written && a.argument == b.argument
	})
}

// size is the length of the expression's text.
func (e *Expr) size() int {
	n := 0
	for _, c := range e.conditions {
		n += len(fieldNames[c.field]) + len(c.header) + len(operatorNames[c.operator]) + len(c.argument)
	}
	return n
}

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
