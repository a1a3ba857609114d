//nolint:staticcheck,revive // Clients match on the capitalised error texts.
package ban

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"cached/internal/base/regex"
)

// maxConditions is the most conditions that one expression may have.
const maxConditions = 1024

// Parse reads an expression from the words of an admin command:
//
//	field operator argument [&& field operator argument]...
//
// An operator may be joined to its argument, as in req.url ~^/products.
func Parse(words []string) (*Expr, error) {
	words = detachOperators(words)
	if len(words)%4 != 3 {
		return nil, errors.New("Wrong number of arguments")
	}
	for i := 3; i < len(words); i += 4 {
		if words[i] != "&&" {
			return nil, fmt.Errorf("Found %s expected &&", quote(words[i]))
		}
	}
	e := new(Expr)
	for i := 0; i < len(words); i += 4 {
		if err := e.add(words[i], words[i+1], words[i+2]); err != nil {
			return nil, err
		}
	}
	return e, nil
}

// ParseString reads an expression as VCL passes it to ban(). Words are split
// on white space alone: quotes and backslashes stand for themselves. It refuses
// what [Expr.Check] does, an argument in quotes, and invisible characters.
func ParseString(s string) (*Expr, error) {
	if err := checkVisible(s); err != nil {
		return nil, err
	}
	var words []string
	for word := range strings.FieldsFuncSeq(s, isSpace) {
		words = append(words, word)
		if len(words) > 4*(maxConditions+1) {
			break // These hold an error already.
		}
	}
	words = detachOperators(words)
	for e := new(Expr); ; words = words[4:] {
		switch len(words) {
		case 0:
			return nil, errors.New("No ban conditions found.")
		case 1:
			return nil, errors.New("Expected comparison operator.")
		case 2:
			return nil, errors.New("Expected second operand.")
		}
		if err := e.add(words[0], words[1], words[2]); err != nil {
			return nil, err
		}
		last := &e.conditions[len(e.conditions)-1]
		if err := cmp.Or(last.checkUnquoted(), last.check()); err != nil {
			return nil, err
		}
		if len(words) == 3 {
			return e, nil
		}
		if words[3] != "&&" {
			return nil, missingAnd(words[2], words[3])
		}
	}
}

// detachOperators splits an operator from its argument wherever the condition
// would otherwise be a word short.
func detachOperators(words []string) []string {
	out := make([]string, 0, len(words)+1)
	for i, word := range words {
		endsCondition := i+1 == len(words) || words[i+1] == "&&" && i+2 < len(words)
		if len(out)%4 == 1 && endsCondition {
			if op := operatorPrefix(word); op != "" && op != word {
				out = append(out, op)
				word = word[len(op):]
			}
		}
		out = append(out, word)
	}
	return out
}

// operatorPrefix returns the longest operator that word starts with.
func operatorPrefix(word string) (longest string) {
	for _, name := range operatorNames {
		if len(name) > len(longest) && strings.HasPrefix(word, name) {
			longest = name
		}
	}
	return longest
}

func (e *Expr) add(fieldWord, operatorWord, argument string) error {
	if len(e.conditions) == maxConditions {
		return fmt.Errorf("Too many conditions (the limit is %d)", maxConditions)
	}
	left, err := parseOperand(fieldWord)
	if err != nil {
		return err
	}
	op, err := parseOperator(left.field, operatorWord)
	if err != nil {
		return err
	}
	c := condition{operand: left, operator: op, written: op, argument: strings.Clone(argument)}
	switch {
	case left.field.isDuration():
		var ok bool
		c.duration, ok = parseDuration(argument)
		if !ok {
			return fmt.Errorf(`expected duration <n.nn>[ms|s|m|h|d|w|y] got %s`, quote(argument))
		}
		c.argument = formatDuration(c.duration)
	case op == matches || op == notMatches:
		c.pattern, err = regex.Compile(c.argument)
		if err != nil {
			return fmt.Errorf("Regex compile error: %w", err)
		}
		c.always = op == matches && !left.field.isHeader() && c.pattern.MatchesEverything()
	case op == notEqual && left.field == objStatus:
		c.always = !isStatus(argument)
	}
	c.coverSpellings()
	e.conditions = append(e.conditions, c)
	return nil
}

func parseOperand(word string) (operand, error) {
	for i, name := range fieldNames {
		f := field(i)
		switch rest, ok := strings.CutPrefix(word, name); {
		case !ok:
		case f.isHeader() && rest == "":
			return operand{}, fmt.Errorf(`Missing header name: %s`, quote(word))
		case f.isHeader() || rest == "":
			return operand{f, strings.Clone(rest)}, nil
		}
	}
	return operand{}, fmt.Errorf(`Unknown or unsupported field %s`, quote(word))
}

func parseOperator(f field, word string) (operator, error) {
	i := slices.Index(operatorNames[:], word)
	op := operator(i)
	if f.isDuration() {
		if i < 0 || op == matches || op == notMatches {
			return 0, fmt.Errorf(`expected conditional (==, !=, >, >=, < or <=) got %s`, quote(word))
		}
	} else if i < 0 || op > notMatches {
		return 0, fmt.Errorf(`expected conditional (==, !=, ~ or !~) got %s`, quote(word))
	}
	return op, nil
}

const day = 24 * time.Hour

type unit struct {
	name   string
	length time.Duration
}

// units is ordered from the largest down.
var units = [...]unit{
	{"y", 365 * day}, {"w", 7 * day}, {"d", day}, {"h", time.Hour}, {"m", time.Minute},
	{"s", time.Second}, {"ms", time.Millisecond},
}

// maxDuration is beyond any lifetime. Longer arguments compare alike, so they are cut to it.
const maxDuration = 290 * 365 * day

func parseDuration(s string) (time.Duration, bool) {
	s = strings.Trim(s, " \t")
	number := strings.TrimRight(s, "abcdefghijklmnopqrstuvwxyz")
	i := slices.IndexFunc(units[:], func(u unit) bool { return u.name == s[len(number):] })
	number = strings.TrimRight(number, " \t")
	if i < 0 || !isDigits(strings.Replace(strings.TrimPrefix(number, "-"), ".", "", 1)) {
		return 0, false
	}
	value, err := strconv.ParseFloat(number, 64)
	if err != nil {
		return 0, false
	}
	value = math.Round(value * float64(units[i].length))
	d := time.Duration(max(-float64(maxDuration), min(value, float64(maxDuration))))
	return d.Round(time.Millisecond), true
}

// formatDuration uses the largest unit that divides d.
func formatDuration(d time.Duration) string {
	switch {
	case d == 0:
		return "0s"
	case d < 0:
		return "-" + formatDuration(-d)
	case d > time.Second && d%time.Second != 0:
		return fmt.Sprintf("%d.%03ds", d/time.Second, d%time.Second/time.Millisecond)
	}
	u := units[slices.IndexFunc(units[:], func(u unit) bool { return d%u.length == 0 })]
	return strconv.FormatInt(int64(d/u.length), 10) + u.name
}

func isStatus(s string) bool { return len(s) == 3 && isDigits(s) }

func isDigits(s string) bool {
	return s != "" && strings.Trim(s, "0123456789") == ""
}

func isSpace(r rune) bool { return r == ' ' || '\t' <= r && r <= '\r' }
