// Package str is the VCL module for searching and cutting strings, which are bytes. It has the
// interface of the module of that name in varnish-modules, and holds no state.
package str

import (
	"slices"
	"strings"

	"cached/vmod"
)

// Module declares str.
func Module() *vmod.Module {
	s, n := vmod.String.Param("s"), vmod.Int.Param("n")
	return &vmod.Module{Name: "str", Functions: []vmod.Function{
		vmod.Func1("count", vmod.Int, s, count),
		test("startswith", strings.HasPrefix),
		test("endswith", strings.HasSuffix),
		test("contains", strings.Contains),
		vmod.Func3("take", vmod.String, s, n, vmod.Int.Param("offset").Default(0), take),
		vmod.Func1("reverse", vmod.String, s, reverse),
		vmod.Func3("split", vmod.String, vmod.String.Param("S"), n, vmod.String.Param("sep").Default(vmod.Set(" \t")), split),
		vmod.Func3("token_intersect", vmod.Bool, vmod.Text.Param("str1"), vmod.Text.Param("str2"),
			vmod.Text.Param("separators").Default(" ,"), intersect),
	}}
}

func count(_ vmod.Context, s vmod.Str) int64 {
	if !s.IsSet {
		return -1
	}
	return int64(len(s.Text))
}

func test(name string, holds func(s1, s2 string) bool) vmod.Function {
	return vmod.Func2(name, vmod.Bool, vmod.String.Param("s1"), vmod.String.Param("s2"), func(_ vmod.Context, s1, s2 vmod.Str) bool {
		return s1.IsSet && s2.IsSet && holds(s1.Text, s2.Text)
	})
}

func take(_ vmod.Context, s vmod.Str, n, offset int64) vmod.Str {
	const far = 1 << 61 // Two of these add up without overflow.
	size := int64(len(s.Text))
	n, offset = min(max(n, -far), far), min(max(offset, -far), far)
	if offset < 0 || offset == 0 && n < 0 {
		offset += size
	}
	start, end := min(offset, offset+n), max(offset, offset+n)
	s.Text = s.Text[min(max(start, 0), size):min(max(end, 0), size)]
	return s
}

func reverse(ctx vmod.Context, s vmod.Str) vmod.Str {
	reversed := append(ctx.Buffer(), s.Text...)
	slices.Reverse(reversed)
	return vmod.Str{Text: ctx.Text(reversed), IsSet: s.IsSet}
}

// separators is a set of bytes. Package strings would read them as UTF-8.
type separators [256]bool

func separatorsOf(text string) (set separators) {
	for _, c := range []byte(text) {
		set[c] = true
	}
	return set
}

// cut returns the first field that is not empty, or "" if there is none.
func (set *separators) cut(s string) (field, rest string) {
	start := 0
	for start < len(s) && set[s[start]] {
		start++
	}
	end := start
	for end < len(s) && !set[s[end]] {
		end++
	}
	return s[start:end], s[end:]
}

func (set *separators) count(s string) (n int64) {
	for field, rest := set.cut(s); field != ""; field, rest = set.cut(rest) {
		n++
	}
	return n
}

func split(_ vmod.Context, s vmod.Str, n int64, sep vmod.Str) vmod.Str {
	set := separatorsOf(sep.Text)
	if n < 0 {
		n += set.count(s.Text) + 1
	}
	for field, rest := set.cut(s.Text); field != "" && n > 0 && sep.IsSet; field, rest = set.cut(rest) {
		if n == 1 {
			return vmod.Set(field)
		}
		n--
	}
	return vmod.Str{}
}

// intersect sorts one side, since both may come from a client, and so be long.
func intersect(_ vmod.Context, a, b, sep string) bool {
	set := separatorsOf(sep)
	tokens := make([]string, 0, 32)
	for token, rest := set.cut(a); token != ""; token, rest = set.cut(rest) {
		tokens = append(tokens, token)
	}
	slices.Sort(tokens)
	for token, rest := set.cut(b); token != ""; token, rest = set.cut(rest) {
		if _, found := slices.BinarySearch(tokens, token); found {
			return true
		}
	}
	return false
}
