package metrics

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"cached/internal/observe/stats"
)

var update = flag.Bool("update", false, "rewrite docs/counters.md")

const referenceIntro = `# Counters

<!-- Generated from internal/observe/stats by "go test ./internal/observe/metrics -update". -->

Every counter of ~cached~, by its name in ~varnishstat~ and the ~stats~ command, and by its Prometheus metric.
[Monitoring](monitoring.md) says how to read them. A *counter* only grows; a *gauge* rises and falls.
The MAIN counters start again from zero when the cache is started.

Three metrics differ in unit from their counters: ~cached_bans_lurker_lag_seconds~ and ~cached_cluster_cut_off_seconds~ are in seconds,
and ~cached_vbe_happy~ is the number of bits set.
`

func reference() string {
	var page strings.Builder
	page.WriteString(referenceIntro)
	for _, kind := range stats.Kinds() {
		labels := labelNames(kind)
		prefix := kind.String()
		for _, label := range labels {
			prefix += ".<" + label + ">"
		}
		fmt.Fprintf(&page, "\n## %v\n\n%s. Names start with ~%s.~", kind, kind.Help(), prefix)
		if labels != nil {
			fmt.Fprintf(&page, " and metrics are labelled by ~%s~.", strings.Join(labels, "~ and ~"))
		}
		page.WriteString("\n\n| Counter | Type | Metric | Meaning |\n|---|---|---|---|\n")
		var unused []string
		for _, def := range kind.Defs() {
			if def.Unused {
				unused = append(unused, def.Name)
				continue
			}
			metric := metricName(kind, def)
			if def.Series.Label != "" {
				metric += fmt.Sprintf("{%s=%q}", def.Series.Label, def.Series.Value)
			}
			fmt.Fprintf(&page, "| ~%s~ | %v | ~%s~ | %s |\n", def.Name, def.Type, metric, def.Help)
		}
		if unused != nil {
			fmt.Fprintf(&page, "\nThese count parts of Varnish that ~cached~ does not have. They are published, and always 0:\n~%s~.\n",
				strings.Join(unused, "~, ~"))
		}
	}
	return strings.ReplaceAll(page.String(), "~", "`") // which a raw string cannot hold
}

func TestReferenceIsCurrent(t *testing.T) {
	const path = "../../../docs/counters.md"
	want := reference()
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("docs/counters.md is stale (%v): run go test ./internal/observe/metrics -update", err)
	}
}
