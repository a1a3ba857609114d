package logview

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"cached/internal/base/lookalike"
	"cached/internal/base/regex"
	"cached/internal/observe/txlog"
)

// Limits on a query.
const (
	maxQueryBytes = 16 << 10
	maxNesting    = 64
)

// tokenPattern matches what is skipped, and then a string, a word or a sign.
var tokenPattern = regexp.MustCompile(`^(?:[ \t\r]|\\\n|#[^\n]*)*("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|[\w+.*-]+|[=!<>]=|!~|[<>~(){}\[\]:,\n]|$)?`)

// A parser reads a query. After its first error it sees only the end of the text.
type parser struct {
	rest  string
	token string // empty at the end
	depth int
	err   error
}

// ParseQuery reads a query. One of several lines picks what any line picks.
func ParseQuery(text string) (*Query, error) {
	if len(text) > maxQueryBytes {
		return nil, fmt.Errorf("it is longer than %d bytes", maxQueryBytes)
	}
	p := &parser{rest: text}
	var lines []test
	for p.advance(); p.token != ""; {
		if blank := p.take("\n"); blank {
			continue
		}
		lines = append(lines, p.or())
		if p.token != "" && p.token != "\n" {
			p.expected("an operator, and, or, or the end")
		}
	}
	if p.err == nil && lines == nil {
		return nil, errors.New("it is empty")
	}
	return &Query{anyOf(lines)}, p.err
}

func (p *parser) advance() {
	at := tokenPattern.FindStringSubmatchIndex(p.rest)
	switch rest := p.rest[at[1]:]; {
	case at[2] >= 0:
		p.token, p.rest = p.rest[at[2]:at[3]], rest
	case rest[0] == '"' || rest[0] == '\'':
		p.fail(errors.New("a string has no closing quote"))
	default:
		p.fail(fmt.Errorf("%v can stand only within quotes, as in ReqURL ~ \"/cart\"; the operators are == != < <= > >= eq ne ~ !~ and or not", lookalike.First(rest)))
	}
}

func (p *parser) fail(err error) {
	if p.err == nil {
		p.err = err
	}
	p.token, p.rest = "", ""
}

func (p *parser) expected(what string) {
	found := strconv.Quote(p.token)
	if p.token == "" || p.token == "\n" {
		found = "the end"
	}
	p.fail(fmt.Errorf("expected %s, found %s", what, found))
}

// take passes over the token if it is that one.
func (p *parser) take(token string) bool {
	if p.token != token {
		return false
	}
	p.advance()
	return true
}

func (p *parser) need(token string) {
	if taken := p.take(token); !taken {
		p.expected(token)
	}
}

var escaped = regexp.MustCompile(`\\(.)`)

// value takes a word, or a string, in which a backslash protects the next character.
func (p *parser) value(what string) string {
	text := p.token
	switch {
	case text == "" || strings.ContainsAny(text[:1], "=!<>~(){}[]:,\n"):
		p.expected(what)
		return ""
	case text[0] == '"' || text[0] == '\'':
		text = escaped.ReplaceAllString(text[1:len(text)-1], "$1")
	}
	p.advance()
	return text
}

func (p *parser) joined(word string, operand func() test) (tests []test) {
	for more := true; more; more = p.take(word) {
		tests = append(tests, operand())
	}
	return tests
}

func (p *parser) or() test  { return anyOf(p.joined("or", p.and)) }
func (p *parser) and() test { return allOf(p.joined("and", p.not)) }

func (p *parser) not() test {
	if negated := p.take("not"); !negated {
		return p.group()
	}
	inner := p.group()
	return func(g *Group) bool { return !inner(g) }
}

func (p *parser) group() test {
	if opened := p.take("("); !opened {
		return p.comparison()
	}
	p.depth++
	if p.depth > maxNesting {
		p.fail(fmt.Errorf("it has more than %d levels of parentheses", maxNesting))
	}
	inner := p.or()
	p.depth--
	p.need(")")
	return inner
}

func (p *parser) comparison() test {
	if isXID := p.take("vxid"); isXID {
		accepts := p.numeric()
		return func(g *Group) bool {
			return slices.ContainsFunc(g.Transactions, func(t *Transaction) bool { return accepts(strconv.Itoa(int(t.XID))) })
		}
	}
	s, operator := p.selector(), p.token
	switch operator {
	case "==", "!=", "<", "<=", ">", ">=":
		return s.where(p.numeric())
	case "eq", "ne":
		p.advance()
		operand := p.value("a text")
		return s.where(func(text string) bool { return text == operand == (operator == "eq") })
	case "~", "!~":
		p.advance()
		pattern, err := regex.Compile(p.value("a pattern"))
		if err != nil {
			p.fail(err)
		}
		return s.where(func(text string) bool {
			matched, err := pattern.Match(text)
			return (matched || err != nil) == (operator == "~") // A record too many is the lesser harm.
		})
	}
	return s.where(func(string) bool { return true })
}

func (p *parser) numeric() func(string) bool {
	holds := comparisons[p.token]
	if holds == nil {
		p.expected("one of == != < <= > >=")
	}
	p.advance()
	text := p.value("a number")
	operand, err := strconv.ParseFloat(text, 64)
	if err != nil {
		p.fail(fmt.Errorf("%q is not a number; texts are compared with eq and ne", text))
	}
	return compareWith(holds, operand, !strings.ContainsAny(text, ".eE"))
}

func (p *parser) selector() *selector {
	s := &selector{maxLevel: math.MaxInt}
	if opened := p.take("{"); opened {
		text := p.value("a level")
		level := p.count(strings.TrimRight(text, "+-"), 0)
		if !strings.HasSuffix(text, "-") {
			s.minLevel = level
		}
		if !strings.HasSuffix(text, "+") {
			s.maxLevel = level
		}
		p.need("}")
	}
	for more := true; more; more = p.take(",") {
		tags, err := txlog.TagsMatching(p.value("a tag, such as RespStatus"))
		if err != nil {
			p.fail(err)
		}
		s.tags = append(s.tags, tags...)
	}
	if prefixed := p.take(":"); prefixed {
		s.prefix = p.value("a name, such as Host")
	}
	if opened := p.take("["); opened {
		s.field = p.count(p.value("the number of a field"), 1)
		p.need("]")
	}
	return s
}

func (p *parser) count(text string, least int) int {
	n, err := strconv.Atoi(text)
	if err != nil || n < least {
		p.fail(fmt.Errorf("%q is not a whole number of %d or more", text, least))
	}
	return n
}
