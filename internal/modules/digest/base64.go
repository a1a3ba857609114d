package digest

import (
	"bytes"
	"encoding/base64"
	"strings"

	"cached/vmod"
)

const (
	// alphanumerics are the first 62 digits of every alphabet.
	alphanumerics = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
	hexDigits     = "0123456789abcdefABCDEF"
)

// base64Functions declares the three functions of an alphabet, which ends in lastDigits.
func base64Functions(name string, encoding *base64.Encoding, lastDigits string, padded bool) []vmod.Function {
	// encode takes the bytes from the Context's buffer, and puts the result in their place.
	encode := func(ctx vmod.Context, data []byte) string {
		if encoding.EncodedLen(len(data)) > vmod.MaxStringBytes {
			ctx.Fail("digest.%s(): the result is longer than %d bytes", name, vmod.MaxStringBytes)
			return ""
		}
		return ctx.Text(encoding.AppendEncode(data, data))[len(data):]
	}
	alphabet := alphanumerics + lastDigits
	return []vmod.Function{
		vmod.Func1(name, vmod.Text, text(), func(ctx vmod.Context, s string) string { return encode(ctx, append(ctx.Buffer(), s...)) }),
		vmod.Func1(name+"_hex", vmod.Text, text(), func(ctx vmod.Context, s string) string { return encode(ctx, appendUnhexed(ctx.Buffer(), s)) }),
		vmod.Func1(name+"_decode", vmod.Text, text(), func(ctx vmod.Context, s string) string { return decode(ctx, s, alphabet, padded) }),
	}
}

// appendUnhexed is as lenient as the C module: a bad digit is zero, and an odd one is dropped.
func appendUnhexed(dst []byte, s string) []byte {
	value := func(digit byte) byte {
		i := max(strings.IndexByte(hexDigits, digit), 0)
		if i >= 16 {
			i -= 6
		}
		return byte(i)
	}
	if len(s) > 2 {
		s = strings.TrimPrefix(s, "0x")
	}
	for ; len(s) >= 2; s = s[2:] {
		dst = append(dst, value(s[0])<<4|value(s[1]))
	}
	return dst
}

// decode needs no padding. The result ends at its first zero byte, which no string in VCL holds.
func decode(ctx vmod.Context, s, alphabet string, padded bool) string {
	out := ctx.Buffer()
	for ; s != ""; s = s[min(4, len(s)):] {
		group := 0
		for i := range 4 {
			digit := 0
			if i < len(s) && (s[i] != '=' || !padded) {
				digit = strings.IndexByte(alphabet, s[i])
			}
			if digit < 0 {
				ctx.WriteLog(vmod.TagError, "digest: Base64 input contains invalid characters")
				return ""
			}
			group = group<<6 | digit
		}
		out = append(out, byte(group>>16), byte(group>>8), byte(group))
	}
	if end := bytes.IndexByte(out, 0); end >= 0 {
		out = out[:end]
	}
	return ctx.Text(out)
}
