package ban

import (
	"slices"
	"strings"
	"testing"
)

func mustParse(t testing.TB, s string) *Expr {
	t.Helper()
	e, err := ParseString(s)
	if err != nil {
		t.Fatalf("ParseString(%q): %v", s, err)
	}
	return e
}

func describe(e *Expr, err error) string {
	if err != nil {
		return err.Error()
	}
	return e.String()
}

func TestParse(t *testing.T) {
	for input, want := range map[string]string{
		`req.url ~ \.png$`:                     `req.url ~ \.png$`,
		`obj.http.X-A == "b" && req.url !~ c`:  `obj.http.X-A == "b" && req.url !~ c`,
		`req.url ~^/products`:                  `req.url ~ ^/products`,
		`req.url !~a && obj.ttl >=1m`:          `req.url !~ a && obj.ttl >= 1m`,
		`req.url == &&`:                        `req.url == &&`,
		`obj.ttl > 7d && obj.age < 365d`:       `obj.ttl > 1w && obj.age < 1y`,
		`obj.keep == 1.5h && obj.grace != 90s`: `obj.keep == 90m && obj.grace != 90s`,
		`obj.keep == 1.5s && obj.keep < .25s`:  `obj.keep == 1.500s && obj.keep < 250ms`,
		`obj.ttl <= -1s && obj.last_hit > 0d`:  `obj.ttl <= -1s && obj.last_hit > 0s`,
		`obj.ttl < 99999999999999y`:            `obj.ttl < 290y`,

		`req.url ~`:                  `Wrong number of arguments`,
		`req.url ~ a &&`:             `Wrong number of arguments`,
		`nothing ~ a || req.url ~ b`: `Found "||" expected &&`,
		`req.method == GET`:          `Unknown or unsupported field "req.method"`,
		`req.urlx == /`:              `Unknown or unsupported field "req.urlx"`,
		`obj.http. == a`:             `Missing header name: "obj.http."`,
		`req.url = /`:                `expected conditional (==, !=, ~ or !~) got "="`,
		`obj.status > 200`:           `expected conditional (==, !=, ~ or !~) got ">"`,
		`obj.ttl ~ 1s`:               `expected conditional (==, !=, >, >=, < or <=) got "~"`,
		`req.url ~ (`:                `Regex compile error: missing closing parenthesis`,
		`obj.ttl > 10`:               `expected duration <n.nn>[ms|s|m|h|d|w|y] got "10"`,
		`obj.ttl > 1e3s`:             `expected duration <n.nn>[ms|s|m|h|d|w|y] got "1e3s"`,
		`obj.ttl > 1S`:               `expected duration <n.nn>[ms|s|m|h|d|w|y] got "1S"`,
		`obj.ttl > +.5m`:             `expected duration <n.nn>[ms|s|m|h|d|w|y] got "+.5m"`,
		strings.Repeat("req.url == a && ", maxConditions) + "req.url == a": `Too many conditions (the limit is 1024)`,
	} {
		if got := describe(Parse(strings.Fields(input))); got != want {
			t.Errorf("Parse(%.60s) = %s, want %s", input, got, want)
		}
	}
	if got := describe(Parse([]string{"obj.http.a", "==", "b c", "&&", "obj.http.d", "==", ""})); got != "obj.http.a == b c && obj.http.d == " {
		t.Errorf("spaces and empty arguments: got %q", got)
	}
}

func TestParseString(t *testing.T) {
	for input, want := range map[string]string{
		" req.url\t~\r\n\\s ":        `req.url ~ \s`,
		"req.url ~^/a":               `req.url ~ ^/a`,
		"":                           `No ban conditions found.`,
		"req.url ~ a &&":             `No ban conditions found.`,
		"req.url":                    `Expected comparison operator.`,
		"req.url ~":                  `Expected second operand.`,
		`obj.http.a == "b c"`:        `Expected && between conditions, found "c"". An argument ends at a space, even within quotes: write %20 in a URL, or \s in a pattern`,
		"nothing ~ a || req.url ~ b": `Unknown or unsupported field "nothing"`,
	} {
		if got := describe(ParseString(input)); got != want {
			t.Errorf("ParseString(%q) = %s, want %s", input, got, want)
		}
	}
}

func TestExprProperties(t *testing.T) {
	for _, c := range []struct {
		expr                string
		reads               Parts
		everything, indexed bool
		tags                []string
	}{
		{expr: "obj.status != 0", everything: true, indexed: true},
		{expr: "req.url ~ .*", everything: true, indexed: true},
		{expr: "obj.status != 200"},
		{expr: "obj.http.xkey ~ .*"},
		{expr: "obj.ttl > 1s"},
		{expr: "req.url ~ /", reads: URL},
		{expr: "req.http.HOST == a && req.url != b", reads: URL | Host, indexed: true},
		{expr: "req.http.cookie ~ session", reads: OtherHeaders, indexed: true},
		{expr: "obj.http.XKey ~ (^|,)(a|b)(,|$)", indexed: true, tags: []string{"a", "b"}},
		{expr: "obj.http.xkey == a,b", indexed: true, tags: []string{"a"}},
		{expr: "obj.http.xkey ~ node:1", indexed: true},
		{expr: "obj.http.other ~ (^|,)a(,|$)", indexed: true},
	} {
		e := mustParse(t, c.expr)
		tags := slices.Sorted(slices.Values(e.Tags([]string{"xkey"})))
		if e.Reads() != c.reads || e.MatchesEverything() != c.everything || e.Indexed() != c.indexed || !slices.Equal(tags, c.tags) {
			t.Errorf("%s: reads %d, everything %v, indexed %v, tags %q; want %+v", c.expr, e.Reads(), e.MatchesEverything(), e.Indexed(), tags, c)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{`req.url ~ \.png$`, "obj.ttl >= -1.5h && obj.http.a !=b", "obj.http.x ~ (^|,)a(,|$)", "req.url == &&"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		_, _ = Parse(strings.Split(s, " "))
		e, err := ParseString(s)
		if err != nil {
			return
		}
		again, err := ParseString(e.String())
		if err != nil || !again.equal(e) {
			t.Fatalf("%q lists as %q, which reads as %s", s, e, describe(again, err))
		}
	})
}
