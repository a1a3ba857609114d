package vcl

import (
	"encoding/base64"
	"strconv"

	"cached/cache"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vmod"
)

func (c *compiler) convert(e *check.Convert) vmod.Value {
	switch e.Kind() {
	case vmod.KindString:
		return c.toString(e.X)
	case vmod.KindBool:
		return c.toBool(e.X)
	default:
		return apply(c, e.X, func(_ *txn.Context, n int64) float64 { return float64(n) })
	}
}

func (c *compiler) toString(x check.Expr) vmod.Value {
	switch x.Kind() {
	case vmod.KindInt, vmod.KindBytes:
		return apply(c, x, vmod.FormatInt)
	case vmod.KindReal, vmod.KindDuration:
		return apply(c, x, vmod.FormatReal)
	case vmod.KindTime:
		return apply(c, x, vmod.FormatTime)
	case vmod.KindIP:
		return apply(c, x, vmod.FormatIP)
	case vmod.KindBlob:
		return apply(c, x, formatBlob)
	case vmod.KindBackend:
		return apply(c, x, func(_ *txn.Context, d txn.Director) vmod.Str { return backendName(d) })
	case vmod.KindStevedore:
		return apply(c, x, storeName)
	case vmod.KindACL:
		return apply(c, x, func(_ *txn.Context, list vmod.AddressList) string { return list.Name() })
	default:
		return apply(c, x, func(_ *txn.Context, b bool) string { return strconv.FormatBool(b) })
	}
}

func formatBlob(ctx *txn.Context, blob []byte) vmod.Str {
	if !fits(ctx, base64.StdEncoding.EncodedLen(len(blob))+len("::")) {
		return vmod.Str{}
	}
	return vmod.FormatBlob(ctx, blob)
}

func backendName(d txn.Director) vmod.Str {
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

func (c *compiler) toBool(x check.Expr) vmod.Value {
	switch x.Kind() {
	case vmod.KindInt:
		return apply(c, x, func(_ *txn.Context, n int64) bool { return n != 0 })
	case vmod.KindDuration:
		return apply(c, x, func(_ *txn.Context, d float64) bool { return d > 0 })
	case vmod.KindBackend:
		return apply(c, x, func(_ *txn.Context, d txn.Director) bool { return d != nil })
	default:
		return anySet(c.parts(x))
	}
}
