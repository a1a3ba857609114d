// Package convert holds the conversions between text and values that VCL and its
// modules share. It has no state.
package convert

import (
	"math"
	"net/netip"
	"strconv"
	"time"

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
