// Package cookie is the VCL module that takes a Cookie header apart, filters it
// and puts it together again.
//
// Each transaction has its own jar. Names and values point into the strings
// they came from, which live as long as the transaction does.
package cookie

import (
	"slices"
	"strings"

	"cached/internal/base/regex"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vmod"
)

const (
	// maxCookies is several times what a browser keeps for one site, and bounds
	// the cost of looking for a name by walking the jar.
	maxCookies = 1024
	whiteSpace = " \t\n\v\f\r"
)

// Module declares cookie.
func Module() *vmod.Module {
	var (
		m          module
		name       = vmod.Text.Param("cookiename")
		names      = vmod.Text.Param("filterstring")
		expression = vmod.Regex.Param("expression")
		formatDate = func(name string) vmod.Function {
			return vmod.Func2(name, vmod.Text, vmod.Time.Param("now"), vmod.Duration.Param("timedelta"),
				func(ctx *txn.Context, now, delta float64) string { return vmod.FormatTime(ctx, now+delta) })
		}
	)
	return &vmod.Module{Name: "cookie", Functions: []vmod.Function{
		vmod.Proc1("parse", vmod.Text.Param("cookieheader"), m.parse),
		vmod.Proc2("set", name, vmod.Text.Param("value"), m.set),
		vmod.Func1("get", vmod.String, name, m.get),
		vmod.Func1("get_re", vmod.String, expression, m.getMatching),
		vmod.Func1("isset", vmod.Bool, name, func(ctx *txn.Context, name string) bool { return m.get(ctx, name).IsSet }),
		vmod.Func0("get_string", vmod.Text, m.header),
		vmod.Proc0("clean", func(ctx *txn.Context) { m.remove(ctx, func(cookie) bool { return true }) }),
		vmod.Proc1("delete", name, func(ctx *txn.Context, name string) {
			m.remove(ctx, func(c cookie) bool { return c.name == name })
		}),
		vmod.Proc1("filter", names, func(ctx *txn.Context, names string) {
			m.remove(ctx, func(c cookie) bool { return listed(names, c.name) })
		}),
		vmod.Proc1("keep", names, func(ctx *txn.Context, names string) {
			m.remove(ctx, func(c cookie) bool { return !listed(names, c.name) })
		}),
		vmod.Proc1("filter_re", expression, m.removeByPattern(true, "Removing matching cookie")),
		vmod.Proc1("keep_re", expression, m.removeByPattern(false, "Removing cookie")),
		formatDate("format_date"),
		formatDate("format_rfc1123"),
	}}
}

type module struct {
	jars txn.Slot[jar]
}

type cookie struct {
	name, value string
}

// jar holds cookies in the order they were first set. No name or value is empty.
type jar struct {
	cookies []cookie
	initial [16]cookie // so that most requests need one allocation
}

func (m *module) cookies(ctx *txn.Context) []cookie {
	if j := m.jars.Find(ctx); j != nil {
		return j.cookies
	}
	return nil
}

func index(cookies []cookie, name string) int {
	return slices.IndexFunc(cookies, func(c cookie) bool { return c.name == name })
}

// parse replaces the jar's content, unless the header is empty.
func (m *module) parse(ctx *txn.Context, header string) {
	if header == "" {
		ctx.Log.Text(txlog.Debug, "cookie: nothing to parse")
		return
	}
	m.remove(ctx, func(cookie) bool { return true })
	count := 0
	for ; !ctx.Failed(); count++ {
		name, rest, found := strings.Cut(strings.TrimLeft(header, whiteSpace), "=")
		if !found {
			break
		}
		var value string
		value, header, _ = strings.Cut(rest, ";")
		m.set(ctx, name, value)
	}
	ctx.Log.Record(txlog.Debug).Word("cookie: parsed").Int(int64(count)).Word("cookies.").End()
}

func (m *module) set(ctx *txn.Context, name, value string) {
	if name == "" || value == "" {
		return
	}
	j := m.jars.Get(ctx)
	if j.cookies == nil {
		j.cookies = j.initial[:0]
	}
	switch i := index(j.cookies, name); {
	case i >= 0:
		j.cookies[i].value = value
	case len(j.cookies) < maxCookies:
		j.cookies = append(j.cookies, cookie{name, value})
	default:
		// To drop it instead could make a private request look anonymous.
		ctx.Fail("cookie: more than %d cookies", maxCookies)
	}
}

func (m *module) get(ctx *txn.Context, name string) vmod.Str {
	cookies := m.cookies(ctx)
	if i := index(cookies, name); i >= 0 {
		return vmod.Set(cookies[i].value)
	}
	return vmod.Str{}
}

func (m *module) getMatching(ctx *txn.Context, re *regex.Regexp) vmod.Str {
	for _, c := range m.cookies(ctx) {
		ctx.Log.Record(txlog.Debug).Word("cookie: checking").Word(c.name).End()
		if matches(ctx, re, c.name) {
			return vmod.Set(c.value)
		}
	}
	return vmod.Str{}
}

// header ends every cookie with a semicolon, the last one too, as Varnish 7.1 does.
func (m *module) header(ctx *txn.Context) string {
	buf := ctx.Arena.Begin()
	for i, c := range m.cookies(ctx) {
		if i > 0 {
			buf = append(buf, ' ')
		}
		buf = append(append(buf, c.name...), '=')
		if buf = append(append(buf, c.value...), ';'); len(buf) > vmod.MaxStringBytes {
			ctx.Fail("cookie.get_string(): the result would pass %d bytes", vmod.MaxStringBytes)
			return ""
		}
	}
	return ctx.Arena.End(buf)
}

func (m *module) remove(ctx *txn.Context, unwanted func(cookie) bool) {
	if j := m.jars.Find(ctx); j != nil {
		j.cookies = slices.DeleteFunc(j.cookies, unwanted)
	}
}

// removeByPattern makes a function that removes the cookies whose names match,
// or those whose names do not.
func (m *module) removeByPattern(matching bool, message string) func(*txn.Context, *regex.Regexp) {
	return func(ctx *txn.Context, re *regex.Regexp) {
		m.remove(ctx, func(c cookie) bool {
			unwanted := matches(ctx, re, c.name) == matching
			if unwanted && ctx.Log.Enabled(txlog.Debug) {
				ctx.Log.Printf(txlog.Debug, "%s %s (value: %s)", message, c.name, c.value)
			}
			return unwanted
		})
	}
}

func listed(names, name string) bool {
	for element := range strings.SplitSeq(names, ",") {
		if strings.TrimLeft(element, whiteSpace) == name {
			return true
		}
	}
	return false
}

func matches(ctx *txn.Context, re *regex.Regexp, name string) bool {
	if ctx.Failed() {
		return false // or each further cookie could use up the time limit again
	}
	matched, err := re.Match(name)
	if err != nil {
		ctx.Fail("Regexp matching failed: %v", err)
	}
	return matched
}
