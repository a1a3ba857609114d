package txlog

import (
	"math"
	"strconv"
)

// appendFixed formats the cases that requests log, whole seconds and
// microseconds, with integer arithmetic, and leaves the rest to strconv.
func appendFixed(dst []byte, f float64, decimals int) []byte {
	const limit = 1e12 // so that the microseconds fit an int64; false for NaN
	abs := math.Abs(f)
	if !(abs < limit) || decimals != 0 && decimals != 6 {
		return strconv.AppendFloat(dst, f, 'f', decimals, 64)
	}
	if math.Signbit(f) {
		dst = append(dst, '-')
	}
	if decimals == 0 {
		return strconv.AppendInt(dst, int64(math.RoundToEven(abs)), 10)
	}
	whole := int64(abs)
	return appendMicroseconds(dst, whole*1e6+int64((abs-float64(whole))*1e6+0.5))
}

// appendMicroseconds appends n microseconds as seconds with six decimals.
// Negative spans, which only a stepped clock can cause, are written as zero.
func appendMicroseconds(dst []byte, n int64) []byte {
	u := uint64(max(n, 0))
	seconds, f := u/1e6, uint32(u%1e6)
	if seconds < 10 {
		dst = append(dst, '0'+byte(seconds))
	} else {
		dst = strconv.AppendUint(dst, seconds, 10)
	}
	return appendFraction(dst, f)
}

// appendFraction appends a point and six digits.
func appendFraction(dst []byte, microseconds uint32) []byte {
	a, b := &thousand[microseconds/1000], &thousand[microseconds%1000]
	return append(dst, '.', a[0], a[1], a[2], b[0], b[1], b[2])
}

// thousand holds the numbers from 000 to 999. Looking them up is cheaper than dividing.
var thousand = func() (digits [1000][3]byte) {
	for n := range digits {
		digits[n] = [3]byte{'0' + byte(n/100), '0' + byte(n/10%10), '0' + byte(n%10)}
	}
	return digits
}()
