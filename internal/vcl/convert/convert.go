// Package convert holds the conversions between text and values that VCL and its
// modules share. It has no state.
package convert

import (
	"errors"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/wire/http1"
	"cached/vmod"
)

// The ranges of numbers that can become strings: those of HTTP's structured
// fields (RFC 8941).
const (
	MaxInt  = 999_999_999_999_999
	MaxReal = 999_999_999_999.999
	// maxTime is the last second whose year fits 32 bits.
	maxTime = 67_768_036_191_676_799
)

// FormatInt converts an INT or BYTES to a string.
func FormatInt(ctx *txn.Context, n int64) string {
	if n < -MaxInt || n > MaxInt {
		ctx.Fail("INT overflow converting to string (%X)", uint64(n))
	}
	return ctx.Arena.Int(n)
}

// FormatReal converts a REAL or DURATION to a string with three decimals.
func FormatReal(ctx *txn.Context, r float64) string {
	if !(math.Abs(r) <= MaxReal) {
		ctx.Fail("REAL overflow converting to string (%e)", r)
		return ""
	}
	return ctx.Arena.End(strconv.AppendFloat(ctx.Arena.Begin(), r, 'f', 3, 64))
}

// FormatTime converts a TIME to an HTTP date.
func FormatTime(ctx *txn.Context, seconds float64) string {
	if !(math.Abs(seconds) <= maxTime) {
		ctx.Fail("Unformatable VCL_TIME")
		return ""
	}
	return ctx.Arena.End(http1.AppendDate(ctx.Arena.Begin(), time.Unix(int64(seconds), 0).UTC()))
}

// FormatIP converts an IP to a string, without its port.
func FormatIP(ctx *txn.Context, ip netip.AddrPort) string {
	if !ip.Addr().IsValid() {
		ctx.Fail("Illegal IP: the address is unset")
		return ""
	}
	return ctx.Arena.End(ip.Addr().Unmap().AppendTo(ctx.Arena.Begin()))
}

// ToUpper converts the ASCII letters of s to upper case.
func ToUpper(ctx vmod.Context, s string) string { return flipCase(ctx, s, 'a') }

// ToLower converts the ASCII letters of s to lower case.
func ToLower(ctx vmod.Context, s string) string { return flipCase(ctx, s, 'A') }

// flipCase changes the case of the 26 letters that start at first.
func flipCase(ctx vmod.Context, s string, first byte) string {
	var buf []byte
	for i := range len(s) {
		if s[i]-first < 26 {
			if buf == nil {
				buf = append(ctx.Buffer(), s...)
			}
			buf[i] ^= 'a' - 'A'
		}
	}
	if buf == nil {
		return s
	}
	return ctx.Text(buf)
}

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
	value = math.Ldexp(value, 10*power)
	if math.Abs(value) >= math.MaxInt64 {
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
