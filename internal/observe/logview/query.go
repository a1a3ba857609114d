package logview

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"cached/internal/observe/txlog"
	"cached/internal/wire/header"
)

// A Query picks groups, in the language of varnishlog -q.
type Query struct{ root test }

// Matches reports whether the query picks g.
func (q *Query) Matches(g *Group) bool { return q.root(g) }

type test func(*Group) bool

func anyOf(tests []test) test {
	return func(g *Group) bool { return slices.ContainsFunc(tests, func(t test) bool { return t(g) }) }
}

func allOf(tests []test) test {
	return func(g *Group) bool { return !slices.ContainsFunc(tests, func(t test) bool { return !t(g) }) }
}

// A selector picks a part of some records, as in {2+}BerespHeader:Age[1].
type selector struct {
	minLevel, maxLevel int
	tags               []txlog.Tag
	prefix             string
	field              int // counted from 1, or zero for all
}

// where returns the test of whether some selected text is accepted.
func (s *selector) where(accepts func(text string) bool) test {
	return func(g *Group) bool {
		for _, t := range g.Transactions {
			if t.Level < s.minLevel || t.Level > s.maxLevel {
				continue
			}
			for _, r := range t.Records {
				if text, ok := s.pick(r); ok && accepts(text) {
					return true
				}
			}
		}
		return false
	}
}

func (s *selector) pick(r Record) (text string, ok bool) {
	if !slices.Contains(s.tags, r.Tag) {
		return "", false
	}
	text = r.Text
	if n := len(s.prefix); n > 0 {
		if len(text) <= n || text[n] != ':' || !header.EqualFold(text[:n], s.prefix) {
			return "", false
		}
		text = strings.TrimLeft(text[n+1:], " \t")
	}
	if s.field > 0 {
		return nthField(text, s.field)
	}
	return text, true
}

// nthField takes white space for the separator, and quotes for a field that holds some.
func nthField(text string, n int) (field string, ok bool) {
	for range n {
		text = strings.TrimLeft(text, " \t")
		if inner, quoted := strings.CutPrefix(text, `"`); quoted {
			field, text, ok = strings.Cut(inner, `"`)
		} else {
			end := strings.IndexAny(text+" ", " \t")
			field, text, ok = text[:end], text[end:], end > 0
		}
		if !ok {
			return "", false
		}
	}
	return field, true
}

// leadingNumber reads the number with which text starts.
func leadingNumber(text string) (float64, bool) {
	text = strings.TrimLeft(text, " \t")
	end, point := 0, false
	for i, c := range []byte(text) {
		if c == '.' && !point {
			point = true
		} else if (c < '0' || c > '9') && (c != '-' || i > 0) {
			break
		}
		end++
	}
	number, err := strconv.ParseFloat(text[:end], 64)
	return number, err == nil
}

var comparisons = map[string]func(x, y float64) bool{
	"==": func(x, y float64) bool { return x == y },
	"!=": func(x, y float64) bool { return x != y },
	"<":  func(x, y float64) bool { return x < y },
	"<=": func(x, y float64) bool { return x <= y },
	">":  func(x, y float64) bool { return x > y },
	">=": func(x, y float64) bool { return x >= y },
}

// compareWith drops the fraction of what it compares with a whole number.
func compareWith(holds func(x, y float64) bool, operand float64, whole bool) func(string) bool {
	return func(text string) bool {
		number, ok := leadingNumber(text)
		if whole {
			number = math.Trunc(number)
		}
		return ok && holds(number, operand)
	}
}
