package vcl

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vcl/syntax"
)

// compileCase is one program of testdata/compile, whose README gives the format.
type compileCase struct {
	name, text     string
	line           int
	error, warning string
	hints          []string
	differs        bool
}

func readFile(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func compileCases(t testing.TB) (cases []compileCase) {
	files, _ := filepath.Glob("testdata/compile/*.vcl")
	if len(files) == 0 {
		t.Fatal("no test programs")
	}
	for _, file := range files {
		start := 1
		for chunk := range strings.SplitSeq(readFile(t, file), "---\n") {
			c := compileCase{name: fmt.Sprintf("%s:%d", filepath.Base(file), start), differs: strings.Contains(chunk, "# differs")}
			start += strings.Count(chunk, "\n") + 1
			if !strings.HasPrefix(chunk, "vcl ") && !strings.HasPrefix(chunk, "# bare") {
				c.text = preamble
			}
			// The expectations are cut out, or an error that quotes its line would always match.
			for i, line := range strings.Split(chunk, "\n") {
				if code, text, ok := strings.Cut(line, "# error: "); ok {
					line, c.line, c.error = code, i+1, text
				} else if code, text, ok := strings.Cut(line, "# warning: "); ok {
					line, c.line, c.warning = code, i+1, text
				} else if code, text, ok := strings.Cut(line, "# hint: "); ok {
					line, c.hints = code, append(c.hints, text)
				}
				c.text += line + "\n"
			}
			cases = append(cases, c)
		}
	}
	return cases
}

func TestCompile(t *testing.T) {
	windows := func(text string) string {
		return strings.ReplaceAll(text, "\n", "\r\n") + "# caf\u00e9 \xff"
	}
	for _, c := range compileCases(t) {
		t.Run(c.name, func(t *testing.T) {
			c.check(t, c.text)
			c.check(t, windows(c.text))
		})
	}
}

func (c compileCase) check(t *testing.T, text string) {
	program, err := compile(text)
	if c.error == "" {
		if err != nil {
			t.Fatal(err)
		}
		warnings := program.Warnings()
		if !strings.Contains(warnings, c.warning) || (warnings == "") != (c.warning == "") {
			t.Errorf("warnings = %q, want %q", warnings, c.warning)
		}
		return
	}
	for _, want := range append(c.hints, c.error) {
		expectError(t, err, want)
	}
	if fault, ok := errors.AsType[*syntax.Error](err); ok && fault.At.File != nil {
		expect(t, "line", fault.At.Line(), c.line)
	}
}

func TestErrorShowsThePlace(t *testing.T) {
	_, err := compile("vcl 4.1;\r\nsub vcl_recv {\r\n\tset req.http.\"\u00e9\x1b\" = 1; set req.urk = \"/\";\r\n}")
	expectError(t, err, "Invalid character '\\xc3' in header name.\n('test.vcl' Line 3 Pos 22)\n"+
		"        set req.http.\"\u00e9\ufffd\" = 1; set req.urk = \"/\";\n"+
		"---------------------####------------------------")

	_, err = compile(preamble + "\nsub vcl_recv { set req.urk = 1; }")
	expect(t, "error", err.Error(), `Symbol not found: 'req.urk'
At: ('test.vcl' Line 2 Pos 20) -- (Pos 26)
sub vcl_recv { set req.urk = 1; }
-------------------#######-------

Did you mean 'req.url'?`)
}

func TestUnusedCanBeAWarning(t *testing.T) {
	options := testOptions()
	options.AllowUnused = true
	program, err := Compile(Source{Name: "a", Text: preamble + "acl a {} sub b {}"}, options)
	if err != nil {
		t.Fatal(err)
	}
	expect(t, "warnings", strings.Count(program.Warnings(), "(That was just a warning)\n"), 2)

	_, err = Compile(Source{Name: "a", Text: preamble + "sub b { set req.url = beresp.reason; }"}, options)
	expectError(t, err, "Impossible Subroutine")
}

func TestHostNames(t *testing.T) {
	for text, want := range map[string]string{
		`backend b { .host = "none.test"; }`:                      "could not be resolved to an IP address",
		`acl a { "none.test"; }`:                                  "DNS lookup(none.test): ",
		`acl a { ""; }`:                                           "DNS lookup(): ",
		`acl a { "both.test"/8; }`:                                "resolves to both IPv4 and IPv6",
		`sub vcl_recv { if (client.ip == "both.test") {} }`:       "resolves to too many addresses",
		`sub vcl_recv { if (client.ip == "none.test") {} }`:       `IP constant '"none.test"' could not be resolved`,
		`sub vcl_recv { if (client.ip == "192.0.2.1:99999") {} }`: "could not be resolved",
	} {
		_, err := compile(preamble + text)
		expectError(t, err, want)
	}

	r := load(t, preamble+`import std; acl a { "both.test"; ("none.test"); }
		sub vcl_recv { set req.url = "" + (std.ip("192.0.2.6") ~ a) + (std.ip("2001:db8::6") ~ a) + (client.ip == "four.test"); }`)
	req := r.request("GET", "/")
	r.call(txn.SubRecv)
	expect(t, "matches", req.URL, "truetruefalse")
	expect(t, "warned", strings.Contains(r.program.Warnings(), "Warning: none.test ignored"), true)
}

// chain returns subroutines s0 to sN, each of which calls the next that many times.
func chain(n, calls int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "sub s%d { %s }\n", i, strings.Repeat(fmt.Sprintf("call s%d;", i+1), calls))
	}
	return b.String() + fmt.Sprintf("sub s%d { set req.url = \"/end\"; } sub vcl_recv { call s0; }", n)
}

func TestLimits(t *testing.T) {
	set := func(expr string) string { return "sub vcl_recv { set req.url = " + expr + "; }" }
	for name, c := range map[string]struct{ text, want string }{
		"call depth":  {chain(check.MaxCallDepth, 1), "calls are nested more than 200 deep"},
		"call reach":  {chain(40, 2), "reaches more than 10000000 statements"},
		"long arms":   {strings.Replace(chain(16, 2), `set req.url = "/end";`, "if (true) {}"+strings.Repeat(" elif (true) {}", 200), 1), "reaches more than"},
		"long sums":   {strings.Replace(chain(16, 2), `"/end"`, strings.Repeat("1+", 200)+"1", 1), "reaches more than"},
		"operators":   {set(strings.Repeat(`"a"+`, syntax.MaxOperators+1) + "1"), "more than 10000 operators"},
		"header name": {set("req.http." + strings.Repeat("h", 127)), "is too long"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := compile(preamble + c.text)
			expectError(t, err, c.want)
			if len(err.Error()) > 4096 {
				t.Errorf("the error has %d bytes", len(err.Error()))
			}
		})
	}

	for text, want := range map[string]string{
		chain(check.MaxCallDepth-1, 1):                                                                 "/end",
		set(strings.Repeat("1+", syntax.MaxOperators-1) + "1"):                                         "10000",
		set(strings.Repeat("(", syntax.MaxNesting-2) + "1" + strings.Repeat(")", syntax.MaxNesting-2)): "1",
	} {
		r := load(t, preamble+text)
		req := r.request("GET", "/")
		r.call(txn.SubRecv)
		expect(t, "req.url", req.URL, want)
	}

	program, err := compile(preamble + strings.Repeat("C{}C\n", 1000))
	if err != nil {
		t.Fatal(err)
	}
	expect(t, "warnings", strings.Count(program.Warnings(), "Inline C"), 100)
}

// FuzzCompile holds that any text is either refused with a position or becomes
// closures. Nothing is run, so no module touches the machine.
func FuzzCompile(f *testing.F) {
	for _, c := range compileCases(f) {
		f.Add(c.text)
	}
	f.Add(readFile(f, "testdata/shop.vcl"))
	f.Add(`backend b { .host = "127.0.0.1"; } sub vcl_fetch { remove obj.http.a; error 500 "a" req.url; }`)
	f.Fuzz(func(t *testing.T, text string) {
		program, err := compile(text)
		if err != nil {
			if _, ok := errors.AsType[*syntax.Error](err); !ok {
				t.Fatalf("error of type %T: %v", err, err)
			}
			return
		}
		c := newCompiler(program.checked, newACLSet(nil), new(rig))
		for _, sub := range program.checked.Entries {
			c.sub(sub)
		}
	})
}

func BenchmarkLoad(b *testing.B) {
	text := readFile(b, "testdata/shop.vcl")
	r := newRig(b, text)
	for b.Loop() {
		r.program, _ = compile(text)
		if err := r.init(); err != nil {
			b.Fatal(err)
		}
	}
}
