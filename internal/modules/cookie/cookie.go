// Package cookie is the VCL module that takes a Cookie header apart, filters it
// and puts it together again.
//
// Each transaction has its own jar. Names and values point into the strings
// they came from, which live as long as the transaction does.
package cookie

import (
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"cached/internal/txn"
	"cached/vmod"
)

const (
	// maxCookies is several times what a browser keeps for one site, and bounds
	// the cost of looking for a name by walking the jar.
	maxCookies = 1024
	// maxTime is about the last second whose year fits 32 bits.
	maxTime    = 6.7e16
	whiteSpace = " \t\n\v\f\r"
)

// Module declares cookie.
func Module() *vmod.Module {
	var (
		m          module
		name       = vmod.Text.Param("cookiename")
		names      = vmod.Text.Param("filterstring")
		expression = vmod.Regex.Param("expression")
		now, delta = vmod.Time.Param("now"), vmod.Duration.Param("timedelta")
	)
	return &vmod.Module{Name: "cookie", Functions: []vmod.Function{
		vmod.Proc1("parse", vmod.Text.Param("cookieheader"), m.parse),
		vmod.Proc2("set", name, vmod.Text.Param("value"), m.set),
		vmod.Func1("get", vmod.String, name, m.get),
		vmod.Func1("get_re", vmod.String, expression, m.getMatching),
		vmod.Func1("isset", vmod.Bool, name, func(ctx vmod.Context, name string) bool { return m.get(ctx, name).IsSet }),
		vmod.Func0("get_string", vmod.Text, m.header),
		vmod.Proc0("clean", func(ctx vmod.Context) { m.remove(ctx, func(cookie) bool { return true }) }),
		vmod.Proc1("delete", name, func(ctx vmod.Context, name string) {
			m.remove(ctx, func(c cookie) bool { return c.name == name })
		}),
		vmod.Proc1("filter", names, func(ctx vmod.Context, names string) {
			m.remove(ctx, func(c cookie) bool { return listed(names, c.name) })
		}),
		vmod.Proc1("keep", names, func(ctx vmod.Context, names string) {
			m.remove(ctx, func(c cookie) bool { return !listed(names, c.name) })
		}),
		vmod.Proc1("filter_re", expression, m.removeByPattern(true, "Removing matching cookie")),
		vmod.Proc1("keep_re", expression, m.removeByPattern(false, "Removing cookie")),
		vmod.Func2("format_date", vmod.Text, now, delta, formatDate),
		vmod.Func2("format_rfc1123", vmod.Text, now, delta, formatDate),
	}}
}

type module struct {
	jars vmod.Slot[jar]
}

type cookie struct {
	name, value string
}

// jar holds cookies in the order they were first set. No name or value is empty.
type jar struct {
	cookies []cookie
	initial [16]cookie // so that most requests need one allocation
}

func (m *module) cookies(ctx vmod.Context) []cookie {
	if j := m.jars.Find(ctx); j != nil {
		return j.cookies
	}
	return nil
}

func index(cookies []cookie, name string) int {
	return slices.IndexFunc(cookies, func(c cookie) bool { return c.name == name })
}

// parse replaces the jar's content, unless the header is empty.
func (m *module) parse(ctx vmod.Context, header string) {
	if header == "" {
		ctx.WriteLog(vmod.TagDebug, "cookie: nothing to parse")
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
	if ctx.Logs(vmod.TagDebug) {
		ctx.WriteLog(vmod.TagDebug, fmt.Sprintf("cookie: parsed %d cookies.", count))
	}
}

func (m *module) set(ctx vmod.Context, name, value string) {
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

func (m *module) get(ctx vmod.Context, name string) vmod.Str {
	cookies := m.cookies(ctx)
	if i := index(cookies, name); i >= 0 {
		return vmod.Set(cookies[i].value)
	}
	return vmod.Str{}
}

func (m *module) getMatching(ctx vmod.Context, re vmod.Regexp) vmod.Str {
	for _, c := range m.cookies(ctx) {
		if ctx.Logs(vmod.TagDebug) {
			ctx.WriteLog(vmod.TagDebug, "cookie: checking "+c.name)
		}
		if matches(ctx, re, c.name) {
			return vmod.Set(c.value)
		}
	}
	return vmod.Str{}
}

// header ends every cookie with a semicolon. The profile says whether the last one has it too.
func (m *module) header(ctx vmod.Context) string {
	buf := ctx.Buffer()
	for i, c := range m.cookies(ctx) {
		if i > 0 {
			buf = append(buf, ' ')
		}
		buf = append(append(buf, c.name...), '=')
		buf = append(append(buf, c.value...), ';')
		if len(buf) > vmod.MaxStringBytes {
			ctx.Fail("cookie.get_string(): the result would pass %d bytes", vmod.MaxStringBytes)
			return ""
		}
	}
	if len(buf) > 0 && txn.Of(ctx).Params.Profile.CookiesEndBare {
		buf = buf[:len(buf)-1]
	}
	return ctx.Text(buf)
}

func (m *module) remove(ctx vmod.Context, unwanted func(cookie) bool) {
	if j := m.jars.Find(ctx); j != nil {
		j.cookies = slices.DeleteFunc(j.cookies, unwanted)
	}
}

// removeByPattern makes a function that removes the cookies whose names match,
// or those whose names do not.
func (m *module) removeByPattern(matching bool, message string) func(vmod.Context, vmod.Regexp) {
	return func(ctx vmod.Context, re vmod.Regexp) {
		m.remove(ctx, func(c cookie) bool {
			unwanted := matches(ctx, re, c.name) == matching
			if unwanted && ctx.Logs(vmod.TagDebug) {
				ctx.WriteLog(vmod.TagDebug, fmt.Sprintf("%s %s (value: %s)", message, c.name, c.value))
			}
			return unwanted
		})
	}
}

func formatDate(ctx vmod.Context, now, delta float64) string {
	if !(math.Abs(now+delta) <= maxTime) {
		ctx.Fail("Unformatable VCL_TIME")
		return ""
	}
	return ctx.Text(time.Unix(int64(now+delta), 0).UTC().AppendFormat(ctx.Buffer(), http.TimeFormat))
}

func listed(names, name string) bool {
	for element := range strings.SplitSeq(names, ",") {
		if strings.TrimLeft(element, whiteSpace) == name {
			return true
		}
	}
	return false
}

func matches(ctx vmod.Context, re vmod.Regexp, name string) bool {
	if ctx.Failed() {
		return false // or each further cookie could use up the time limit again
	}
	matched, err := re.Match(name)
	if err != nil {
		ctx.Fail("Regexp matching failed: %v", err)
	}
	return matched
}
