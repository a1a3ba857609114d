package convert

import (
	"errors"
	"math"
	"strings"

	"cached/internal/param"
)

const maxDigits = 15

// Why a text is not a number. The wording is Varnish's, which logs it.
//
//nolint:staticcheck // Capitals included.
var (
	errInvalidNumber   = errors.New("Invalid number")
	ErrTooManyDigits   = errors.New("Too many digits")
	errBytesUnit       = errors.New("Unknown BYTES unit of measurement ([KMGTP][B])")
	errFractionalBytes = errors.New("Fractional BYTES not allowed")
)

func trimBlanks(s string) string { return strings.TrimLeft(s, " \t") }

func cutDigits(s string) (digits, rest string) {
	rest = strings.TrimLeft(s, "0123456789")
	return s[:len(s)-len(rest)], rest
}

func digitsValue(digits string) (n int64) {
	for i := range len(digits) {
		n = 10*n + int64(digits[i]-'0')
	}
	return n
}

// CutNumber reads a decimal number from the start of s and skips the blanks
// around it. Decimals after the third are dropped; if strict they are an error,
// as is a point without digits on both sides.
func CutNumber(s string, strict bool) (value float64, rest string, err error) {
	s, negative := strings.CutPrefix(trimBlanks(s), "-")
	whole, s := cutDigits(s)
	if whole != "" {
		s = trimBlanks(s)
	}
	s, point := strings.CutPrefix(s, ".")
	var fraction string
	if point {
		fraction, s = cutDigits(s)
	}
	switch {
	case whole == "" && fraction == "", strict && (whole == "" || point && fraction == ""):
		return 0, s, errInvalidNumber
	case len(whole) > maxDigits, point && float64(digitsValue(whole)) > MaxReal, strict && len(fraction) > 3:
		return 0, s, ErrTooManyDigits
	}
	fraction = fraction[:min(len(fraction), 3)]
	scale := math.Pow10(len(fraction))
	value = (float64(digitsValue(whole))*scale + float64(digitsValue(fraction))) / scale
	if negative {
		value = -value
	}
	return value, trimBlanks(s), nil
}

// ParseDuration reads a number and its unit, such as "1.5h", as seconds.
func ParseDuration(s string) (seconds float64, ok bool) {
	value, unit, err := CutNumber(s, false)
	scale, ok := param.DurationUnit(strings.TrimRight(unit, " \t"))
	return value * scale, ok && err == nil
}

// ScaleBytes applies a unit such as "B", "k" or "MB", which may be empty, to value.
func ScaleBytes(value float64, unit string) (int64, error) {
	power := 0
	if unit != "" {
		power = strings.IndexByte("bkmgtp", unit[0]|0x20)
		if suffix := unit[1:]; power < 0 || suffix != "" && suffix != "b" && suffix != "B" {
			return 0, errBytesUnit
		}
	}
	if power == 0 && value != math.Trunc(value) {
		return 0, errFractionalBytes
	}
	if value = math.Ldexp(value, 10*power); math.Abs(value) >= math.MaxInt64 {
		return 0, ErrTooManyDigits
	}
	return int64(value), nil
}

// ParseBytes reads a size such as "512" or "1.5 MB".
func ParseBytes(s string) (int64, error) {
	value, unit, err := CutNumber(s, true)
	if err != nil {
		return 0, err
	}
	if value < 0 {
		return 0, errInvalidNumber
	}
	return ScaleBytes(value, strings.TrimRight(unit, " \t"))
}
