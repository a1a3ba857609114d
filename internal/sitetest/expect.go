package sitetest

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"cached/internal/base/lookalike"
	"cached/internal/base/regex"
	"cached/internal/observe/stats"
)

// maxShown bounds a value in a report.
const maxShown = 400

// An expectation returns a *mismatch if it does not hold of an exchange.
type expectation func(*exchange) error

type mismatch struct {
	exchange      *exchange
	expected, got string
}

func (m *mismatch) Error() string {
	text := fmt.Sprintf("request:  %s %s\nexpected: %s\ngot:      %s", m.exchange.request.method, m.exchange.request.url, m.expected, m.got)
	if why := m.exchange.why; why != "" {
		text += "\nhandling: " + why
	}
	return text
}

// A subject reads one value of an exchange, if it has that.
type subject func(*exchange) (value string, ok bool)

const subjects = "resp.status, resp.reason, resp.body, resp.http.NAME, bereq.method, bereq.url, bereq.backend, bereq.http.NAME and fetches"

func parseSubject(name string) (subject, error) {
	if field, ok := strings.CutPrefix(name, "resp.http."); ok {
		return func(x *exchange) (string, bool) { return joined(x.response.Header, field) }, nil
	}
	ofFetch := func(read func(fetched) (string, bool)) (subject, error) {
		return func(x *exchange) (string, bool) {
			if len(x.fetches) == 0 {
				return "", false
			}
			return read(x.fetches[0])
		}, nil
	}
	if field, ok := strings.CutPrefix(name, "bereq.http."); ok {
		return ofFetch(func(f fetched) (string, bool) { return joined(f.header, field) })
	}
	switch name {
	case "resp.status":
		return func(x *exchange) (string, bool) { return strconv.Itoa(x.response.StatusCode), true }, nil
	case "resp.reason":
		return func(x *exchange) (string, bool) { return strings.TrimLeft(x.response.Status, "0123456789 "), true }, nil
	case "resp.body":
		return func(x *exchange) (string, bool) { return x.body, true }, nil
	case "fetches":
		return func(x *exchange) (string, bool) { return strconv.Itoa(len(x.fetches)), true }, nil
	case "bereq.method":
		return ofFetch(func(f fetched) (string, bool) { return f.method, true })
	case "bereq.url":
		return ofFetch(func(f fetched) (string, bool) { return f.url, true })
	case "bereq.backend":
		return ofFetch(func(f fetched) (string, bool) { return f.backend, true })
	}
	return nil, fmt.Errorf("cannot expect %q; there are hit, miss, pass, pipe, synth, a status, %s", name, subjects)
}

func joined(h http.Header, name string) (string, bool) {
	values := h.Values(name)
	return strings.Join(values, ", "), values != nil
}

func parseExpectation(text string) (expectation, error) {
	name, rest := cutWord(text)
	if slices.ContainsFunc(stats.Handlings(), func(h stats.Handling) bool { return h.String() == text }) {
		return func(x *exchange) error {
			if x.handling.String() == text {
				return nil
			}
			return &mismatch{x, text, x.handling.String()}
		}, nil
	}
	if _, err := strconv.Atoi(text); err == nil {
		return parseExpectation("resp.status == " + text)
	}
	holds := func(_ string, present bool) bool { return !present }
	var err error
	if name == "no" {
		name = rest
	} else {
		holds, err = parseComparison(rest, name == "resp.status" || name == "fetches")
	}
	read, subjectErr := parseSubject(name)
	if subjectErr != nil {
		return nil, subjectErr
	}
	return func(x *exchange) error {
		if strings.HasPrefix(name, "bereq.") && len(x.fetches) == 0 {
			return &mismatch{x, text, "no request to the origin"}
		}
		switch value, present := read(x); {
		case holds(value, present):
			return nil
		case !present:
			return &mismatch{x, text, "no " + name}
		case len(value) > maxShown:
			return &mismatch{x, text, strconv.Quote(value[:maxShown]) + "..."}
		default:
			return &mismatch{x, text, strconv.Quote(value)}
		}
	}, err
}

var comment = regexp.MustCompile(`^# |\s#`)

// parseComparison reads an operator and what follows it. Nothing at all asks only for presence.
func parseComparison(text string, numeric bool) (holds func(value string, present bool) bool, err error) {
	operator, operand := cutWord(text)
	if c, found := lookalike.Quote(operand); found && c.Rune >= utf8.RuneSelf {
		return nil, fmt.Errorf("the value has %v. Type plain quotes around it, or none", c)
	}
	if n := len(operand); n > 1 && (operand[0] == '"' || operand[0] == '\'') && operand[n-1] == operand[0] {
		operand = operand[1 : n-1]
	} else if comment.MatchString(operand) {
		return nil, errors.New("a comment needs a line of its own. If the # is part of the value, put quotes around the value")
	}
	if _, err := strconv.ParseUint(operand, 10, 32); err != nil && numeric && (operator == "==" || operator == "!=") {
		return nil, fmt.Errorf("%q is not a number", operand)
	}
	switch operator {
	case "":
		return func(_ string, present bool) bool { return present }, nil
	case "==", "!=":
		return func(value string, present bool) bool { return (present && value == operand) == (operator == "==") }, nil
	case "~", "!~":
		pattern, err := regex.Compile(operand)
		return func(value string, present bool) bool {
			matched, err := pattern.Match(value)
			return err == nil && (present && matched) == (operator == "~")
		}, err
	}
	return nil, errors.New("the operators are == != ~ and !~, with a space on each side")
}
