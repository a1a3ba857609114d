package param

import (
	"fmt"
	"strings"
)

const referenceIntro = `# Parameters

<!-- Generated from the parameter table: go test ./internal/param -update -->

Set a parameter with ` + "`-p name=value`" + ` on the command line, or with ` + "`param.set name value`" + ` while the daemon runs.
A change applies at once unless noted, and a refused value changes nothing. ` + "`-r name`" + ` makes a parameter read-only.

| Unit | Syntax |
|---|---|
| seconds | A number, with an optional unit: ms, s, m, h, d, w or y. Anything over 80 years means 80 years |
| bytes | A number, with an optional unit: b, k, M, G, T or P (powers of 1024) |
| bool | on, off, true, false, yes, no, enable or disable |
| others | An integer, or unlimited |
`

// Reference returns the manual's page on parameters, in Markdown.
func Reference() string {
	var b strings.Builder
	b.WriteString(referenceIntro)
	rows := NewTable().rows
	for _, row := range rows {
		if row.flags&noEffect != 0 {
			continue
		}
		fmt.Fprintf(&b, "\n## %s\n\nDefault `%s`", row.name, row.def)
		if row.unit != "" {
			fmt.Fprintf(&b, " (%s)", row.unit)
		}
		if row.min != "" {
			fmt.Fprintf(&b, ", at least `%s`", row.min)
		}
		if row.max != "" {
			fmt.Fprintf(&b, ", at most `%s`", row.max)
		}
		for alias, name := range aliases {
			if name == row.name {
				fmt.Fprintf(&b, ". Also spelled `%s`", alias)
			}
		}
		fmt.Fprintf(&b, ".\n\n%s\n", row.info().Description)
	}

	b.WriteString("\n## Accepted, with no effect\n\nThese are checked as in Varnish, so that existing command lines work.\n\n")
	b.WriteString("| Parameters | Why they have no effect |\n|---|---|\n")
	var reasons []string
	names := map[string][]string{}
	for _, row := range rows {
		if row.flags&noEffect != 0 {
			if names[row.doc] == nil {
				reasons = append(reasons, row.doc)
			}
			names[row.doc] = append(names[row.doc], "`"+row.name+"`")
		}
	}
	for _, reason := range reasons {
		fmt.Fprintf(&b, "| %s | %s |\n", strings.Join(names[reason], ", "), reason)
	}
	return b.String()
}
