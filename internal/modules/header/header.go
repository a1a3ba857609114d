// Package header is the VCL module for headers that have several lines, such as Set-Cookie. It
// has the interface of the module of that name in varnish-modules, and holds no state.
package header

import (
	"strings"

	"cached/vmod"
)

// Module declares header.
func Module() *vmod.Module {
	named, pattern := vmod.Header.Param("header"), vmod.Regex.Param("regex")
	return &vmod.Module{Name: "header", Functions: []vmod.Function{
		vmod.Proc2("append", vmod.Header.Param(""), vmod.Text.Param(""), func(_ vmod.Context, h vmod.HeaderRef, value string) {
			h.Message.Add(h.Name, value)
		}),
		vmod.Proc2("copy", vmod.Header.Param(""), vmod.Header.Param(""), copyLines),
		vmod.Func2("get", vmod.String, named, pattern, get),
		vmod.Proc2("remove", named, pattern, remove),
		vmod.Proc4("regsub", vmod.HTTP.Param(""), pattern, vmod.Text.Param("sub"), vmod.Bool.Param("all").Default(false), regsub),
		vmod.Func2("dyn", vmod.Header, vmod.HTTP.Param(""), vmod.Text.Param(""), func(_ vmod.Context, m vmod.Message, name string) vmod.HeaderRef {
			name, _, _ = strings.Cut(name, ":")
			return vmod.HeaderRef{Message: m, Name: name}
		}),
	}}
}

func copyLines(_ vmod.Context, from, to vmod.HeaderRef) {
	for _, value := range from.Lines() {
		to.Message.Add(to.Name, value)
	}
}

// matches is false for an empty value whatever the pattern, as in varnish-modules.
func matches(ctx vmod.Context, pattern vmod.Regexp, value string) bool {
	if value == "" || ctx.Failed() {
		return false
	}
	matched, err := pattern.Match(value)
	if err != nil {
		ctx.Fail("Regexp matching failed: %v", err)
	}
	return matched
}

func get(ctx vmod.Context, h vmod.HeaderRef, pattern vmod.Regexp) vmod.Str {
	for _, value := range h.Lines() {
		if matches(ctx, pattern, value) {
			return vmod.Set(value)
		}
	}
	return vmod.Str{}
}

func remove(ctx vmod.Context, h vmod.HeaderRef, pattern vmod.Regexp) {
	for i, value := range h.Lines() {
		if matches(ctx, pattern, value) {
			h.Message.RemoveLine(i)
		}
	}
}

// regsub rewrites whole lines, names included. One that is left empty is removed.
func regsub(ctx vmod.Context, m vmod.Message, pattern vmod.Regexp, template string, all bool) {
	for i := 0; i < m.Len() && !ctx.Failed(); i++ {
		name, value := m.Line(i)
		line := ctx.Text(append(append(append(ctx.Buffer(), name...), ": "...), value...))
		result, matched, err := pattern.AppendReplace(ctx.Buffer(), line, template, all)
		switch {
		case err != nil:
			ctx.Fail("header.regsub(): Regexp matching failed: %v", err)
		case !matched || string(result) == line:
		case len(result) == 0:
			m.RemoveLine(i)
			i--
		default:
			name, value, hasColon := strings.Cut(ctx.Text(result), ":")
			if !hasColon {
				ctx.Fail("header.regsub(): the result has no colon: %s", name)
			}
			m.ReplaceLine(i, name, value)
		}
	}
}
