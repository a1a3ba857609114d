package syntax

import (
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"
)

// shape writes an expression with every operation in parentheses.
func shape(x Expr) string {
	switch x := x.(type) {
	case *Binary:
		return fmt.Sprintf("(%s %s %s)", shape(x.X), spellings[x.Op.Kind], shape(x.Y))
	case *Unary:
		return fmt.Sprintf("(%s%s)", x.Op.Text, shape(x.X))
	case *Paren:
		return shape(x.X)
	case *Selector:
		return shape(x.X) + "." + x.Name.Text
	case *Call:
		var args []string
		for _, arg := range x.Args {
			if args = append(args, shape(arg.Value)); arg.Name != nil {
				args[len(args)-1] += " as " + arg.Name.Text
			}
		}
		return fmt.Sprintf("%s[%s]", shape(x.Fun), strings.Join(args, "; "))
	default:
		return x.Pos().Source()
	}
}

func firstStmt(t *testing.T, text string) Stmt {
	t.Helper()
	tree, err := Parse(&File{Name: "a", Text: "sub s { " + text + " }"}, Loader{})
	if err != nil {
		t.Fatal(err)
	}
	return tree.Decls[0].(*Sub).Body.Stmts[0]
}

func TestBareCarriageReturnsDoNotHideCode(t *testing.T) {
	for _, text := range []string{"vcl 4.1;\r# note\rsub s {}\r", "vcl 4.1;\r# note\rsub s {}\r\n", "vcl 4.1;\n// note\rsub s {}\nsub t {}\n"} {
		if _, err := Parse(&File{Name: "a", Text: text}, Loader{}); err == nil || !strings.Contains(err.Error(), "bare CR") {
			t.Errorf("%q: got %v", text, err)
		}
	}
	if _, err := Parse(&File{Name: "a", Text: "vcl 4.1;\r\n# note\r\r\n# last line\r"}, Loader{}); err != nil {
		t.Error(err)
	}
}

func TestPrecedence(t *testing.T) {
	for text, want := range map[string]string{
		`a || b && c || d`:     `((a || (b && c)) || d)`,
		`!a ~ b && !c > 0s`:    `((!(a ~ b)) && (!(c > 0s)))`,
		`1 - 2 - 3 * 4 % 5`:    `((1 - 2) - ((3 * 4) % 5))`,
		`-1 + 2`:               `(-1 + 2)`,
		`-a + 2`:               `(-(a + 2))`,
		`a-b - c`:              `(a-b - c)`,
		`m.f(1, k = 2).g().h`:  `m.f[1; 2 as k].g[].h`,
		`("a" + b).lower()`:    `("a" + b).lower[]`,
		`req.http."a.b" + 1 m`: `(req.http."a.b" + 1 m)`,
		`"a" b + "c"`:          `(("a" juxtaposition b) + "c")`,
	} {
		if got := shape(firstStmt(t, "set x = "+text+";").(*Set).Value); got != want {
			t.Errorf("%s parsed as %s, want %s", text, got, want)
		}
	}
}

func TestOldStatements(t *testing.T) {
	for text, want := range map[string]string{
		`error 404 "a" b;`:       `error|404|("a" juxtaposition b)`,
		`error 750 req.url;`:     `error|750|req.url`,
		`error obj.status, "a";`: `error|obj.status|"a"`,
		`remove req.http.a;`:     `remove|req.http.a`,
		`purge;`:                 `purge`,
	} {
		command := firstStmt(t, text).(*Command)
		got := command.Name.String()
		for _, arg := range command.Args {
			got += "|" + shape(arg)
		}
		if got != want {
			t.Errorf("%s parsed as %s, want %s", text, got, want)
		}
	}
}

func files(texts map[string]string) fstest.MapFS {
	fsys := fstest.MapFS{}
	for name, text := range texts {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return fsys
}

func TestIncludes(t *testing.T) {
	loader := Loader{Path: []string{"/first", "/second/"}, FS: files(map[string]string{
		"second/found.vcl":   "\ufeffvcl 4.0;\r\nsub found {}",
		"site/conf.d/b.vcl":  `sub b { set x = include "./../value"; + 1; }`,
		"site/conf.d/a.vcl":  "sub a {} # no newline",
		"site/conf.d/.h.vcl": "hidden",
		"site/value":         "2",
	})}
	tree, err := Parse(&File{Name: "/site/main.vcl", Text: `vcl 4.1; include "found.vcl"; include +glob "./conf.d/*.vcl";`}, loader)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, file := range tree.Files {
		got = append(got, file.Name)
	}
	got = append(got, shape(tree.Decls[4].(*Sub).Body.Stmts[0].(*Set).Value))
	if want := "[/site/main.vcl /second/found.vcl /site/conf.d/a.vcl /site/conf.d/b.vcl /site/value (2 + 1)]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func TestRefusals(t *testing.T) {
	texts := map[string]string{
		"ping": `include "pong";`, "pong": `include "./ping";`,
		"dir/file": "",
		"big":      strings.Repeat(" ", maxSourceBytes/2),
		"huge":     strings.Repeat(" ", maxSourceBytes+1),
	}
	for i := range 2 * maxIncludeDepth {
		texts[fmt.Sprint("deep", i)] = fmt.Sprintf(`include "deep%d";`, i+1)
	}
	for i := range 40 {
		texts[fmt.Sprint("wide", i)] = strings.Repeat(fmt.Sprintf(`include "wide%d";`, i+1), 2)
	}
	texts["wide40"] = ""
	fsys := files(texts)
	fsys["pipe"] = &fstest.MapFile{Mode: fs.ModeNamedPipe}

	for text, want := range map[string]string{
		`include "ping";`:               `Recursive use of file "/ping"`,
		`include "deep0";`:              "nested more than 64 deep",
		`include "wide0";`:              "More than 10000 files",
		`include "big"; include "big";`: "larger than the limit",
		`include "huge";`:               "Cannot read file '/huge' (Larger than the limit",
		`include "dir";`:                "Cannot read file '/dir' (Is a directory)",
		`include "pipe";`:               "(Not a regular file)",
		`include "./a";`:                "needs absolute filename",
		`include +glob "/[";`:           "glob pattern is not valid",
		"sub s { set a = \"\x00\"; }":   "NUL byte in string",
		"/* a /* b */":                  "comment contains /*",
		"sub s { set a = :QQ\n":         "Missing colon at end of BLOB",

		"sub s " + strings.Repeat("{", 1e5):                   "nested more than 200 deep",
		"sub s { set a = " + strings.Repeat("(", 1e5):         "nested more than 200 deep",
		"sub s { set a = " + strings.Repeat("- ", 1e5):        "nested more than 200 deep",
		"sub s { set a = " + strings.Repeat("f(", 1e5):        "nested more than 200 deep",
		"sub s { set a = b" + strings.Repeat(".c()", 1e5):     "more than 10000 operators",
		"backend b { " + strings.Repeat(".probe = { ", 1e4):   "nested more than 200 deep",
		"sub s { set a = " + strings.Repeat("b ", 1e5) + ";}": "Expected ';' got 'b'",
	} {
		_, err := Parse(&File{Name: "<inline>", Text: "vcl 4.1; " + text}, Loader{FS: fsys, Path: []string{"/"}})
		if err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 2048 {
			t.Errorf("%.40q: got %.300v, want a short error with %q", text, err, want)
		}
	}

	for text, want := range map[string]string{
		`include "dir/file";`:     "VCL filename 'dir/file' is unsafe.",
		`import std from "/lib";`: "'import ... from path ...' is unsafe.",
	} {
		_, err := Parse(&File{Name: "<inline>", Text: "vcl 4.1; " + text}, Loader{FS: fsys, BareNames: true})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
