// Package blob is the VCL module that converts between binary data and text.
//
// Results live in the transaction's arena. A blob object owns its bytes, and
// keeps each encoding once it has been asked for.
package blob

import (
	"bytes"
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
	if !checkCase(ctx, encoding, letters) || blob == nil {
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
