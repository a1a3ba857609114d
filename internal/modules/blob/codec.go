package blob

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"strings"
)

type scheme uint8

const (
	identity scheme = iota
	base64Standard
	base64URL
	base64URLNoPad
	base64CloudFront
	hexadecimal
	percent
	numSchemes
)

var schemeNames = [numSchemes]string{"IDENTITY", "BASE64", "BASE64URL", "BASE64URLNOPAD", "BASE64CF", "HEX", "URL"}

func (s scheme) hasHexDigits() bool { return s == hexadecimal || s == percent }

// letterCase is the case of hexadecimal digits.
type letterCase uint8

const (
	lowerCase letterCase = iota
	upperCase
	defaultCase
	numCases
)

var caseNames = [numCases]string{"LOWER", "UPPER", "DEFAULT"}

// dialect is a kind of base64.
type dialect struct {
	unpadded *base64.Encoding
	padding  string // one byte, or none
}

const alphanumerics = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

var dialects = [numSchemes]dialect{
	base64Standard:   {base64.RawStdEncoding, "="},
	base64URL:        {base64.RawURLEncoding, "="},
	base64URLNoPad:   {base64.RawURLEncoding, ""},
	base64CloudFront: {base64.NewEncoding(alphanumerics + "-~").WithPadding(base64.NoPadding), "_"},
}

func (s scheme) appendEncoded(dst, blob []byte, letters letterCase) []byte {
	switch s {
	case identity:
		text, _, _ := bytes.Cut(blob, []byte{0}) // a VCL string cannot hold NUL
		return append(dst, text...)
	case hexadecimal, percent:
		digits := "0123456789abcdef"
		if letters == upperCase {
			digits = "0123456789ABCDEF"
		}
		for _, c := range blob {
			if s == percent {
				if isUnreserved(c) {
					dst = append(dst, c)
					continue
				}
				dst = append(dst, '%')
			}
			dst = append(dst, digits[c>>4], digits[c&0xF])
		}
		return dst
	}
	dst = dialects[s].unpadded.AppendEncode(dst, blob)
	for range (3 - len(blob)%3) % 3 {
		dst = append(dst, dialects[s].padding...)
	}
	return dst
}

// isUnreserved is RFC 3986's set of bytes that need no percent sign.
func isUnreserved(c byte) bool {
	return (c|0x20)-'a' < 26 || c-'0' < 10 || c == '-' || c == '.' || c == '_' || c == '~'
}

// appendDecoded reads at most length bytes of text, or all if length is not
// positive. It never appends more bytes than it reads.
func (s scheme) appendDecoded(dst []byte, text string, length int64) (out []byte, ok bool) {
	if s == hexadecimal && strings.TrimLeft(text, "0123456789abcdefABCDEF") != "" {
		return nil, false // even past length, as in Varnish
	}
	if length > 0 && length < int64(len(text)) {
		text = text[:length]
	}
	switch s {
	case identity:
		return append(dst, text...), true
	case hexadecimal:
		if len(text)%2 == 1 {
			dst, _ = hex.AppendDecode(dst, []byte{'0', text[0]})
			text = text[1:]
		}
		dst, err := hex.AppendDecode(dst, []byte(text))
		return dst, err == nil
	case percent:
		return appendUnescaped(dst, text)
	}
	return dialects[s].appendDecoded(dst, text)
}

// appendDecoded takes padding as optional, but only after an incomplete group.
func (d dialect) appendDecoded(dst []byte, text string) ([]byte, bool) {
	data := strings.TrimRight(text, d.padding)
	// Go's decoder would skip line breaks.
	if len(data)%4 == 0 && len(data) < len(text) || strings.ContainsAny(data, "\r\n") {
		return nil, false
	}
	dst, err := d.unpadded.AppendDecode(dst, []byte(data))
	return dst, err == nil
}

func appendUnescaped(dst []byte, text string) ([]byte, bool) {
	for {
		plain, rest, found := strings.Cut(text, "%")
		if dst = append(dst, plain...); !found {
			return dst, true
		}
		if len(rest) < 2 {
			return nil, false
		}
		var err error
		if dst, err = hex.AppendDecode(dst, []byte(rest[:2])); err != nil {
			return nil, false
		}
		text = rest[2:]
	}
}
