// Package urlcode is the VCL module for percent encoding. It holds no state.
package urlcode

import (
	"net/url"
	"strings"

	"cached/vmod"
)

// Module declares urlcode.
func Module() *vmod.Module {
	return &vmod.Module{Name: "urlcode", Functions: []vmod.Function{
		vmod.Func1("encode", vmod.Text, vmod.Text.Param("s"), encode),
		vmod.Func1("decode", vmod.String, vmod.Text.Param("s"), decode),
	}}
}

func encode(ctx vmod.Context, s string) string {
	encoded := strings.ReplaceAll(url.QueryEscape(s), "+", "%20")
	if len(encoded) > vmod.MaxStringBytes {
		ctx.Fail("urlcode.encode: the result is longer than %d bytes", vmod.MaxStringBytes)
		return ""
	}
	return encoded
}

// decode refuses a zero byte. In C that ends the string, which hides the rest from a rule that tests it.
func decode(_ vmod.Context, s string) vmod.Str {
	decoded, err := url.QueryUnescape(s)
	if err != nil || strings.Contains(decoded, "\x00") {
		return vmod.Str{}
	}
	return vmod.Set(decoded)
}
