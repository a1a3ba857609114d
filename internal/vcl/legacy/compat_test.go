//go:build compat

package legacy_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// TestCompatRecipes has Varnish load each lowered recipe, and run its script.
// The recipes' ports 8081 and 8082 become the script's servers s1 and s2.
func TestCompatRecipes(t *testing.T) {
	servers := strings.NewReplacer("vcl 4.0;\n", "", `"127.0.0.1"; .port = "8081"`, `"${s1_addr}"; .port = "${s1_port}"`,
		`"127.0.0.1"; .port = "8082"`, `"${s2_addr}"; .port = "${s2_port}"`)
	for _, r := range recipes(t) {
		t.Run(filepath.Base(r.path), func(t *testing.T) {
			script := "server s1 {} -start\nserver s2 {} -start\nvarnish v1 -vcl LOWERED\n"
			if run := r.section("run.vtc"); run != nil {
				script = string(run.Data)
			}
			vcl := servers.Replace(string(r.section("new.vcl").Data))
			script = strings.Replace(script, "-vcl LOWERED", "-jail -jnone -syntax 4.0 -vcl {\n"+vcl+"}", 1)
			path := filepath.Join(t.TempDir(), "recipe.vtc")
			if err := os.WriteFile(path, []byte("varnishtest recipe\n"+script), 0o600); err != nil {
				t.Fatal(err)
			}
			if out, err := exec.CommandContext(t.Context(), "varnishtest", path).CombinedOutput(); err != nil {
				t.Fatalf("%v\n%s", err, out)
			}
		})
	}
}
