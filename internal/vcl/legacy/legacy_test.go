package legacy_test

import (
	"flag"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/tools/txtar"

	"cached/internal/modules"
	"cached/internal/vcl"
	"cached/internal/vcl/legacy"
	"cached/internal/vcl/syntax"
)

var update = flag.Bool("update", false, "rewrite the expected results in testdata")

// A recipe is a file in testdata with the sections old.vcl and new.vcl, and
// perhaps run.vtc, which shows in Varnish that the result does its job.
type recipe struct {
	path string
	*txtar.Archive
}

func (r recipe) section(name string) *txtar.File {
	for i := range r.Files {
		if r.Files[i].Name == name {
			return &r.Files[i]
		}
	}
	return nil
}

func loadRecipe(t testing.TB, path string) recipe {
	t.Helper()
	archive, err := txtar.ParseFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return recipe{path, archive}
}

func recipes(t testing.TB) []recipe {
	t.Helper()
	paths, _ := filepath.Glob("testdata/recipes/*.txtar")
	if len(paths) == 0 {
		t.Fatal("no recipes")
	}
	var all []recipe
	for _, path := range paths {
		all = append(all, loadRecipe(t, path))
	}
	return all
}

func (r recipe) expect(t *testing.T, want *txtar.File, got string) {
	t.Helper()
	if *update {
		want.Data = []byte(got)
		if err := os.WriteFile(r.path, txtar.Format(r.Archive), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got != string(want.Data) {
		t.Errorf("%s:\n%s\nwant:\n%s", want.Name, got, want.Data)
	}
}

func parse(t *testing.T, source string) *syntax.Tree {
	t.Helper()
	tree, err := syntax.Parse(&syntax.File{Name: "old.vcl", Text: source}, syntax.Loader{})
	if err != nil {
		t.Fatal(err)
	}
	return tree
}

func TestRecipes(t *testing.T) {
	for _, r := range recipes(t) {
		t.Run(filepath.Base(r.path), func(t *testing.T) {
			tree := parse(t, string(r.section("old.vcl").Data))
			if _, err := legacy.Adapt(tree, nil); err != nil {
				t.Fatal(err)
			}
			r.expect(t, r.section("new.vcl"), format(tree))
		})
	}
}

func TestRecipesCompile(t *testing.T) {
	for _, r := range recipes(t) {
		if _, err := vcl.Compile(vcl.Source{Name: r.path, Text: string(r.section("old.vcl").Data)}, vcl.Options{Modules: modules.Builtin()}); err != nil {
			t.Error(err)
		}
	}
}

// Each section of refused.txtar is a line of VCL, followed by its error.
func TestRefusals(t *testing.T) {
	r := loadRecipe(t, "testdata/refused.txtar")
	for i := range r.Files {
		t.Run(r.Files[i].Name, func(t *testing.T) {
			source, _, _ := strings.Cut(string(r.Files[i].Data), "\n")
			_, err := legacy.Adapt(parse(t, source), nil)
			if err == nil {
				t.Fatal("accepted")
			}
			r.expect(t, &r.Files[i], source+"\n\n"+err.Error()+"\n")
		})
	}
}

func TestCurrentVCLIsLeftAlone(t *testing.T) {
	const source = `
		import std;
		acl purge { "127.0.0.1"; }
		backend default { .host = "127.0.0.1"; }
		sub tidy { set req.url = std.querysort(req.url) + "%20"; }
		sub vcl_recv {
			call tidy;
			set req.http.X-Forwarded-For = req.http.X-Forwarded-For + ", " + client.ip;
			if (req.method == "BAN") { ban("req.url ~ " + req.url); return (synth(200)); }
			return (hash);
		}
		sub vcl_hit { if (obj.ttl < 0s) { return (pass); } }
		sub vcl_backend_response { if (beresp.status == 500) { return (error); } }
		sub vcl_synth { set resp.status = 301; }`
	tree := parse(t, source)
	if _, err := legacy.Adapt(tree, nil); err != nil {
		t.Fatal(err)
	}
	if !tree.Versioned() || !reflect.DeepEqual(tree.Decls[1:], parse(t, source).Decls) {
		t.Errorf("the tree was changed:\n%s", format(tree))
	}
}

func TestRecursiveSubsEnd(t *testing.T) {
	tree := parse(t, "sub a { call b; } sub b { call a; call a; } sub vcl_fetch { call a; }")
	if _, err := legacy.Adapt(tree, nil); err != nil {
		t.Fatal(err)
	}
	if got := strings.Count(format(tree), "sub "); got != 3 {
		t.Errorf("%d subs, want 3:\n%s", got, format(tree))
	}
}

func TestCopiesAreBounded(t *testing.T) {
	source := "sub shared {" + strings.Repeat("return;", 10_000) + "}"
	for i := range 200 {
		source += "sub vcl_req_" + strconv.Itoa(i) + " { call shared; }"
	}
	if _, err := legacy.Adapt(parse(t, source), nil); err == nil || !strings.Contains(err.Error(), "more than 1000000 statements") {
		t.Errorf("Adapt: %v", err)
	}
}

func FuzzLower(f *testing.F) {
	for _, r := range recipes(f) {
		f.Add(string(r.section("old.vcl").Data))
	}
	f.Fuzz(func(t *testing.T, source string) {
		if strings.Contains(source, "include") {
			t.Skip("would read files")
		}
		tree, err := syntax.Parse(&syntax.File{Name: "old.vcl", Text: source}, syntax.Loader{})
		if err != nil {
			return
		}
		if _, err := legacy.Adapt(tree, nil); err == nil && !tree.Versioned() {
			t.Fatal("the program has no version line")
		}
	})
}
