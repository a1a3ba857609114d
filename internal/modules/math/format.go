package math

import (
	"math"
	"strconv"
	"strings"

	"cached/vmod"
)

// maxPrecision is enough for every digit of any number.
const maxPrecision = 1100

// strfromd formats a number as C does. The format is one conversion, such as "%.3f", and then
// any text, in which "%%" is a percent sign.
func strfromd(ctx vmod.Context, format string, x float64) string {
	rest, ok := strings.CutPrefix(format, "%")
	precision := -1
	if digits, has := strings.CutPrefix(rest, "."); has {
		rest = strings.TrimLeft(digits, "0123456789")
		precision, _ = strconv.Atoi("0" + digits[:len(digits)-len(rest)]) // Too many digits give the largest int.
	}
	if !ok || rest == "" || strings.IndexAny(rest, "aAeEfFgG") != 0 || precision > maxPrecision ||
		strings.Contains(strings.ReplaceAll(rest, "%%", ""), "%") {
		ctx.Fail("math.strfromd(%q, ...): Invalid format", format)
		return ""
	}
	verb := rest[0]
	text := formatNumber(x, verb|0x20, precision)
	if verb < 'a' {
		text = strings.ToUpper(text)
	}
	return text + strings.ReplaceAll(rest[1:], "%%", "%")
}

// formatNumber takes a verb in lower case, and a precision that is -1 if none was given.
func formatNumber(x float64, verb byte, precision int) string {
	switch {
	case math.IsNaN(x):
		return "nan"
	case math.IsInf(x, 1):
		return "inf"
	case math.IsInf(x, -1):
		return "-inf"
	case verb == 'a':
		// Go pads the exponent to two digits.
		return strings.NewReplacer("p+0", "p+", "p-0", "p-").Replace(strconv.FormatFloat(x, 'x', precision, 64))
	case precision < 0:
		precision = 6
	}
	if verb != 'g' {
		return strconv.FormatFloat(x, verb, precision, 64)
	}
	precision = max(precision, 1)
	digits, exponentText, _ := strings.Cut(strconv.FormatFloat(x, 'e', precision-1, 64), "e")
	suffix := "e" + exponentText
	if exponent, _ := strconv.Atoi(exponentText); -4 <= exponent && exponent < precision {
		digits, suffix = strconv.FormatFloat(x, 'f', precision-1-exponent, 64), ""
	}
	if strings.Contains(digits, ".") {
		digits = strings.TrimSuffix(strings.TrimRight(digits, "0"), ".")
	}
	return digits + suffix
}
