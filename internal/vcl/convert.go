package vcl

import (
	"encoding/base64"
	"html"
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
		return apply(c, x, func(_ *txn.Context, list *acl) string { return list.Name })
	default:
		return apply(c, x, func(_ *txn.Context, b bool) string { return strconv.FormatBool(b) })
	}
}

// formatBlob writes a BLOB as its literal does: in base64, between colons.
func formatBlob(ctx *txn.Context, blob []byte) vmod.Str {
	fitting := fits(ctx, base64.StdEncoding.EncodedLen(len(blob))+len("::"))
	if blob == nil || !fitting {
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

// properties lists what a dot can select from a value.
func properties() []check.Property {
	text, director := vmod.Text.Param(""), vmod.Backend.Param("")
	return []check.Property{
		{IsMethod: true, Function: vmod.Func1("upper", vmod.String, text, changeCase(convert.ToUpper))},
		{IsMethod: true, Function: vmod.Func1("lower", vmod.String, text, changeCase(convert.ToLower))},
		{IsMethod: true, Function: vmod.Func1("escape_html", vmod.Text, text, escapeHTML)},
		{IsMethod: true, Function: vmod.Func1("resolve", vmod.Backend, director, resolve)},
		storeProperty("free_space", vmod.Bytes, (*cache.Store).Free),
		storeProperty("used_space", vmod.Bytes, (*cache.Store).Used),
		storeProperty("happy", vmod.Bool, func(*cache.Store) bool { return true }),
	}
}

// changeCase adds Varnish's rule that these methods make an empty string unset.
func changeCase(change func(vmod.Context, string) string) func(vmod.Context, string) vmod.Str {
	return func(ctx vmod.Context, s string) vmod.Str {
		return vmod.Str{Text: change(ctx, s), IsSet: s != ""}
	}
}

func escapeHTML(ctx vmod.Context, s string) string {
	if escaped := html.EscapeString(s); fits(ctx, len(escaped)) {
		return escaped
	}
	return ""
}

func resolve(ctx vmod.Context, d vmod.Director) vmod.Director {
	return asDirector(txn.ResolveOrigin(txn.Of(ctx), d))
}

// asDirector keeps a nil origin from becoming a director that is not nil.
func asDirector(origin *txn.Origin) vmod.Director {
	if origin == nil {
		return nil
	}
	return origin
}

func storeProperty[T any](name string, t vmod.Type[T], get func(*cache.Store) T) check.Property {
	return check.Property{Function: vmod.Func1(name, t, check.StoreType.Param(""),
		func(_ vmod.Context, store *cache.Store) (value T) {
			if store != nil {
				value = get(store)
			}
			return value
		})}
}
