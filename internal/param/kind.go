package param

import (
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"cached/internal/wire/header"
)

// A variable is the storage of one parameter, with its syntax.
type variable interface {
	// set stores the value that text spells. It changes nothing on error.
	set(text string, limits bounds) error
	// String spells the value in its canonical form.
	String() string
	// json returns the value in its natural JSON type.
	json() json.RawMessage
}

// bounds are a parameter's limits, in its own syntax; an empty one is absent.
// A limit that follows another parameter has a reason, which names that one.
type bounds struct {
	min, max             string
	minReason, maxReason string
}

// outside reports on which side, if any, value falls outside the bounds.
func outside[N int64 | float64](value N, b bounds, parse func(string) (N, error)) (below, above bool) {
	if limit, err := parse(b.min); err == nil && value < limit {
		return true, false
	}
	limit, err := parse(b.max)
	return false, err == nil && value > limit
}

func checkDecimal(value float64, b bounds) error {
	switch below, above := outside(value, b, parseSeconds); {
	case below:
		return valueErrorf("Must be greater or equal to %s", b.min)
	case above:
		return valueErrorf("Must be less than or equal to %s", b.max)
	}
	return nil
}

func quoteJSON(s string) json.RawMessage {
	quoted, _ := json.Marshal(s) // a string always encodes
	return quoted
}

// splitList splits a list on commas and white space.
func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
}

type boolean struct{ value *bool }

func (v boolean) set(text string, _ bounds) error {
	switch strings.ToLower(text) {
	case "on", "enable", "yes", "true":
		*v.value = true
	case "off", "disable", "no", "false":
		*v.value = false
	default:
		return valueError(`use "on" or "off"`)
	}
	return nil
}

func (v boolean) String() string {
	if *v.value {
		return "on"
	}
	return "off"
}

func (v boolean) json() json.RawMessage { return strconv.AppendBool(nil, *v.value) }

type count struct{ value *int }

func (v count) set(text string, b bounds) error {
	n, err := parseCount(text)
	if err != nil {
		return err
	}
	switch below, above := outside(n, b, parseCount); {
	case below:
		return valueErrorf("Must be at least %s%s", b.min, parenthesize(b.minReason))
	case above:
		return valueErrorf("Must be no more than %s%s", b.max, parenthesize(b.maxReason))
	}
	*v.value = int(min(n, math.MaxInt))
	return nil
}

func parenthesize(reason string) string {
	if reason == "" {
		return ""
	}
	return " (" + reason + ")"
}

func (v count) String() string {
	if *v.value == min(unlimited, math.MaxInt) {
		return "unlimited"
	}
	return strconv.Itoa(*v.value)
}

func (v count) json() json.RawMessage { return strconv.AppendInt(nil, int64(*v.value), 10) }

type size struct{ value *int }

func (v size) set(text string, b bounds) error {
	n, err := ParseBytes(text)
	if err != nil {
		return valueErrorf("Could not convert to bytes.\n%v\n  Try something like '80k' or '120M'", err)
	}
	switch below, above := outside(n, b, ParseBytes); {
	case below:
		return valueErrorf("Must be at least %s", b.min)
	case above:
		return valueErrorf("Must be no more than %s\n", b.max)
	}
	*v.value = int(min(n, math.MaxInt))
	return nil
}

func (v size) String() string        { return FormatBytes(int64(*v.value)) }
func (v size) json() json.RawMessage { return strconv.AppendInt(nil, int64(*v.value), 10) }

type duration struct{ value *time.Duration }

func (v duration) set(text string, b bounds) error {
	seconds, err := parseSeconds(text)
	if err == nil {
		err = checkDecimal(seconds, b)
	}
	if err == nil {
		*v.value = secondsToDuration(seconds)
	}
	return err
}

func (v duration) String() string        { return strconv.FormatFloat(v.value.Seconds(), 'f', 3, 64) }
func (v duration) json() json.RawMessage { return json.RawMessage(v.String()) }

// timeout is a duration that may be "never".
type timeout struct{ value *time.Duration }

func (v timeout) set(text string, b bounds) error {
	if text == "never" {
		*v.value = Never
		return nil
	}
	return duration(v).set(text, b)
}

func (v timeout) String() string {
	if *v.value == Never {
		return "never"
	}
	return duration(v).String()
}

func (v timeout) json() json.RawMessage {
	if *v.value == Never {
		return quoteJSON(v.String())
	}
	return duration(v).json()
}

// countOrZero is a count that may be 0 whatever its bounds.
type countOrZero struct{ count }

func (v countOrZero) set(text string, b bounds) error {
	if text == "0" {
		b = bounds{}
	}
	return v.count.set(text, b)
}

// wholeSeconds is a duration that is shown without decimals when it has none.
type wholeSeconds struct{ duration }

func (v wholeSeconds) String() string { return strings.TrimSuffix(v.duration.String(), ".000") }

func (v wholeSeconds) json() json.RawMessage { return json.RawMessage(v.String()) }

type decimal struct{ value *float64 }

func (v decimal) set(text string, b bounds) error {
	number, unit, err := cutDecimal(text)
	if err != nil || unit != "" {
		return valueErrorf("%v (%s)", errInvalidNumber, text)
	}
	if err := checkDecimal(number, b); err != nil {
		return err
	}
	*v.value = number
	return nil
}

func (v decimal) String() string        { return strconv.FormatFloat(*v.value, 'f', -1, 64) }
func (v decimal) json() json.RawMessage { return json.RawMessage(v.String()) }

type freeText struct{ value *string }

func (v freeText) set(text string, _ bounds) error {
	*v.value = text
	return nil
}

func (v freeText) String() string {
	quoted := strconv.Quote(*v.value)
	return quoted[1 : len(quoted)-1]
}

func (v freeText) json() json.RawMessage { return quoteJSON(*v.value) }

// version is a release number, as clients parse it out of the banner.
type version struct{ freeText }

var versionSyntax = regexp.MustCompile(`^\d{1,4}\.\d{1,4}\.\d{1,4}$`)

func (v version) set(text string, b bounds) error {
	if !versionSyntax.MatchString(text) {
		return valueErrorf("Not a version number such as 7.1.1 (%s)", text)
	}
	return v.freeText.set(text, b)
}

// headerNames is a list of HTTP field names.
type headerNames struct{ value *[]string }

func (v headerNames) set(text string, _ bounds) error {
	if text == "none" {
		text = ""
	}
	names := splitList(text)
	for _, name := range names {
		if !header.IsToken(name) {
			return valueErrorf("Not a header name (%s)", name)
		}
	}
	*v.value = names
	return nil
}

func (v headerNames) String() string {
	if len(*v.value) == 0 {
		return "none"
	}
	return strings.Join(*v.value, ",")
}

func (v headerNames) json() json.RawMessage { return quoteJSON(v.String()) }

// memoryPool is the triple that sizes one of Varnish's memory pools.
type memoryPool struct {
	minPool, maxPool int
	maxAge           float64
}

func (v *memoryPool) set(text string, _ bounds) error {
	fields := splitList(text)
	if len(fields) < 3 {
		return valueError("Three fields required: min_pool, max_pool and max_age")
	}
	var pool memoryPool
	for i, field := range []variable{count{&pool.minPool}, count{&pool.maxPool}, decimal{&pool.maxAge}} {
		if err := field.set(fields[i], bounds{min: "0"}); err != nil {
			return err
		}
	}
	if pool.minPool > pool.maxPool {
		return valueError("min_pool cannot be larger than max_pool")
	}
	*v = pool
	return nil
}

func (v *memoryPool) String() string { return fmt.Sprintf("%d,%d,%g", v.minPool, v.maxPool, v.maxAge) }

func (v *memoryPool) json() json.RawMessage {
	return fmt.Appendf(nil, `{"min_pool": %d, "max_pool": %d, "max_age": %g}`, v.minPool, v.maxPool, v.maxAge)
}
