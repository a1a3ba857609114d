//go:build compat

package handbook

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// TestCompatCommandsRun runs the pages that use Varnish's tools again, this time
// with those, and with the varnishlog commands in their sentences.
func TestCompatCommandsRun(t *testing.T) {
	for _, p := range readPages(t) {
		for _, at := range codeSpan.FindAllStringSubmatchIndex(p.prose, -1) {
			if text := p.prose[at[2]:at[3]]; strings.HasPrefix(text, "varnishlog ") {
				p.blocks = append(slices.Clip(p.blocks), block{line: lineAt(p.prose, at[0]), language: "sh", text: text + "\n"})
			}
		}
		if slices.ContainsFunc(p.blocks, usesVarnishTools) {
			t.Run(p.path, func(t *testing.T) {
				t.Parallel()
				s := newSite(t)
				s.withVarnish = true
				s.runPage(p)
			})
		}
	}
}

func usesVarnishTools(b block) bool {
	return b.language == "sh" && strings.Contains("\n"+b.text, "\nvarnish")
}

// TestCompatExamplesLoad gives Varnish each example that examples/README.md says it loads.
func TestCompatExamplesLoad(t *testing.T) {
	rows := regexp.MustCompile(`(?m)^\| \[(\S+\.vcl)\].*\| Yes[^|]*\|$`).FindAllStringSubmatch(readFile(t, "examples/README.md"), -1)
	if len(rows) == 0 {
		t.Fatal("no example is said to load")
	}
	for _, row := range rows {
		// Without a jail, the compiler can read the file wherever the checkout is.
		path, err := filepath.Abs(filepath.Join("examples", row[1]))
		must(t, err)
		varnishd := exec.Command("varnishd", "-j", "none", "-n", t.TempDir(), "-C", "-f", path)
		if out, err := varnishd.CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", row[1], err, out)
		}
	}
}
