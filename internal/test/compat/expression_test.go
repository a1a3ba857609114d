//go:build compat

package compat_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

func TestCompatExpressionValues(t *testing.T) {
	t.Parallel()
	d := newDice(0)
	// A few are refused, since the type of a literal depends on where it stands.
	compareExpressions(t, 1200, 0.9, func() string {
		return d.expression(d.pick("STRING", "STRING", "STRING", "BOOL", "BOOL", "INT", "REAL", "DURATION", "TIME", "BYTES"), 1+d.IntN(3))
	})
}

// Here operands of any type meet any operator or parameter.
func TestCompatExpressionTypes(t *testing.T) {
	t.Parallel()
	compareExpressions(t, 400, 0.15, newDice(1).careless)
}

// compareExpressions demands that Varnish refuse each expression that cached
// refuses, and give all the others the same values. Those it gets in one VCL,
// because it runs the C compiler for every VCL that it accepts.
func compareExpressions(t *testing.T, count int, leastAccepted float64, generate func() string) {
	idle := expressionVCL()
	// Unoptimised C compiles several times sooner.
	ours, theirs := startCached(t, idle), startVarnish(t, idle, "-p", "thread_pool_stack=8m", "-p", "cc_command=exec cc -w -fpic -shared -o %o %s")
	var accepted []string
	for range count {
		expression := generate()
		reply := ours.try(t, "vcl.inline", "trial", expressionVCL(expression))
		if reply.Status.Succeeded() {
			ours.do(t, "vcl.discard", "trial")
			accepted = append(accepted, expression)
		} else if theirs.try(t, "vcl.inline", "trial", expressionVCL(expression)).Status.Succeeded() {
			theirs.do(t, "vcl.discard", "trial")
			t.Errorf("Varnish accepts %s\n%s", expression, reply.Body)
		}
	}
	if float64(len(accepted)) < leastAccepted*float64(count) {
		t.Errorf("only %d of %d expressions are accepted", len(accepted), count)
	}
	compareValues(t, ours, theirs, accepted)
}

// expressionVCL answers /N with the value of the Nth expression. Each has its
// own request, since it may fail, and its own sub, which spares the C compiler.
func expressionVCL(expressions ...string) string {
	var vcl strings.Builder
	vcl.WriteString("vcl 4.1;\nimport std;\nbackend default none;\n")
	for i, expression := range expressions {
		fmt.Fprintf(&vcl, "sub e%d {\nset req.http.Value = %s;\n}\n", i, expression)
	}
	vcl.WriteString("sub vcl_recv {\n")
	for i := range expressions {
		fmt.Fprintf(&vcl, "if (req.url == \"/%d\") { call e%[1]d; }\n", i)
	}
	vcl.WriteString("return (synth(200));\n}\nsub vcl_synth { set resp.body = req.http.Value; return (deliver); }\n")
	return vcl.String()
}

func compareValues(t *testing.T, ours, theirs *server, expressions []string) {
	t.Helper()
	for _, s := range []*server{ours, theirs} {
		s.do(t, "vcl.inline", "values", expressionVCL(expressions...))
		s.do(t, "vcl.use", "values")
	}
	header := http.Header{
		"Empty": {""}, "Word": {"Hello"}, "Path": {"/a/b.c?z=1&y=&x=%20&&y"}, "List": {"a=1; bb=22;  c"}, "Latin": {"caf\xc3\xa9 \xff"},
		"Int": {"42"}, "Real": {"-2.75"}, "Span": {"1.5m"}, "Size": {"3k"}, "Stamp": {"Sun, 06 Nov 1994 08:49:37 GMT"},
	}
	failures := 0
	for i, expression := range expressions {
		path := "/" + strconv.Itoa(i)
		got, want := ours.get(t, path, header), theirs.get(t, path, header)
		if got.status != want.status || got.body != want.body {
			t.Errorf("%s\n\tcached:  %d %q\n\tVarnish: %d %q", expression, got.status, got.body, want.status, want.body)
		}
		if want.status != http.StatusOK {
			failures++
		}
	}
	if failures > len(expressions)/4 {
		t.Errorf("%d of %d expressions fail, and so have no value to compare", failures, len(expressions))
	}
}

// A production lists the ways to write a type, or another part of an expression.
// In a form, <NAME> stands for another production.
type production struct{ leaves, forms []string }

// Divisors are never zero and numbers stay small, because Varnish leaves
// arithmetic to C, where anything else is undefined. A quotient of BYTES is made
// whole at once, because C would carry its fraction into the next operation.
var grammar = map[string]production{
	"STRING": {
		leaves: []string{
			`""`, `"a"`, `"abc"`, `"aBc abbc"`, `"10"`, `"9"`, `" x "`, `{"say "hi""}`, `"""a"b"""`, `"é"`, `"a\n%20"`,
			"<HEADER>", "<HEADER>", "<HEADER>", "<HEADER>", "<NUMERAL>", "req.method",
		},
		forms: []string{
			"(<STRING> + <STRING>)", "(<STRING> + <ANY>)", `("" + <ANY> + <ANY>)`, "(<STRING> + <STRING> + <STRING>)",
			"regsub(<STRING>, <REGEX>, <TEMPLATE>)", "regsuball(<STRING>, <REGEX>, <TEMPLATE>)", "regsuball(<HEADER>, <REGEX>, <TEMPLATE>)",
			"regsub(<ANY>, <REGEX>, <STRING>)", "std.toupper(<STRING>)", "std.tolower(<ANY>)", "<HEADER>.upper()", "(<STRING>).lower()",
			"std.querysort(<STRING>)", "std.strstr(<STRING>, <STRING>)", "std.strftime(<TIME>, <FORMAT>)",
		},
	},
	"INT": {
		leaves: []string{"0", "1", "2", "7", "-3", "10", "255", "req.restarts"},
		forms: []string{
			"(<INT> + <INT>)", "(<INT> - <INT>)", "(<INT> * <DIVISOR>)", "(<INT> / <DIVISOR>)", "(<INT> % <DIVISOR>)",
			"(<INT> - <INT> * <DIVISOR> + <INT>)", "(-(<INT>))", "std.integer(<STRING>, <INT>)", "std.integer(<NUMERAL>, <INT>)", "std.integer(<NUMERAL>)",
			"std.integer(real=<REAL>)", "std.integer(bool=<BOOL>)", "std.integer(bytes=<BYTES>)", "std.integer(duration=<DURATION>)",
			"std.integer(time=<TIME>)", "std.real2integer(<REAL>, <INT>)", "std.time2integer(<TIME>, <INT>)",
		},
	},
	"REAL": {
		leaves: []string{"std.real(integer=0)", "0.5", "1.5", "2.5", "-2.5", "0.001", "3.142", "1000.125"},
		forms: []string{
			"(<REAL> + <REAL>)", "(<REAL> - <INT>)", "(<INT> + <REAL>)", "(<REAL> * <REAL>)", "(<REAL> * <DIVISOR>)", "(<REAL> / <DIVISOR>)", "(<REAL> / 0.3)",
			"(-(<REAL>))", "std.round(<REAL>)", "std.real(<STRING>, <REAL>)", "std.real(<NUMERAL>, <REAL>)", "std.real(integer=<INT>)", "std.real(bool=<BOOL>)",
			"std.real(bytes=<BYTES>)", "std.real(duration=<DURATION>)", "std.real(time=<TIME>)", "std.time2real(<TIME>, <REAL>)",
		},
	},
	"DURATION": {
		leaves: []string{"0s", "1s", "-1s", "1.5s", "250ms", "1ms", "2m", "1h", "0.5d", "1w", "1y"},
		forms: []string{
			"(<DURATION> + <DURATION>)", "(<DURATION> - <DURATION>)", "(<DURATION> * <REAL>)", "(<DURATION> * <DIVISOR>)", "(<DURATION> / <DIVISOR>)",
			"(<TIME> - <TIME>)", "std.duration(<STRING>, <DURATION>)", "std.duration(<NUMERAL> + <UNIT>, <DURATION>)",
			"std.duration(real=<REAL>)", "std.duration(integer=<INT>)",
		},
	},
	"TIME": {
		leaves: []string{"std.time(<DATE>, std.time(integer=86400))", "std.time(integer=1700000000)", "std.time(real=951782400.75)"},
		forms: []string{
			"(<TIME> + <DURATION>)", "(<TIME> - <DURATION>)", "std.time(<STRING>, <TIME>)", "std.time(<NUMERAL>, <TIME>)", `std.time("" + <TIME>)`,
			"std.time(integer=<INT>)", "std.real2time(<REAL>, <TIME>)",
		},
	},
	"BYTES": {
		leaves: []string{"std.bytes(integer=0)", "std.bytes(integer=100)", "std.bytes(req.http.Size)", `std.bytes("x", <SIZE>)`},
		forms: []string{
			"(<BYTES> + <BYTES>)", "(<BYTES> + <SIZE>)", "(<BYTES> * 3)", "std.bytes(integer=std.integer(bytes=<BYTES> / 7))",
			"std.bytes(<STRING>, <BYTES>)", "std.bytes(<NUMERAL> + <UNIT>, <BYTES>)",
			"std.bytes(integer=<INT>, fallback=<BYTES>)", "std.bytes(real=<REAL>, fallback=<BYTES>)",
		},
	},
	"BOOL": {
		leaves: []string{"true", "false", "req.is_hitmiss"},
		forms: []string{
			"(<STRING> <ORDER> <STRING>)", "(<HEADER> <ORDER> <HEADER>)", `(<HEADER> <ORDER> "")`, "(<STRING> == <ANY>)",
			"(<INT> <ORDER> <INT>)", "(<REAL> <ORDER> <REAL>)", "(<REAL> <ORDER> <INT>)", "(<DURATION> <ORDER> <DURATION>)",
			"(<TIME> <ORDER> <TIME>)", "(<BYTES> <ORDER> <BYTES>)", "(<BYTES> <ORDER> <SIZE>)", "(<BOOL> == <BOOL>)", "(<BOOL> != <BOOL>)",
			"(<STRING> ~ <REGEX>)", "(<HEADER> !~ <REGEX>)", "(!<STRING> ~ <REGEX>)", "(!<INT> <ORDER> <INT>)",
			"(!<TRUTH>)", "(<TRUTH> && <TRUTH>)", "(<TRUTH> || <TRUTH>)", "(<TRUTH> || <TRUTH> && !<TRUTH>)", "std.fnmatch(<GLOB>, <STRING>)",
		},
	},
	"ANY":   {leaves: []string{"<STRING>", "<INT>", "<REAL>", "<DURATION>", "<TIME>", "<BYTES>", "<BOOL>"}},
	"TRUTH": {leaves: []string{"<BOOL>", "<BOOL>", "<HEADER>", "<STRING>", "<INT>", "<DURATION>"}},
	"HEADER": {leaves: strings.Fields(`req.http.Unset req.http.Unset req.http.Missing req.http.Empty req.http.word req.http.Path req.http.List
		req.http.Latin req.http.Int req.http.Real req.http.Span req.http.Size req.http.Stamp`)},
	"NUMERAL": {leaves: []string{
		`"0"`, `"12"`, `"-7"`, `"+7"`, `"007"`, `" 5"`, `"5 "`, `"1.5"`, `"-0.25"`, `".5"`, `"5."`, `"1.2345"`, `"1e3"`, `"0x10"`, `"1,5"`, `"-"`, `"nan"`, `"12abc"`,
	}},
	"UNIT": {leaves: []string{`""`, `"s"`, `"ms"`, `"m"`, `" h"`, `"d "`, `"w"`, `"S"`, `"b"`, `"k"`, `"KB"`, `" kb"`, `"%"`}},
	"DATE": {leaves: []string{
		"req.http.Stamp", `"Sunday, 06-Nov-94 08:49:37 GMT"`, `"Sun Nov  6 08:49:37 1994"`, `"2024-02-29T23:59:59"`, `"2023-02-29T00:00:00"`,
		`"784111777.5"`, `"Mon, 06 Nov 1994 08:49:37 GMT"`, `"Sun, 06 Nov 1994 08:49:37 UTC"`, `"Tue, 19 Jan 2038 03:14:08 GMT"`,
	}},
	"FORMAT":  {leaves: []string{`"%Y%m%dT%H%M%SZ"`, `"%a %b %e %j"`, `"%F %T %%"`, `"%y %U %V %u %I%p"`, `"%A, %B %d"`, `""`}},
	"SIZE":    {leaves: []string{"0B", "100B", "1KB", "1.5KB", "3KB", "2MB"}},
	"DIVISOR": {leaves: []string{"1", "2", "3", "7", "-2"}},
	"ORDER":   {leaves: []string{"==", "==", "!=", "<", "<=", ">", ">="}},
	"GLOB":    {leaves: []string{`"*"`, `"a*"`, `"/*/*"`, `"?"`, `"[a-h]*"`, `"*[!0-9]"`, `"[[:upper:]]*"`, `"\a*"`}},
	"REGEX": {leaves: []string{
		`""`, `"^"`, `"$"`, `"^$"`, `"."`, `".*"`, `"b*"`, `"b+?"`, `"a|ab"`, `"(a)|(b)"`, `"(?i)[a-h]"`, `"^(.)(.*)$"`, `"\d+"`, `"\b"`, `"\s*"`, `"\W"`, `"^."`,
		`"(\w+)=([^;&]*)"`, `"\?.*$"`, `"(?<=a)b"`, `"[^a](?=b|$)"`, `"(.)\1"`, `"(^|;\s*)(bb|c)"`, `"[\x80-\xff]"`, `"^.{4}$"`, `"(x)?(\.|0)"`,
	}},
	"TEMPLATE": {leaves: []string{`""`, `"X"`, `"\0\0"`, `"[\1]"`, `"\2-\1"`, `"\9"`, `"\\1"`, `"\a"`, `"$1&"`, "req.http.Unset", "req.http.Word"}},
}

var placeholder = regexp.MustCompile(`<[A-Z]+>`)

// expression expands a production, nesting forms at most depth deep.
func (d dice) expression(name string, depth int) string {
	p := grammar[name]
	choices := p.leaves
	if len(p.forms) > 0 && depth > 0 {
		choices, depth = p.forms, d.IntN(depth)
	}
	return placeholder.ReplaceAllStringFunc(d.pick(choices...), func(part string) string {
		return d.expression(strings.Trim(part, "<>"), depth)
	})
}

// careless combines operands without regard to their types.
func (d dice) careless() string {
	operand := func() string {
		return d.pick(`"127.0.0.1"`, "req.http.Int", "3", "2.5", "2s", "std.time(integer=86400)", "2KB", "std.bytes(integer=9)", "true", "server.ip", "req.backend_hint")
	}
	if d.oneIn(4) {
		return fmt.Sprintf(d.pick(
			"(!%s)", "(-%s)", "(%s).upper()", `(%s ~ "7")`, `regsub(%s, "7", "x")`, "std.toupper(%s)", "std.querysort(%s)", "std.round(%s)",
			"std.integer(%s, 1)", `std.integer("x", %s)`, `std.real("x", %s)`, `std.duration("x", %s)`, `std.bytes("x", %s)`,
			`std.time("x", %s)`, "std.integer(bool=%s)",
		), operand())
	}
	return fmt.Sprintf("(%s %s %s)", operand(), d.pick("+", "+", "-", "*", "/", "%", "==", "!=", "<", ">=", "&&", "||"), operand())
}
