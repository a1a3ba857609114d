// Package blob is the VCL module that converts between binary data and text.
//
// Results live in the transaction's arena. A blob object owns its bytes, and
// keeps each encoding once it has been asked for.
package blob

import (
	"bytes"
	"sync/atomic"

	"cached/internal/txn"
	"cached/internal/vmod"
)

// Module declares blob.
func Module() *vmod.Module {
	p := params{
		decoding: vmod.Enum[scheme]("decoding", schemeNames[:]...).Default(identity),
		encoding: vmod.Enum[scheme]("encoding", schemeNames[:]...).Default(identity),
		letters:  vmod.Enum[letterCase]("case", caseNames[:]...).Default(defaultCase),
		length:   vmod.Int.Param("length").Default(0),
		encoded:  vmod.Text.Param("encoded"),
	}
	a, b := vmod.Blob.Param(""), vmod.Blob.Param("")
	return &vmod.Module{
		Name: "blob",
		Functions: []vmod.Function{
			vmod.FuncN("decode", vmod.Blob, []vmod.Parameter{p.decoding, p.length, p.encoded}, p.bindDecode),
			vmod.Func3("encode", vmod.String, p.encoding, p.letters, vmod.Blob.Param("blob"), encode),
			vmod.FuncN("transcode", vmod.String, []vmod.Parameter{p.decoding, p.encoding, p.letters, p.length, p.encoded}, p.bindTranscode),
			vmod.Func2("same", vmod.Bool, a, b, same),
			vmod.Func2("equal", vmod.Bool, a, b, equal),
			vmod.Func1("length", vmod.Int, a, func(_ *txn.Context, blob []byte) int64 { return int64(len(blob)) }),
			vmod.Func3("sub", vmod.Blob, a, vmod.Bytes.Param("length"), vmod.Bytes.Param("offset").Default(0), sub),
		},
		Classes: []vmod.Class{vmod.NewClass[object](
			vmod.FuncN("blob", vmod.Object[object](), []vmod.Parameter{p.decoding, p.encoded}, p.bindNew),
			vmod.Func1("get", vmod.Blob, vmod.Self[object](), func(_ *txn.Context, o *object) []byte { return o.blob }),
			vmod.Func3("encode", vmod.String, vmod.Self[object](), p.encoding, p.letters, encodeObject),
		)},
	}
}

// params are shared by the functions that decode and encode.
type params struct {
	decoding, encoding vmod.Param[scheme]
	letters            vmod.Param[letterCase]
	length             vmod.Param[int64]
	encoded            vmod.Param[string]
}

func fail(ctx *txn.Context, format string, args ...any) {
	ctx.Fail("vmod blob error: "+format, args...)
}

// decoder returns the decoding step of a call. It yields nil on failure.
func (p params) decoder(s *vmod.Site, action string) func(ctx *txn.Context, dst []byte, text string, length int64) []byte {
	decoding, beginning := p.decoding.At(s), p.encoded.FirstTerm(s)
	return func(ctx *txn.Context, dst []byte, text string, length int64) []byte {
		blob, ok := decoding(ctx).appendDecoded(dst, text, length)
		if !ok {
			fail(ctx, `cannot %s, illegal encoding beginning with "%s"`, action, beginning(ctx))
			return nil
		}
		if blob == nil {
			return []byte{}
		}
		return blob
	}
}

func (p params) bindDecode(s *vmod.Site) vmod.Expr[[]byte] {
	decode, length, encoded := p.decoder(s, "decode"), p.length.At(s), p.encoded.At(s)
	return func(ctx *txn.Context) []byte {
		length, text := length(ctx), encoded(ctx)
		return decode(ctx, ctx.Arena.Alloc(len(text))[:0], text, length)
	}
}

func (p params) bindTranscode(s *vmod.Site) vmod.Expr[vmod.Str] {
	decode, length, encoded := p.decoder(s, "decode"), p.length.At(s), p.encoded.At(s)
	decoding, encoding, letters := p.decoding.At(s), p.encoding.At(s), p.letters.At(s)
	return func(ctx *txn.Context) vmod.Str {
		encoding, letters, length, text := encoding(ctx), letters(ctx), length(ctx), encoded(ctx)
		if !checkCase(ctx, encoding, letters) {
			return vmod.Str{}
		}
		blob := decode(ctx, ctx.Arena.Alloc(len(text))[:0], text, length)
		if blob != nil && length <= 0 && encoding == decoding(ctx) && !encoding.hasHexDigits() {
			return vmod.Set(text) // with its padding as it was
		}
		return encode(ctx, encoding, letters, blob)
	}
}

func checkCase(ctx *txn.Context, encoding scheme, letters letterCase) bool {
	if letters != defaultCase && !encoding.hasHexDigits() {
		fail(ctx, "case %s is illegal with encoding %s", caseNames[letters], schemeNames[encoding])
		return false
	}
	return true
}

func encode(ctx *txn.Context, encoding scheme, letters letterCase, blob []byte) vmod.Str {
	if !checkCase(ctx, encoding, letters) || blob == nil {
		return vmod.Str{}
	}
	if len(blob) <= vmod.MaxStringBytes {
		if text := encoding.appendEncoded(ctx.Arena.Begin(), blob, letters); len(text) <= vmod.MaxStringBytes {
			return vmod.Set(ctx.Arena.End(text))
		}
	}
	fail(ctx, "cannot encode, out of space")
	return vmod.Str{}
}

// same reports whether a and b are the same bytes in memory. Empty blobs all are.
func same(_ *txn.Context, a, b []byte) bool {
	return (a == nil) == (b == nil) && len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0])
}

func equal(_ *txn.Context, a, b []byte) bool {
	return (a == nil) == (b == nil) && bytes.Equal(a, b)
}

func sub(ctx *txn.Context, blob []byte, length, offset int64) []byte {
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

func (p params) bindNew(s *vmod.Site) vmod.Expr[*object] {
	decode, encoded := p.decoder(s, "create blob "+s.Object), p.encoded.At(s)
	return func(ctx *txn.Context) *object {
		if blob := decode(ctx, nil, encoded(ctx), 0); blob != nil {
			return &object{blob: blob}
		}
		return nil
	}
}

func encodeObject(ctx *txn.Context, o *object, encoding scheme, letters letterCase) vmod.Str {
	if !checkCase(ctx, encoding, letters) {
		return vmod.Str{}
	}
	text := &o.texts[encoding][letters]
	if text.Load() == nil {
		text.Store(new(string(encoding.appendEncoded(nil, o.blob, letters))))
	}
	return vmod.Set(*text.Load())
}
