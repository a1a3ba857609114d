// Package querystring is the VCL module that filters and sorts the parameters of a URL, with
// the interface of libvmod-querystring 2, and the functions of its versions before 1.
//
// Nothing is decoded. Only vcl_init changes a filter, so using one takes no lock.
package querystring

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"cached/vmod"
)

// filter is an object of the class of that name.
type filter struct {
	sort, uniq bool
	match      matching
	names      []string
	globs      []*regexp.Regexp
	patterns   []vmod.Regexp
	// list is names with a separator between them, from the old functions.
	list string
}

// matching says what of a parameter is matched and compared.
type matching int

const (
	byName matching = iota
	byParam
)

// mode says what becomes of the parameters that match.
type mode int

const (
	keep mode = iota
	drop
)

// separator is what filtersep() returns. No name can hold it.
const separator = "&"

// Module declares the module.
func Module() *vmod.Module {
	var (
		self = vmod.Self[filter]()
		url  = vmod.Optional(vmod.String.Param("url"))
		how  = vmod.Enum[mode]("mode", "keep", "drop").Default(drop)
		uniq = vmod.Bool.Param("uniq").Default(false)
	)
	return &vmod.Module{
		Name: "querystring",
		Functions: []vmod.Function{
			vmod.Func1("clean", vmod.String, url, func(ctx vmod.Context, url vmod.Option[vmod.Str]) vmod.Str {
				return apply(ctx, &filter{match: byParam}, url, keep)
			}),
			vmod.Func2("sort", vmod.String, url, uniq, func(ctx vmod.Context, url vmod.Option[vmod.Str], uniq bool) vmod.Str {
				return apply(ctx, &filter{sort: true, uniq: uniq, match: byParam}, url, keep)
			}),
			vmod.Func1("remove", vmod.String, url, func(ctx vmod.Context, url vmod.Option[vmod.Str]) vmod.Str {
				s := orOwn(ctx, url)
				s.Text, _, _ = strings.Cut(s.Text, "?")
				return s
			}),
			vmod.Func0("filtersep", vmod.Text, func(vmod.Context) string { return separator }),
			byList("filter", drop), byList("filter_except", keep), byPattern("regfilter", drop), byPattern("regfilter_except", keep),
		},
		Classes: []vmod.Class{vmod.NewClass[filter](
			vmod.Func3("filter", vmod.Object[filter](), vmod.Bool.Param("sort").Default(false), uniq, vmod.Enum[matching]("match", "name", "param").Default(byName),
				func(_ vmod.Context, sort, uniq bool, match matching) *filter {
					return &filter{sort: sort, uniq: uniq, match: match}
				}),
			vmod.Proc2("add_string", self, vmod.Text.Param(""), func(_ vmod.Context, f *filter, name string) {
				f.names = append(f.names, strings.Clone(name))
			}).Only(vmod.SubInit),
			vmod.Proc2("add_glob", self, vmod.Text.Param(""), addGlob).Only(vmod.SubInit),
			vmod.Proc2("add_regex", self, vmod.Regex.Param(""), func(_ vmod.Context, f *filter, pattern vmod.Regexp) {
				f.patterns = append(f.patterns, pattern)
			}).Only(vmod.SubInit),
			vmod.Func3("apply", vmod.String, self, url, how, apply),
			vmod.Func3("extract", vmod.String, self, url, how, extract),
		)},
	}
}

func byList(name string, how mode) vmod.Function {
	return vmod.Func2(name, vmod.String, vmod.String.Param("url"), vmod.Text.Param("names"), func(ctx vmod.Context, url vmod.Str, names string) vmod.Str {
		return (&filter{list: names}).apply(ctx, url, how)
	})
}

func byPattern(name string, how mode) vmod.Function {
	return vmod.Func2(name, vmod.String, vmod.String.Param("url"), vmod.Regex.Param("regex"), func(ctx vmod.Context, url vmod.Str, pattern vmod.Regexp) vmod.Str {
		return rewrite(ctx, url, new(filter), func(key string) bool { return matches(ctx, pattern, key) == (how == keep) })
	})
}

// orOwn returns the argument, or else the transaction's URL.
func orOwn(ctx vmod.Context, url vmod.Option[vmod.Str]) vmod.Str {
	if url.Given {
		return url.Value
	}
	_, own, ok := ctx.Target()
	if !ok {
		ctx.Fail("querystring: outside a request, the URL must be given")
	}
	return vmod.Str{Text: own, IsSet: ok}
}

func apply(ctx vmod.Context, f *filter, url vmod.Option[vmod.Str], how mode) vmod.Str {
	return f.apply(ctx, orOwn(ctx, url), how)
}

func extract(ctx vmod.Context, f *filter, url vmod.Option[vmod.Str], how mode) vmod.Str {
	whole := orOwn(ctx, url).Text
	mark := strings.IndexByte(whole, '?')
	if mark < 0 || mark == len(whole)-1 {
		return vmod.Str{}
	}
	return vmod.Set(strings.TrimPrefix(f.apply(ctx, vmod.Set(whole[mark:]), how).Text, "?"))
}

func (f *filter) apply(ctx vmod.Context, url vmod.Str, how mode) vmod.Str {
	isEmpty := len(f.names)+len(f.globs)+len(f.patterns)+len(f.list) == 0
	return rewrite(ctx, url, f, func(key string) bool { return isEmpty || f.matches(ctx, key) == (how == keep) })
}

func (f *filter) matches(ctx vmod.Context, key string) bool {
	for name := range strings.SplitSeq(f.list, separator) {
		if name == key {
			return true
		}
	}
	return slices.Contains(f.names, key) ||
		slices.ContainsFunc(f.globs, func(glob *regexp.Regexp) bool { return glob.MatchString(key) }) ||
		slices.ContainsFunc(f.patterns, func(pattern vmod.Regexp) bool { return matches(ctx, pattern, key) })
}

// matches does not guess: either guess could give one URL the page of another.
func matches(ctx vmod.Context, pattern vmod.Regexp, key string) bool {
	if ctx.Failed() {
		return false
	}
	matched, err := pattern.Match(key)
	if err != nil {
		ctx.Fail("querystring: %v", err)
	}
	return matched
}

func (f *filter) key(param string) string {
	if f.match == byName {
		param, _, _ = strings.Cut(param, "=")
	}
	return param
}

// rewrite returns the URL with the parameters that stay, in the order that f asks for.
func rewrite(ctx vmod.Context, url vmod.Str, f *filter, stays func(key string) bool) vmod.Str {
	path, query, hasQuery := strings.Cut(url.Text, "?")
	if !hasQuery {
		return url
	}
	params := make([]string, 0, 32)
	for param := range strings.SplitSeq(query, "&") {
		if param != "" && param[0] != '=' && stays(f.key(param)) {
			params = append(params, param)
		}
	}
	if f.sort {
		slices.SortStableFunc(params, func(a, b string) int { return strings.Compare(f.key(a), f.key(b)) })
	}
	if f.uniq {
		params = slices.CompactFunc(params, func(a, b string) bool { return f.key(a) == f.key(b) })
	}
	out, mark := append(ctx.Buffer(), path...), byte('?')
	for _, param := range params {
		out, mark = append(append(out, mark), param...), '&'
	}
	return vmod.Set(ctx.Text(out))
}

// globSize is a generous guess at a compiled pattern, for each byte of its glob.
const globSize = 256

func addGlob(ctx vmod.Context, f *filter, glob string) {
	pattern, err := compileGlob(glob)
	if err == nil {
		err = ctx.Loading().Reserve(int64(len(glob)) * globSize)
	}
	if err != nil {
		ctx.Fail("querystring: glob %q: %v", glob, err)
		return
	}
	f.globs = append(f.globs, pattern)
}

// globPart is a set in brackets, an escaped character, or any other character.
var globPart = regexp.MustCompile(`(?s)\[[!^]?\]?(?:\[:[a-z]+:\]|\\.|[^\]])*\]|\\.|.`)

// compileGlob reads a pattern of fnmatch(3) without flags, in which a slash is not special.
func compileGlob(glob string) (*regexp.Regexp, error) {
	pattern, err := regexp.Compile(`(?s)^` + globPart.ReplaceAllStringFunc(glob, func(part string) string {
		switch {
		case part == "*":
			return ".*"
		case part == "?":
			return "."
		case strings.HasPrefix(part, "[!"):
			return "[^" + unescapeSet(part[2:])
		case len(part) > 1 && part[0] == '[':
			return unescapeSet(part)
		case len(part) > 1 && part[0] == '\\':
			part = part[1:]
		}
		return regexp.QuoteMeta(part)
	}) + `$`)
	if err != nil {
		return nil, fmt.Errorf("it has a malformed set: %w", err)
	}
	return pattern, nil
}

var escapedWord = regexp.MustCompile(`\\(\w)`)

// unescapeSet keeps \d in a set from becoming the digits.
func unescapeSet(set string) string { return escapedWord.ReplaceAllString(set, "$1") }
