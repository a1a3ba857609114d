package vcl

import (
	"encoding/base64"
	"strconv"

	"cached/cache"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vcl/convert"
	"cached/vmod"
)

func (c *compiler) convert(e *check.Convert) value {
	switch e.Kind() {
	case check.KindString:
		return c.toString(e.X)
	case check.KindBool:
		return c.toBool(e.X)
	default:
		return apply(c, e.X, func(_ *txn.Context, n int64) float64 { return float64(n) })
	}
}

func (c *compiler) toString(x check.Expr) value {
	switch x.Kind() {
	case check.KindInt, check.KindBytes:
		return apply(c, x, convert.FormatInt)
	case check.KindReal, check.KindDuration:
		return apply(c, x, convert.FormatReal)
	case check.KindTime:
		return apply(c, x, convert.FormatTime)
	case check.KindIP:
		return apply(c, x, convert.FormatIP)
	case check.KindBlob:
		return apply(c, x, formatBlob)
	case check.KindBackend:
		return apply(c, x, func(_ *txn.Context, d vmod.Director) vmod.Str { return backendName(d) })
	case check.KindStore:
		return apply(c, x, storeName)
	case check.KindACL:
		return apply(c, x, func(_ *txn.Context, list *acl) string { return list.name })
	default:
		return apply(c, x, func(_ *txn.Context, b bool) string { return strconv.FormatBool(b) })
	}
}

// formatBlob writes a BLOB as its literal does: in base64, between colons.
func formatBlob(ctx *txn.Context, blob []byte) vmod.Str {
	if blob == nil || !fits(ctx, base64.StdEncoding.EncodedLen(len(blob))+len("::")) {
		return vmod.Str{}
	}
	buf := base64.StdEncoding.AppendEncode(append(ctx.Arena.Begin(), ':'), blob)
	return vmod.Set(ctx.Arena.End(append(buf, ':')))
}

func backendName(d vmod.Director) vmod.Str {
	if d == nil {
		return vmod.Str{}
	}
	return vmod.Set(d.Name())
}

const storePrefix = "storage."

func storeName(ctx *txn.Context, store *cache.Store) vmod.Str {
	if store == nil {
		return vmod.Str{}
	}
	return vmod.Set(ctx.Arena.Concat(storePrefix, store.Name()))
}

func (c *compiler) toBool(x check.Expr) value {
	switch x.Kind() {
	case check.KindInt:
		return apply(c, x, func(_ *txn.Context, n int64) bool { return n != 0 })
	case check.KindDuration:
		return apply(c, x, func(_ *txn.Context, d float64) bool { return d > 0 })
	case check.KindBackend:
		return apply(c, x, func(_ *txn.Context, d vmod.Director) bool { return d != nil })
	default:
		return anySet(c.parts(x))
	}
}
