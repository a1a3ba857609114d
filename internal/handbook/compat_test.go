//go:build compat

package handbook

import (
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
				p.blocks = append(slices.Clip(p.blocks), block{lineAt(p.prose, at[0]), "sh", text + "\n"})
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
