package vcl

import (
	"html"

	"cached/cache"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vcl/convert"
	"cached/vmod"
)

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
