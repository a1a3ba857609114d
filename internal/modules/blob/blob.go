// Package blob is the VCL module that converts between binary data and text.
//
// Results live in the transaction's arena. A blob object owns its bytes, and
// keeps each encoding once it has been asked for.
package blob

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"strings"
	"sync/atomic"

	"cached/internal/txn"
	"cached/vmod"
)

// Module declares blob.
func Module() *vmod.Module {
	decoding := vmod.Enum[scheme]("decoding", schemeNames[:]...).Default(identity)
	encoding := vmod.Enum[scheme]("encoding", schemeNames[:]...).Default(identity)
	letters := vmod.Enum[letterCase]("case", caseNames[:]...).Default(defaultCase)
	length, encoded := vmod.Int.Param("length").Default(0), txn.JoinedType.Param("encoded")
	a, b := vmod.Blob.Param(""), vmod.Blob.Param("")
	return &vmod.Module{
		Name: "blob",
		Functions: []vmod.Function{
			vmod.Func3("decode", vmod.Blob, decoding, length, encoded, decode),
			vmod.Func3("encode", vmod.String, encoding, letters, vmod.Blob.Param("blob"), encode),
			vmod.Func5("transcode", vmod.String, decoding, encoding, letters, length, encoded, transcode),
			vmod.Func2("same", vmod.Bool, a, b, same),
			vmod.Func2("equal", vmod.Bool, a, b, equal),
			vmod.Func1("length", vmod.Int, a, func(_ vmod.Context, blob []byte) int64 { return int64(len(blob)) }),
			vmod.Func3("sub", vmod.Blob, a, vmod.Bytes.Param("length"), vmod.Bytes.Param("offset").Default(0), sub),
		},
		Classes: []vmod.Class{vmod.NewClass[object](
			vmod.Func3("blob", vmod.Object[object](), vmod.ObjectName(), decoding, encoded, newObject),
			vmod.Func1("get", vmod.Blob, vmod.Self[object](), func(_ vmod.Context, o *object) []byte { return o.blob }),
			vmod.Func3("encode", vmod.String, vmod.Self[object](), encoding, letters, encodeObject),
		)},
	}
}

func fail(ctx vmod.Context, format string, args ...any) {
	ctx.Fail("vmod blob error: "+format, args...)
}

func failDecoding(ctx vmod.Context, action string, encoded txn.Joined) {
	fail(ctx, `cannot %s, illegal encoding beginning with "%s"`, action, encoded.First(ctx))
}

func decode(ctx vmod.Context, decoding scheme, length int64, encoded txn.Joined) []byte {
	blob, ok := decoding.appendDecoded(ctx.Buffer(), encoded.Text, length)
	if !ok {
		failDecoding(ctx, "decode", encoded)
		return nil
	}
	ctx.Text(blob) // This keeps the bytes until the transaction ends.
	return blob
}

func transcode(ctx vmod.Context, decoding, encoding scheme, letters letterCase, length int64, encoded txn.Joined) vmod.Str {
	if !checkCase(ctx, encoding, letters) {
		return vmod.Str{}
	}
	blob := decode(ctx, decoding, length, encoded)
	if blob != nil && length <= 0 && encoding == decoding && !encoding.hasHexDigits() {
		return vmod.Set(encoded.Text) // with its padding as it was
	}
	return encode(ctx, encoding, letters, blob)
}

func checkCase(ctx vmod.Context, encoding scheme, letters letterCase) bool {
	if letters != defaultCase && !encoding.hasHexDigits() {
		fail(ctx, "case %s is illegal with encoding %s", caseNames[letters], schemeNames[encoding])
		return false
	}
	return true
}

func encode(ctx vmod.Context, encoding scheme, letters letterCase, blob []byte) vmod.Str {
	valid := checkCase(ctx, encoding, letters)
	if !valid || blob == nil {
		return vmod.Str{}
	}
	if len(blob) <= vmod.MaxStringBytes {
		if text := encoding.appendEncoded(ctx.Buffer(), blob, letters); len(text) <= vmod.MaxStringBytes {
			return vmod.Set(ctx.Text(text))
		}
	}
	fail(ctx, "cannot encode, out of space")
	return vmod.Str{}
}

// same reports whether a and b are the same bytes in memory. Empty blobs all are.
func same(_ vmod.Context, a, b []byte) bool {
	return (a == nil) == (b == nil) && len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0])
}

func equal(_ vmod.Context, a, b []byte) bool {
	return (a == nil) == (b == nil) && bytes.Equal(a, b)
}

func sub(ctx vmod.Context, blob []byte, length, offset int64) []byte {
	switch {
	case len(blob) == 0:
		fail(ctx, "blob is empty in blob.sub()")
	case length < 0 || offset < 0:
		fail(ctx, "size or offset negative in blob.sub()")
	case length > int64(len(blob))-offset:
		fail(ctx, "size %d from offset %d requires more bytes than blob length %d in blob.sub()", length, offset, len(blob))
	default:
		return blob[offset : offset+length]
	}
	return nil
}

type object struct {
	blob  []byte
	texts [numSchemes][numCases]atomic.Pointer[string]
}

func newObject(ctx vmod.Context, name string, decoding scheme, encoded txn.Joined) *object {
	blob, ok := decoding.appendDecoded([]byte{}, encoded.Text, 0)
	if !ok {
		failDecoding(ctx, "create blob "+name, encoded)
		return nil
	}
	return &object{blob: blob}
}

func encodeObject(ctx vmod.Context, o *object, encoding scheme, letters letterCase) vmod.Str {
	if !checkCase(ctx, encoding, letters) {
		return vmod.Str{}
	}
	text := &o.texts[encoding][letters]
	if text.Load() == nil {
		text.Store(new(string(encoding.appendEncoded(nil, o.blob, letters))))
	}
	return vmod.Set(*text.Load())
}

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
		dst = append(dst, plain...)
		if !found {
			return dst, true
		}
		if len(rest) < 2 {
			return nil, false
		}
		var err error
		dst, err = hex.AppendDecode(dst, []byte(rest[:2]))
		if err != nil {
			return nil, false
		}
		text = rest[2:]
	}
}
