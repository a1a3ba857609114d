package param

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// maxDuration caps every duration, so that sums of a few of them and a date
// cannot overflow. Longer values are accepted and mean "for ever".
const maxDuration = 80 * 365 * 24 * time.Hour

// Never is the value of a timeout that is set to "never". It is longer than any other
// duration and as safe in sums, so code that only waits need not know of it.
const Never = maxDuration + time.Second

// unlimited is the count that the word "unlimited" stands for.
const unlimited = math.MaxUint32

// valueError says why a value is refused. It is a type of its own because
// the texts are Varnish's, whose capitals and full stops scripts match on.
type valueError string

func (r valueError) Error() string { return string(r) }

func valueErrorf(format string, args ...any) error {
	return valueError(fmt.Sprintf(format, args...))
}

const errInvalidNumber = valueError("Invalid number")

// cutDecimal splits text into a leading decimal number and the unit after it.
func cutDecimal(text string) (number float64, unit string, err error) {
	text = strings.TrimSpace(text)
	end := strings.IndexFunc(text, func(r rune) bool { return !strings.ContainsRune("-.0123456789", r) })
	if end < 0 {
		end = len(text)
	}
	number, err = strconv.ParseFloat(text[:end], 64)
	if err != nil {
		return 0, "", errInvalidNumber
	}
	return number, strings.TrimSpace(text[end:]), nil
}

const sizeUnits = "kmgtp"

// ParseBytes reads a size such as "512", "64k" or "1.5GB". Units are powers of
// 1024 and may be in either case.
func ParseBytes(text string) (int64, error) {
	number, unit, err := cutDecimal(text)
	if err != nil || number < 0 {
		return 0, errInvalidNumber
	}
	switch unit = strings.TrimSuffix(strings.ToLower(unit), "b"); {
	case unit == "" && number != math.Trunc(number):
		return 0, valueError("Fractional BYTES not allowed")
	case unit == "":
	case len(unit) == 1 && strings.Contains(sizeUnits, unit):
		number = math.Ldexp(number, 10*(1+strings.Index(sizeUnits, unit)))
	default:
		return 0, valueError("Unknown BYTES unit of measurement ([KMGTP][B])")
	}
	if number >= math.MaxInt64 {
		return 0, valueError("Too many digits")
	}
	return int64(number), nil
}

// FormatBytes writes a size exactly, in the largest unit of which it is a whole
// number of quarters.
func FormatBytes(n int64) string {
	if n == 0 || n%256 != 0 {
		return strconv.FormatInt(n, 10) + "b"
	}
	for _, unit := range "kMGTP" {
		if n%1024 != 0 {
			return fmt.Sprintf("%.2f%c", float64(n)/1024, unit)
		}
		n /= 1024
		if n%256 != 0 {
			return fmt.Sprintf("%d%c", n, unit)
		}
	}
	return strconv.FormatInt(n, 10) + "P"
}

// ParseDuration reads a duration as the parameters do: seconds, or a number with a unit.
func ParseDuration(text string) (time.Duration, error) {
	seconds, err := parseSeconds(text)
	if err == nil && seconds < 0 {
		return 0, valueErrorf("%v (%s)", errInvalidNumber, text)
	}
	return secondsToDuration(seconds), err
}

// parseSeconds reads a duration in VCL's units. A bare number is in seconds.
func parseSeconds(text string) (float64, error) {
	number, unit, err := cutDecimal(text)
	if err != nil {
		return 0, valueErrorf("%v (%s)", err, text)
	}
	scale, ok := DurationUnit(cmp.Or(unit, "s"))
	if !ok {
		return 0, valueErrorf("Unknown duration unit (%s): use ms, s, m, h, d, w or y", text)
	}
	return number * scale, nil
}

// DurationUnit returns the seconds in a unit such as "ms" or "h".
func DurationUnit(unit string) (seconds float64, ok bool) {
	const day = 24 * 60 * 60
	switch unit {
	case "ms":
		return 1e-3, true
	case "s":
		return 1, true
	case "m":
		return 60, true
	case "h":
		return 60 * 60, true
	case "d":
		return day, true
	case "w":
		return 7 * day, true
	case "y":
		return 365 * day, true
	}
	return 0, false
}

func secondsToDuration(seconds float64) time.Duration {
	if seconds >= maxDuration.Seconds() {
		return maxDuration
	}
	return time.Duration(math.Round(seconds * float64(time.Second)))
}

// parseCount reads an integer as C does: decimal, 0x hexadecimal, 0 octal
// or 0b binary, with -1 wrapping around to unlimited.
func parseCount(text string) (int64, error) {
	if strings.EqualFold(text, "unlimited") || text == "-1" {
		return unlimited, nil
	}
	n, err := strconv.ParseUint(strings.TrimPrefix(strings.TrimLeft(text, " \t"), "+"), 0, 32)
	if errors.Is(err, strconv.ErrRange) {
		return 0, valueErrorf("Must be no more than %d", int64(unlimited))
	}
	if err != nil || strings.ContainsAny(text, "_oO") {
		return 0, valueErrorf("Not a number (%s)", text)
	}
	return int64(n), nil
}
